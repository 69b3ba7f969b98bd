"""Boxes of a volume: their own geometry, their surroundings, and --region."""

import numpy as np
import pytest
import torch

import ctcli as api
from ctcli.api.scans import prepared_scan
from ctcli.geometry.boxes import Box, Window, boxed, largest_window
from ctcli.models.methods import load_method
from ctcli.reconstruction import tiling
from ctcli.reconstruction.job import Job
from ctcli.reconstruction.judging import ImageJudge
from ctcli.reconstruction.planning import make_plan
from ctcli.reconstruction.store import Store
from ctcli.reconstruction.workload import Workload
from tests.cone import BODIES, cone, measured, solid
from tests.orbits import exact, free, helix, parallel, random_vectors
from tests.support import distance, psnr

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
JITTER = np.random.default_rng(0).normal(0, 1, (24, 2))
ORBITS = {
    "circle": cone(),
    "offsets and tilt": cone(detector_offset=4.3, row_offset=-2.6, detector_tilt=3),
    "short scan": cone(arc=-210, start_angle=40),
    "shifts": cone(shifts=JITTER),
    "helix": helix(turn=24, turns=5),
    "flying spot": helix(turn=24, turns=5, spot_shifts=[[1, 0.5, 0], [-1, -0.5, 2]]),
    "parallel": parallel(),
    "lean": cone(axis_tilt=20),
}


def in_boxes(monkeypatch, sides, margins=(4, 6, 6)):
    def choose(tiler, extent, wanted):
        return tiling.Tiling(extent.longest(wanted.slices), sides, margins)

    monkeypatch.setattr(tiling.Tiler, "choose", choose)
    monkeypatch.setattr(tiling, "_THINNEST_BOX", 1)


@pytest.mark.parametrize("name", [*ORBITS, "any views"])
def test_a_box_off_the_axis_has_the_exact_projections_in_its_window(name):
    vectors = None if name in ORBITS else random_vectors(20)
    g = ORBITS.get(name) or free(vectors)
    ball, box = (
        [(0.02, (13, 11, 12), (24, -18, 14))],
        Box(range(18, 36), range(24, 42), range(26, 46)),
    )
    window, truth = Window.of(g.placed_views(), g.grid, box), exact(ball, g, vectors)
    rows, columns = window.shape
    wanted = torch.stack(
        [truth[a : a + rows, view, b : b + columns] for view, (a, b) in enumerate(window.firsts)], 1
    )
    found = api.Projector(boxed(window.onto(g), box))(solid(ball, g)[box.cut])
    assert distance(found, wanted) < 0.08
    assert float(wanted.sum()) == pytest.approx(float(truth.sum()), rel=1e-4)
    assert columns < g.detector_count
    assert (np.array(largest_window(g.placed_views(), g.grid, box)) >= window.shape).all()


@pytest.mark.parametrize("name", ORBITS)
def test_boxes_join_into_the_whole_volume_on_any_orbit(name, monkeypatch):
    g = ORBITS[name]
    scan, truth = api.Scan(exact(BODIES, g), g, photons=1e5), solid(BODIES, g).numpy()
    whole = api.solve(scan, "tv", iterations=40, units="mu", repair="none")
    in_boxes(monkeypatch, (20, 24, 24))
    parts = api.solve(scan, "tv", iterations=40, units="mu", repair="none")
    assert (whole.plan["chunks"], parts.plan["chunks"]) == (1, 8)
    assert psnr(parts.image, truth) > psnr(whole.image, truth) - 1.5
    assert parts.verdict == whole.verdict
    # A seam would be a step between the two slices, rows or columns at which boxes meet.
    for axis, middle in enumerate((20, 24, 24)):
        errors = (
            np.abs(np.diff(i - truth, axis=axis).take(middle - 1, axis))
            for i in (parts.image, whole.image)
        )
        assert np.divide(*map(np.mean, errors)) < 1.7


