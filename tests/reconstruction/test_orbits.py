import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
import yaml

import ctcli as api
from ctcli.api.scans import prepared_scan
from ctcli.base.errors import InputError
from ctcli.models.methods import load_method
from ctcli.reconstruction import extent
from ctcli.reconstruction.job import Job
from tests.cone import BODIES, cone, solid
from tests.orbits import exact, free, helix, matrices_of, parallel, random_vectors
from tests.support import distance

pytestmark = [pytest.mark.usefixtures("ctcli"), pytest.mark.filterwarnings("ignore::UserWarning")]
CPU = torch.device("cpu")
ROD = [(0.02, (40, 32, 3000), (2, 0, 0))]
BEADS = [(0.02, (9, 9, 7), (20 * np.cos(z), 15 * np.sin(z), z)) for z in range(-400, 401, 19)]


def noisy(y, photons=1e6):
    counts = np.random.default_rng(0).poisson(photons * np.exp(-np.asarray(y, np.float64)))
    return np.log(photons / counts).astype(np.float32)


def solved(g, model="tv", bodies=BODIES, vectors=None, **flags):
    steps = {"iterations": 60} if model == "tv" else {}
    scan = api.Scan(noisy(exact(bodies, g, vectors)), g)
    return api.solve(scan, model, units="mu", **steps | flags)


@pytest.mark.parametrize("model", ["fbp", "tv", "cgls", "sart", "anyview"])
def test_every_method_solves_a_helix_of_an_object_that_goes_on(model):
    g, bodies = helix(turn=48, turns=5), [*ROD, *BODIES[1:]]
    result = solved(g, model, bodies)
    assert distance(result.image, solid(bodies, g)) < (0.17 if model == "fbp" else 0.11)
    assert result.image[:, 22:26, 22:26].mean((1, 2)) == pytest.approx(0.02, rel=0.04)
    assert (result.verdict, result.repaired) == ("good", [])
    assert {"geometry", "rings", "motion"} <= set(result.unchecked)


@pytest.mark.parametrize("model", ["tv", "fbp"])
def test_the_pieces_of_a_helix_join_without_a_seam(model, monkeypatch):
    g = helix(turn=32, turns=11, slice_count=110)
    result = solved(g, model, ROD + BEADS)
    pieces = result.image
    assert result.misfit < (0.02 if model == "tv" else 0.2)
    monkeypatch.setattr(extent, "_FEWEST", 1000)
    monkeypatch.setattr("ctcli.reconstruction.planning._STREAMED_BEAMS", 1000)
    whole, truth = solved(g, model, ROD + BEADS).image, solid(ROD + BEADS, g).numpy()
    errors = [np.linalg.norm(image - truth, axis=(1, 2)) for image in (pieces, whole)]
    assert not np.array_equal(pieces, whole)
    assert (errors[0] / errors[1]).max() < 1.06


def test_a_helix_ten_times_as_long_has_pieces_of_the_same_size():
    plans = []
    for turns in (25, 250):
        g = helix(turn=8, turns=turns, slice_count=12 * turns - 12)
        prepared = prepared_scan(api.Scan(exact(ROD, g), g), "none")
        plans.append(Job(load_method("tv", CPU), CPU).plan(prepared))
    work = [sum(len(chunk.slab.views) for chunk in plan.chunks) for plan in plans]
    assert plans[1].bytes == pytest.approx(plans[0].bytes, rel=0.01)
    assert work[1] < 11 * work[0]


def test_the_helical_preset_is_simulated_stored_and_solved(ctcli):
    np.save("body.npy", 5e4 * solid(BODIES, cone()).numpy() - 1000)
    ctcli("simulate body.npy helix.npy --geometry helical --views 24 --pixel-size 2")
    stored = json.loads(Path("helix.json").read_text())
    keys = stored["geometry"]
    assert (stored["format_version"], keys["views"], keys["arc"]) == (3, 96, 1440)
    flags = "--model fbp --bin 4 --force --json"
    images = []
    for more in ("", "--geometry helical", "--geometry helical --views 24", "--views 24"):
        ctcli(f"reconstruct helix.npy out.npy {flags} {more}")
        images.append(np.load("out.npy"))
    assert all(np.allclose(image, images[0], atol=0.01) for image in images)
    assert images[0][18:22, 22:26, 22:26].mean() == pytest.approx(0, abs=25)
    assert api.load_scan("helix.npy", take_views=8).geometry.views == 32
    assert "24 views a turn" in ctcli.refuses("reconstruct helix.npy o.npy --take-views 30")
    Path("helix.json").unlink()
    assert api.load_scan("helix.npy", "helical", views=24).geometry.arc == 1440


