import numpy as np
import pytest

import ctcli as api
from ctcli.base.errors import InputError
from tests.cone import BODIES, cone, solid
from tests.orbits import exact, helix, parallel
from tests.reconstruction.test_orbits import noisy

pytestmark = [pytest.mark.usefixtures("ctcli"), pytest.mark.filterwarnings("ignore::UserWarning")]


def jitter(g, rms, seed=0):
    """Random shifts, less those that a moved object gives on a circle with a far source."""
    shifts, t = (
        np.random.default_rng(seed).normal(0, rms, (g.views, 2)),
        np.radians(g.view_angles()),
    )
    waves = np.stack([np.cos(t), np.sin(t)], axis=1)
    shifts[:, 0] -= waves @ np.linalg.lstsq(waves, shifts[:, 0])[0]
    return shifts - [0, shifts[:, 1].mean()]


def total_shifts(g):
    return np.array(g.shifts) + np.array([g.detector_offset, g.row_offset])


def aligned(y, g, **flags):
    return api.load_scan(y, g, align=True, counts=False, **flags).geometry


@pytest.mark.parametrize(
    ("g", "rms"),
    [
        (cone(views=30), 0.5),
        (cone(views=30), 2),
        (cone(views=12), 1),
        (cone(views=100, arc=220), 1),
        (parallel(views=30), 2),
        (helix(turn=20, detector_rows=24, feed=30), 1),
    ],
    ids=["slight", "strong", "few", "short", "parallel", "helix"],
)
def test_each_views_shifts_are_found(g, rms):
    true = jitter(g, rms)
    y = noisy(exact(BODIES, g.replace(shifts=true)), 1e5)
    seen = y.max(axis=(0, 2)) > 0.8
    errors = (total_shifts(aligned(y, g)) - true)[seen]
    assert np.sqrt(np.mean((errors - errors.mean(axis=0) * g.is_helix) ** 2)) < (
        0.2 if g.is_helix else 0.08
    )


@pytest.mark.parametrize("rms", [0, 0.5])
def test_half_an_element_is_found_on_a_detector_that_must_be_binned(rms):
    g = cone(views=16, detector_count=480, detector_spacing=0.5, detector_rows=60, row_spacing=0.5)
    true = jitter(g, rms)
    bodies = [*BODIES, (0.03, (9, 9, 3), (5, 20, 1))]
    found = aligned(noisy(exact(bodies, g.replace(shifts=true)), 1e5), g)
    assert np.std(total_shifts(found) - true) < 0.12 if rms else found == g


def test_the_image_is_the_steady_one_and_the_record_repeats_it():
    g, flags = cone(views=30), {"units": "mu", "iterations": 60}
    shaken = api.Scan(noisy(exact(BODIES, g.replace(shifts=jitter(g, 2))), 1e5), g)
    steady = api.solve(api.Scan(noisy(exact(BODIES, g), 1e5), g), "tv", **flags)
    left, result = (api.solve(shaken, "tv", align=align, **flags) for align in (False, True))
    errors = [np.linalg.norm(r.image - solid(BODIES, g).numpy()) for r in (steady, result, left)]
    assert errors[1] < 1.12 * errors[0] < errors[2] / 2
    assert ("align=" in left.explanation, result.verdict) == (True, "good")
    stated = api.Scan(shaken.line_integrals, api.Geometry(**result.record["geometry"]))
    assert np.allclose(api.solve(stated, "tv", **flags).image, result.image, atol=1e-6)


def random_bodies(random):
    """Blobs, long rods that are the same at every height, and balls and shells on the axis."""
    kind, radius = random.integers(4), random.uniform(15, 42)
    blobs = [
        (random.uniform(0.005, 0.05), random.uniform(2, 14, 3), random.uniform(-22, 22, 3))
        for _ in range(random.integers(1, 9))
    ]
    if kind == 1:
        return [(value, (a, b, 5000), centre) for value, (a, b, _), centre in blobs]
    ball = (0.02, (radius,) * 3, (0, 0, 0))
    return [blobs, [], [ball, (-0.02, (radius - 3,) * 3, (0, 0, 0))], [ball, *blobs]][kind]


@pytest.mark.parametrize("seed", range(24))
def test_a_steady_scan_is_left_alone(seed):
    random = np.random.default_rng(seed)
    views, make = int(random.choice([10, 16, 30, 60])), (cone, parallel, cone)[seed % 3]
    g = make(views=views, **[{}, {"arc": random.choice([120, 180])}, {"arc": 210}][seed % 3])
    y = noisy(exact(random_bodies(random), g), random.choice([3e3, 1e5]))
    found = aligned(y, g)
    assert np.array_equal(found.view_vectors(), g.view_vectors())


def test_a_stack_that_drifts_far_on_a_short_arc_is_aligned_as_a_volume():
    g = parallel(angles=np.arange(-70, 71, 4), detector_count=96, detector_rows=64)
    true = np.cumsum(np.random.default_rng(1).normal(0, 2.5, (g.views, 2)), axis=0)
    needle = [(0.02, (16, 14, 300), (0, 0, 270)), (0.03, (6, 6, 4), (4, -3, 10))]
    y = noisy(exact(needle, g.replace(shifts=true - true.mean(axis=0)))) + 0.05
    found = aligned(y, g.as_fan(), center="auto")
    errors, t = total_shifts(found) - true, np.radians(g.view_angles())
    waves = np.stack([np.cos(t), np.sin(t), 1 + 0 * t], axis=1)
    assert np.std(errors - waves @ np.linalg.lstsq(waves, errors)[0]) < 0.15


def test_stated_shifts_are_no_flaw_and_are_checked_against_the_data():
    g = cone(views=36)
    true = g.replace(shifts=jitter(g, 1.5))
    y = noisy(exact(BODIES, true))
    right, wrong = (
        api.solve(api.Scan(y, each), "tv", iterations=40)
        for each in (true, g.replace(shifts=-np.array(true.shifts)))
    )
    assert (right.verdict, right.repaired, "motion" in wrong.causes) == ("good", [], True)


def test_a_stack_of_fans_is_refused():
    with pytest.raises(InputError, match="cone beam or a parallel beam"):
        aligned(np.zeros((3, 24, 72), np.float32), cone().as_fan())


def test_the_cases_with_jitter_a_slant_and_a_lean_are_solved(cases):
    keys = api.Geometry.load(
        cases / "cone/cone.yaml", detector_count=64, detector_rows=40, views=48
    )
    body = np.load(cases / "cone/truth.npz")["body"]
    for name, own, align, most in (
        ("jitter-vertical", {}, True, 6e-4),
        ("jitter", {}, True, 7e-4),  # its shifts move the object, by a quarter of a voxel
        ("slant", {"detector_slant": 8}, False, 4.5e-4),
        ("lean", {"axis_tilt": -6}, False, 4.5e-4),
    ):
        flags = {"counts": True, "projections": True, "units": "mu", "align": align}
        result = api.solve(cases / f"cone/{name}.tif", geometry=keys.replace(**own), **flags)
        assert np.sqrt(np.mean((result.image - body) ** 2)) < most
        assert result.verdict == "good"