def test_the_shares_of_boxes_side_by_side_add_up_to_one(monkeypatch):
    in_boxes(monkeypatch, (40, 17, 13))
    g, device = cone(), torch.device("cpu")
    work = Workload.of(prepared_scan(api.Scan(measured(), g), "none"))
    plan, total = (
        make_plan(work, load_method("tv", device), device, 1e9, False, False),
        np.zeros((48, 48)),
    )
    for chunk in plan.chunks:
        total[chunk.given.cut[1:]] += chunk.weights()
    assert (len(plan.chunks), plan.chunks[0].weights().min() < 0.1) == (12, True)
    assert np.allclose(total, 1)


def test_surroundings_that_do_not_fit_have_surroundings_of_their_own():
    g, device = cone(image_size=192, pixel_size=0.5, slice_spacing=1, views=16), torch.device("cpu")
    scan = api.Scan(measured(g=g), g, photons=1e6)
    flags = {"region": "70:94,50:74", "slices": "16:24", "photons": 1e6}
    whole = api.solve(scan, "tv", iterations=30, units="mu", repair="none", **flags)
    prepared = prepared_scan(api.load_scan(scan.line_integrals, g, **flags), "none")
    job = Job(load_method("tv", device, iterations=30), device)
    plan = make_plan(Workload.of(prepared), job.method, device, 3e6, exact=False, whole=False)
    assert {chunk.slab.factor for chunk in plan.surroundings} == {2, 4}
    slices = job.start(prepared, plan, Store()).slices(ImageJudge(prepared, job.method, "mu"))
    assert distance(np.stack([*slices]), whole.image) < 0.06


def test_a_box_of_an_object_wider_and_taller_than_the_field(monkeypatch):
    g, bodies = (
        cone(detector_count=44, image_size=40),
        [(0.02, (60, 55, 400), (0, 0, 0)), BODIES[1]],
    )
    scan = api.Scan(measured(bodies, g), g)
    whole = api.solve(scan, "tv", iterations=60, units="mu")
    in_boxes(monkeypatch, (20, 20, 20))
    parts = api.solve(scan, "tv", iterations=60, units="mu")
    inside = np.hypot(*np.indices((40, 40)) - 19.5) < 18
    assert distance(parts.image[:, inside], whole.image[:, inside]) < 0.06
    assert parts.causes == whole.causes == ["truncation"]


def test_boxes_do_not_hide_a_geometry_that_is_wrong(monkeypatch):
    g = helix(turn=24, turns=5)
    in_boxes(monkeypatch, (20, 24, 24))
    wrong = api.Scan(exact(BODIES, g), g.replace(detector_offset=5), photons=1e6)
    assert "misfit" in api.solve(wrong, "tv", iterations=40).causes


@pytest.mark.parametrize("model", ["fdk", "interp-fbp", "cgls"])
@pytest.mark.parametrize("g", [cone(), cone(axis_tilt=10)], ids=["circle", "lean"])
def test_a_region_of_a_small_volume_is_that_part_of_the_whole(model, g):
    if model == "interp-fbp" and not g.is_circle:
        model = "sart"
    scan = api.Scan(exact(BODIES, g), g)
    whole = api.solve(scan, model, units="mu")
    part = api.solve(scan, model, units="mu", region=(slice(8, 30), slice(20, 41)))
    assert distance(part.image, whole.image[:, 8:30, 20:41]) < 0.005
    first = np.add(whole.placement.positions[0], [2 * 20, 2 * 8, 0])
    assert part.placement.positions[0] == pytest.approx(first)
    assert part.record["settings"]["region"] == "8:30,20:41"


def test_a_region_of_a_stack_is_cut_from_its_slices(ctcli, scan):
    ctcli("reconstruct scan.npy whole.npy --model tv")
    ctcli("reconstruct scan.npy part.npy --model tv --region 5:25,40: --slices 1:3")
    assert np.allclose(np.load("part.npy"), np.load("whole.npy")[1:, 5:25, 40:], atol=0.5)