@pytest.mark.parametrize("g", [helix(turn=12), cone(axis_tilt=25, views=12), parallel(views=12)])
def test_a_realistic_simulation_is_near_the_exact_one(g):
    np.save("body.npy", 5e4 * solid(BODIES, g).numpy() - 1000)
    scan = api.simulate("body.npy", g, pixel_size=2, protocol="realistic")
    assert distance(scan.line_integrals, exact(BODIES, g)) < 0.04


def test_evaluate_scores_a_helix_on_images_and_on_views_left_out():
    g = helix(turn=32, turns=5)
    np.save("body.npy", 5e4 * solid(BODIES, g).numpy() - 1000)
    keys = {k: v for k, v in g.to_dict().items() if k not in ("views", "arc")}
    Path("helix.yaml").write_text(yaml.safe_dump(keys | {"views_per_turn": 9}))
    few, many = api.evaluate("body.npy", model="cgls", geometry="helix.yaml", views=[8, 24])
    assert (few["views"], many["views"], many["psnr"] > few["psnr"] + 3) == (8, 24, True)
    api.simulate("body.npy", g, pixel_size=2, output="scan.npy")
    few, many = api.evaluate("scan.npy", model="cgls", take_views=[4, 16])
    assert few["unseen_error"] > 2 * many["unseen_error"] > 0


def test_random_views_are_solved_and_a_plain_circles_method_is_refused():
    vectors = random_vectors(40, spacing=4)
    g = free(vectors)
    result = solved(g, vectors=vectors)
    assert (distance(result.image, solid(BODIES, g)) < 0.1, result.verdict) == (True, "good")
    with pytest.raises(InputError, match="plain circle"):
        solved(g, "interp-fbp", vectors=vectors)


@pytest.mark.parametrize("spacing", [2.5, 7])
def test_sart_converges_on_random_views(spacing):
    vectors = random_vectors(24, spacing=spacing)
    g = free(vectors)
    assert distance(solved(g, "sart", vectors=vectors, iterations=8).image, solid(BODIES, g)) < 0.2


def test_anyview_fits_exact_data_closely_and_leaves_others_to_its_network(monkeypatch):
    g = helix(turn=16)
    x = solid(BODIES, g)
    scans = [api.Scan(y, g) for y in (api.Projector(g)(x), noisy(exact(BODIES, g)))]
    images = [api.solve(scan, units="mu", quality="fast").image for scan in scans]
    monkeypatch.setattr("ctcli.models.anyview.network.fitted_to_exact_data", lambda _, x: x)
    without = [api.solve(scan, units="mu", quality="fast").image for scan in scans]
    assert distance(images[0], x) < 0.8 * distance(without[0], x)
    assert np.array_equal(images[1], without[1])


@pytest.mark.parametrize("origin", [(1, 0, 0), (3, -2, 0), (9, -7, 4)])
def test_a_circle_whose_axis_misses_the_origin_is_good(origin):
    vectors = cone(views=48).view_vectors() + np.concatenate([origin, origin, np.zeros(6)])
    assert solved(free(vectors), vectors=vectors).verdict == "good"


def test_matrices_of_frames_before_their_binning_get_a_warning():
    matrices = matrices_of(cone().view_vectors(), 52, 72).tolist()
    with pytest.warns(UserWarning, match="column 35.5 and row 25.5, in frames of 36 columns"):
        api.Scan(np.zeros((26, 24, 36)), {"beam": "cone", "matrices": matrices})


def test_frames_on_their_side_are_judged_as_their_circle_is():
    vectors = cone(views=48).view_vectors().reshape(-1, 4, 3)[:, [0, 1, 3, 2]]
    result = solved(free(vectors, detector_count=52, detector_rows=72), vectors=vectors)
    assert distance(result.image, solved(cone(views=48)).image) < 0.02
    assert (result.verdict, "geometry" in result.unchecked) == ("good", False)


@pytest.mark.parametrize(
    ("g", "is_covered"),
    [
        (cone(axis_tilt=5, views=48), True),
        (cone(axis_tilt=30), False),
        (parallel(axis_tilt=30, arc=360), False),
        (helix(1.4, 48), True),
        (helix(3, 48, 2), False),
        (helix(1, 48, 2), False),
        (helix(0.9, 48, 4, detector_count=44, detector_offset=-15), False),
    ],
    ids=["nearly upright", "laminography", "parallel", "fast", "too fast", "too short", "offset"],
)
def test_coverage_names_the_planes_that_no_ray_grazes(g, is_covered):
    assert ("coverage" not in solved(g, "cgls", iterations=2).causes) == is_covered


