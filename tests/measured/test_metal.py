"""The repair of metal, on exact chords through a beam of two energies."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import ctcli
from ctcli.measured.repairs import metal_trace
from ctcli.measured.repairs.metal_fit import MetalFit
from ctcli.models.problem import Hints
from tests.cone import chords, cone, solid
from tests.measured.scans import measure, parallel
from tests.support import analytic, draw

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")

BODY = [(0.02, 100, 70, 0, 0, 0), (0.004, 15, 10, 0, 35, 0)]
PINS = [(0.3, 9, 9, -50, -10, 0), (0.3, 8, 8, 45, -5, 0)]
SOLID = [(0.02, (42, 36, 34), (0, 0, 0))]
RODS = [(0.3, (4, 4, 14), (-20, 4, 10)), (0.3, (5, 4, 12), (18, -6, 14))]


def hardened(body, metal):
    signal = sum(np.exp(-body.numpy() - factor * metal.numpy()) for factor in (0.35, 1.65)) / 2
    return -np.log(signal).astype(np.float32)


def error(image, truth, metal):
    outside = ~ndimage.binary_dilation(metal.numpy() > 0, iterations=2) & (truth.numpy() > 0.01)
    return np.sqrt(np.mean((image - truth.numpy())[outside] ** 2))


@pytest.mark.parametrize(
    ("model", "views"), [("fbp", 180), ("fbp", 40), ("tv", 40), ("anyview", 40)]
)
def test_a_slices_metal_is_repaired_unasked_and_stays_in_the_image(model, views):
    g = parallel(views=views)
    y, truth, pins = hardened(analytic(BODY, g), analytic(PINS, g)), draw(BODY, g), draw(PINS, g)
    left, mended = (ctcli.solve(y, model, geometry=g, units="mu", repair=r) for r in (False, True))
    assert (left.repaired, mended.repaired) == ([], ["metal"])
    assert "metal" in left.causes
    assert "metal" in mended.causes
    assert error(mended.image[0], truth, pins) < 0.6 * error(left.image[0], truth, pins)
    assert mended.image[0][pins > 0.29].mean() > 0.1


@pytest.mark.parametrize(("model", "views"), [("fdk", 90), ("anyview", 24)])
def test_a_volumes_metal_is_repaired_away_from_the_orbits_plane(model, views):
    g = cone(views=views, source_to_center=120, source_to_detector=240, detector_rows=60)
    y, truth, rods = hardened(chords(SOLID, g), chords(RODS, g)), solid(SOLID, g), solid(RODS, g)
    left, mended = (
        ctcli.solve(y, model, geometry=g, units="mu", repair=r) for r in (False, "metal")
    )
    assert error(mended.image, truth, rods) < 0.7 * error(left.image, truth, rods)


@pytest.mark.parametrize("seed", range(12))
def test_dense_pins_under_one_energy_are_left_alone(seed):
    random = np.random.default_rng(seed)
    g = parallel(views=int(random.integers(20, 200)), arc=random.choice([120, 180, 360]))
    pins = [
        (random.uniform(0.1, 0.3), *random.uniform(3, 9, 2), *random.uniform(-40, 40, 2), 0)
        for _ in range(1 + seed % 3)
    ]
    y = analytic(BODY + pins, g).numpy() + random.normal(0, 0.005, g.sinogram_shape)
    assert "metal" not in ctcli.solve(y, "fbp", geometry=g).repaired


def test_an_order_changes_nothing_where_there_is_no_metal():
    g = parallel(views=40)
    y = analytic(BODY, g).numpy()
    plain, ordered = (ctcli.solve(y, "fbp", geometry=g, repair=r) for r in (True, "metal"))
    assert np.array_equal(plain.image, ordered.image)
    assert ordered.repaired == []


def test_gaps_are_filled_as_numpy_interpolates():
    random = np.random.default_rng(0)
    rays, gaps = random.normal(size=(2, 9, 30)).astype(np.float32), random.random((2, 9, 30)) < 0.5
    gaps[0, 0], gaps[0, 1] = True, False
    filled = metal_trace._interpolated(torch.from_numpy(rays), torch.from_numpy(gaps)).numpy()
    for ours, line, gap in zip(*(v.reshape(-1, 30) for v in (filled, rays, gaps)), strict=True):
        known = np.flatnonzero(~gap)
        assert np.allclose(
            ours, np.interp(range(30), known, line[known]) if len(known) else line, atol=1e-6
        )


def test_evaluate_scores_outside_the_implants_with_the_repair_and_without_it():
    given = {"model": "tv", "size": 128, "views": 32, "kvp": 120, "photons": 1e6}
    cases = {}, {"metal": 2}, {"metal": 2, "repair": "none"}
    plain, mended, left = (ctcli.evaluate("phantom", **given, **case)[0] for case in cases)
    assert (mended["kvp"], mended["metal"], "metal" in plain) == (120, 2, False)
    assert mended["psnr"] > max(left["psnr"] + 1, plain["psnr"] - 3)


def disc(value, radius, x=0, y=0):
    return value, radius, radius, x, y, 0


CONTENTS = [disc(-0.02, 7, -12), disc(0.02, 7, 12)]
ENCLOSURES = {
    "tube": [disc(0.15, 34), disc(-0.15, 29)],
    "arch": [disc(0.11, 7, 55 * np.cos(t), 45 * np.sin(t) - 10) for t in np.linspace(0.1, 3, 10)],
}


@pytest.mark.parametrize("kind", ENCLOSURES)
@pytest.mark.parametrize(("model", "views"), [("fbp", 200), ("tv", 48), ("anyview", 48)])
def test_what_the_metal_encloses_is_kept(kind, model, views):
    g, body, metal = parallel(views=views), BODY[:1] + CONTENTS, ENCLOSURES[kind]
    y = hardened(analytic(body, g), analytic(metal, g))
    (image,) = ctcli.solve(y, model, geometry=g, units="mu", repair="metal").image
    for place, value in (((-12, 0), 0), ((12, 0), 0.04), ((0, 15), 0.02)):
        inside = draw([disc(1, 4, *place)], g).numpy() > 0.9
        assert image[inside].mean() == pytest.approx(value, abs=0.005)


@pytest.mark.parametrize("model", ["tv", "anyview"])
def test_an_implant_has_no_dark_rim(model):
    g = parallel(views=48)
    y, pins = hardened(analytic(BODY, g), analytic(PINS, g)), draw(PINS, g).numpy() > 0
    (image,) = ctcli.solve(y, model, geometry=g, units="mu").image
    assert image[ndimage.binary_dilation(pins, iterations=4)].min() > 0.015


@pytest.mark.parametrize("seed", range(8))
def test_an_order_does_no_harm_under_one_energy(seed):
    random = np.random.default_rng(seed)
    g, model = parallel(views=int(random.integers(30, 150))), ("fbp", "tv")[seed % 2]
    pins = [
        (random.uniform(0.1, 0.3), *random.uniform(3, 12, 2), *random.uniform(-40, 40, 2), 0)
        for _ in range(1 + seed % 5)
    ]
    body = BODY + [disc(0.008, 5, *random.uniform(-45, 45, 2)) for _ in range(12)]
    y = measure(body + pins, g, 1e8, seed)
    results = (ctcli.solve(y, model, geometry=g, units="mu", repair=r) for r in (False, "metal"))
    left, mended = (error(result.image[0], draw(body, g), draw(pins, g)) for result in results)
    assert mended < 1.05 * left


def test_a_slice_with_no_metal_is_untouched_beside_one_that_has_some():
    g = parallel(views=40)
    plain = analytic(BODY, g)
    data = torch.stack([plain, torch.from_numpy(hardened(plain, analytic(PINS, g)))])
    both, alone = (
        metal_trace.Trace.of(ctcli.Projector(g), y, 0 * y + 1e-4, Hints(), 0.02)
        for y in (data, data[1:])
    )
    assert torch.equal(both.data[0], plain)
    assert not both.metal[0].any()
    assert torch.allclose(both.data[1], alone.data[0], atol=0.01)


def test_simulated_implants_are_repaired_only_where_they_harden_the_beam():
    scans = (ctcli.simulate("phantom", size=64, metal=2, kvp=kvp) for kvp in (None, 120))
    assert [ctcli.solve(scan, "fbp").repaired for scan in scans] == [[], ["metal"]]


@pytest.mark.parametrize("strength", [0, 0.3, 0.8])
def test_the_hardening_behind_two_pins_is_found(strength):
    g = parallel(views=64)
    straight = analytic(PINS, g)[None]
    bend = strength / straight.max()
    rays = 2 * straight / (1 + (1 + 4 * bend * straight).sqrt())  # rays + bend rays² is straight
    curve = rays**2 / straight.max()
    outline = torch.from_numpy(ndimage.binary_dilation(draw(PINS, g) > 0))[None].float()
    fit = MetalFit(ctcli.Projector(g), outline, torch.ones_like(rays))
    assert float(fit.hardening(rays, curve)[0]) == pytest.approx(strength, abs=0.1)


def test_fbp_has_no_black_band_where_the_rays_starve():
    g = parallel(views=180)
    pins = [disc(0.6, 9, -45), disc(0.6, 9, 45)]
    counts = 1e5 * np.exp(-hardened(analytic(BODY[:1], g), 2 * analytic(pins, g)))
    y = -np.log(np.random.default_rng(0).poisson(counts).clip(min=1) / 1e5)
    (image,) = ctcli.solve(y, "fbp", geometry=g, units="mu", repair="metal").image
    between = draw([(1, 25, 3, 0, 0, 0)], g).numpy() > 0.9
    assert image[between].mean() == pytest.approx(0.02, abs=0.003)


@pytest.mark.parametrize("has_metal", [False, True])
def test_metal_is_named_on_an_orbit_whose_data_cannot_show_it(has_metal):
    g = cone(views=60, axis_tilt=5, detector_rows=60)
    y = hardened(chords(SOLID, g), has_metal * chords(RODS, g))
    found, ordered = (ctcli.solve(y, "fdk", geometry=g, repair=r) for r in (True, "metal"))
    assert ("metal" in found.causes, found.repaired) == (has_metal, [])
    assert ("metal" in ordered.causes, "metal" in ordered.repaired) == (has_metal, has_metal)