@pytest.mark.parametrize(
    "keys",
    [{}, {"row_offset": 1.7}, {"detector_count": 44, "detector_offset": -15, "feed": 18}],
    ids=str,
)
def test_every_slice_that_a_helix_gets_by_default_is_right(keys):
    stated = helix(turn=60, **keys).to_dict()
    g = api.Geometry(**{key: value for key, value in stated.items() if "slice" not in key})
    result = solved(g, "fbp", ROD, filter="hann")
    assert result.image[:, 14:34, 14:34].reshape(-1, 2, 10, 2, 10).mean((2, 4)) == pytest.approx(
        0.02, rel=0.02
    )
    assert result.verdict == "good"


def test_a_plate_that_is_wider_than_the_detector_shows_its_layers():
    g = cone(axis_tilt=35, views=48, slice_count=16)
    bodies = [
        (0.01, (2000, 2000, 10), (0, 0, 0)),
        (0.05, (8, 8, 3), (-15, 5, 5)),
        (0.05, (8, 8, 3), (15, -9, -5)),
    ]
    result = solved(g, bodies=bodies)
    for (row, column), level in (((21, 16), 10), ((28, 31), 5)):
        contrast = result.image[:, row, column] - result.image[:, 10, 30]
        assert abs(contrast.argmax() - level) <= 1
        assert contrast.max() > 0.025
    assert set(result.causes) == {"coverage", "truncation"}


def test_a_wrong_lean_is_doubted():
    y = noisy(exact(BODIES, cone(axis_tilt=12)))
    assert "misfit" in api.solve(api.Scan(y, cone(axis_tilt=-12)), "tv", iterations=60).causes


@pytest.mark.parametrize(("lean", "step"), [(-20, -10), (20, 10), (-0.9, 10)])
def test_a_nikon_scan_that_leans_is_solved_with_the_signs_and_centre_of_its_data(lean, step):
    g = cone(axis_tilt=lean, views=36, arc=36 * step, detector_offset=3.4)
    for view, frame in enumerate(exact(BODIES, g).numpy().transpose(1, 0, 2)):
        tifffile.imwrite(f"part_{view + 1:04}.tif", (6e4 * np.exp(-frame)).astype(np.uint16))
    keys = "SrcToObject=250 SrcToDetector=500 DetectorPixelsX=72 DetectorPixelsY=52 Name=part "
    keys += "DetectorPixelSizeX=4 DetectorPixelSizeY=4 WhiteLevel=60000 Projections=36 "
    Path("part.xtekct").write_text(
        f"[XTekCT] {keys}AngularStep=10 ObjectTilt={abs(lean)}".replace(" ", "\n")
    )
    found = api.load_scan("part.xtekct").geometry
    assert (found.axis_tilt, found.view_angles()[1]) == (lean, step)
    assert found.detector_offset == pytest.approx(3.4, abs=0.15)


def test_rtks_file_and_its_projections_need_no_flag():
    g = cone(views=48, axis_tilt=8, detector_offset=2.5)
    views = "".join(
        f"<Projection><GantryAngle>{a}</GantryAngle></Projection>" for a in g.view_angles()
    )
    common = {
        "SourceToIsocenterDistance": 250,
        "SourceToDetectorDistance": 500,
        "OutOfPlaneAngle": -8,
    }
    shared = "".join(f"<{key}>{value}</{key}>" for key, value in common.items())
    root = "RTKThreeDCircularGeometry"
    Path("geometry.xml").write_text(f'<{root} version="3">{shared}{views}</{root}>')
    stack = SimpleITK.GetImageFromArray(exact(BODIES, g).numpy().transpose(1, 0, 2))
    stack.SetSpacing((4, 4, 1))
    stack.SetOrigin((-4 * g.center, -4 * g.row_center, 0))
    SimpleITK.WriteImage(stack, "projections.mha")
    found = api.load_scan("projections.mha", "geometry.xml").geometry
    assert found.view_vectors() == pytest.approx(g.view_vectors(), abs=1e-4)


def test_info_draws_any_geometry(ctcli):
    Path("free.yaml").write_text(yaml.safe_dump(free(random_vectors(5)).to_dict()))
    for number, source in enumerate(("helical", "parallel", "free.yaml")):
        ctcli(f"info {source} --plot {number}.svg")
        assert "detector's middle" in Path(f"{number}.svg").read_text()
    assert ctcli("info free.yaml --json").json()[0]["views"] == 5
    assert "--force" in ctcli.refuses("info cone --plot 0.svg")
