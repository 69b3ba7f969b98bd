"""Frames as labs save them: turned, mirrored, cropped, inverted, and with nothing stated."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import ctcli as ct
from benchmarks import frames as generated
from ctcli.io.measurement import Stack
from ctcli.measured.frames.arranging import Frames
from ctcli.measured.frames.collimator import open_part
from tests import cone
from tests.support import ELLIPSES, analytic, distance, small

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.CtWarning")
LENGTHS = {
    "beam": "cone",
    "detector_spacing": 4,
    "source_to_center": 250,
    "source_to_detector": 500,
}
GRID = {"image_size": 48, "pixel_size": 2, "slice_count": 40}
GAINS = 1 + 0.2 * np.random.default_rng(0).random((52, 72))


def counts_of(y):
    """Frames (views, rows, columns) of a detector with uneven gains, with its flat and dark."""
    dark = 300 * GAINS[::-1]
    return 3e4 * GAINS * np.exp(-y.transpose(1, 0, 2)) + dark, 3e4 * GAINS + dark, dark


def load(frames, **flags):
    return ct.load_scan(frames, LENGTHS | GRID, projections=True, **flags)


@pytest.fixture(scope="module")
def y():
    return cone.measured()


@pytest.mark.parametrize("flip", [None, "rows", "columns"])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_frames_and_fields_are_turned_anticlockwise_and_then_mirrored(y, degrees, flip):
    def stored(frames):
        frames = np.flip(frames, -2 if flip == "rows" else -1) if flip else frames
        return np.rot90(frames, -degrees // 90, (-2, -1))

    frames, flat, dark = map(stored, counts_of(y))
    scan = load(frames, flat=flat, dark=dark, rotate_frames=degrees, flip_frames=flip)
    assert np.allclose(scan.line_integrals, y, atol=1e-4)


def test_a_cropped_scan_keeps_its_place_and_its_record_describes_the_whole_detector(ctcli):
    true = cone.cone(detector_offset=2)
    frames = cone.measured(g=true).transpose(1, 0, 2)
    whole = ct.solve(load(frames, center=37.5), "cgls", iterations=8)
    frames[:, :3], frames[:, :, -4:], frames[[5, 10, 11]] = 9, 9, 3 * frames[[5, 10, 11]]
    trimmed = {"crop_rows": "3:", "crop_columns": "6:68", "drop_views": "5,10:12"}
    for center in (37.5, "auto"):
        result = ct.solve(load(frames, center=center, **trimmed), "cgls", iterations=8)
        assert distance(result.image + 1000, whole.image + 1000) < 0.05
        assert result.geometry.data_shape == (49, 21, 62)
        found = ct.Geometry(**result.record["geometry"])
        assert (found.data_shape, found.center) == (true.data_shape, pytest.approx(37.5, abs=0.15))


def test_a_stacks_cropped_rows_are_slices_that_keep_their_places(scan):
    whole, part = (
        ct.solve("scan.npy", "fbp"),
        ct.solve("scan.npy", "fbp", crop_rows="1:", slices="1:"),
    )
    assert np.allclose(part.image, whole.image[2:], atol=0.01)
    assert part.placement.positions == whole.placement.positions[2:]


@pytest.mark.parametrize("white", [4095, 65535])
@pytest.mark.parametrize("fields_too", [True, False])
def test_negatives_are_refused_by_name_and_then_inverted(y, white, fields_too):
    frames, flat, dark = (values * white / 40_000 for values in counts_of(y))
    fields = {"flat": flat, "dark": dark}
    fields = {key: white - value for key, value in fields.items()} if fields_too else fields
    assert np.allclose(load(white - frames, invert=True, **fields).line_integrals, y, atol=1e-3)
    with pytest.raises(ct.InputError, match="invert=True"):
        load(white - 0.9 * white * np.exp(-y.transpose(1, 0, 2)), counts=True)


def test_fields_are_found_by_a_pattern_are_no_views_and_come_back_in_a_repeated_run(ctcli, y):
    frames, flat, dark = counts_of(y)
    Path("lab").mkdir()
    pages = {f"p{n}": frame for n, frame in enumerate(frames)}
    for name, page in (pages | {"io0": flat + 50, "io1": flat - 50, "di0": dark}).items():
        tifffile.imwrite(f"lab/{name}.tif", page.astype(np.float32))
    Path("cone.yaml").write_text(cone.YAML)
    for flat in ("io*.tif", "lab/io?.tif"):
        scan = ct.load_scan("lab", "cone.yaml", flat=flat, dark="di0.tif")
        assert np.allclose(scan.line_integrals, y, atol=1e-3)
    flags = "--geometry cone.yaml --flat io*.tif --dark di*.tif --model fbp --save-settings r.yaml"
    assert "warning" not in ctcli("reconstruct lab a.npy", flags).err
    ctcli("reconstruct lab b.npy --settings r.yaml")
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    assert "no file matches" in ctcli.refuses(
        "reconstruct lab c.npy --geometry cone.yaml --flat x*"
    )


def test_angles_come_from_a_flag_or_from_a_file_beside_the_geometry(ctcli):
    angles = np.arange(40) * 137.5 % 360
    np.save("y.npy", analytic(ELLIPSES, small(beam="parallel", angles=angles)).numpy())
    Path("lab").mkdir()
    Path("lab/a.csv").write_text(
        "view,angle\n" + "".join(f"{n},{a}\n" for n, a in enumerate(angles))
    )
    Path("lab/g.yaml").write_text("beam: parallel\ndetector_spacing: 2\nangles: a.csv\n")
    command = "reconstruct y.npy a.tif --model fbp --force"
    for flags in ("--geometry lab/g.yaml", "--detector-spacing 2 --angles lab/a.csv"):
        ctcli(command, flags)
        record = ctcli("info a.tif --json").json()[0]["record"]
        assert record["geometry"]["angles"] == angles.tolist()
        assert "a.csv" not in str(record)
        ctcli("reconstruct y.npy b.tif --settings a.tif --force")
        assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()
    np.savetxt("short.txt", angles[:30])
    assert "30 angles" in ctcli.refuses(command, "--detector-spacing 2 --angles short.txt")
    assert "Pass one" in ctcli.refuses(command, "--angles short.txt --arc 90")


@pytest.mark.parametrize("quarters", [1, 3])
def test_a_home_built_scanner_needs_only_three_lengths(quarters):
    """Its axis is horizontal, it turns the other way and once too far, and blades shade it."""
    true = cone.cone(views=37, arc=-370, detector_offset=1.5)
    frames = 3e4 * np.exp(-cone.measured(g=true).transpose(1, 0, 2))
    frames[:, :, :3] *= 0.05
    frames[:, -2:] *= 0.05
    scan = load(np.rot90(frames, quarters, (1, 2)), counts=True, center="auto")
    result, truth = ct.solve(scan, "cgls", iterations=15, units="mu"), cone.solid(cone.BODIES, true)
    # Frames that are upside down show an object that stands on its head and turns the other way.
    assert min(distance(x, truth) for x in (result.image, result.image[::-1, :, ::-1])) < 0.15
    assert result.verdict == "good"


@pytest.mark.parametrize(
    ("keys", "turn", "said"),
    [
        ({}, 1, "horizontal"),
        ({"arc": -360}, 0, "reversed"),
        ({"row_offset": 12}, 0, "row_offset: 1"),
    ],
)
def test_without_the_flag_the_verdict_names_what_it_would_find(keys, turn, said):
    true = cone.cone(**keys)
    frames = np.rot90(cone.measured(g=true).transpose(1, 0, 2), turn, (1, 2))
    plain = ct.solve(load(frames), "fbp")
    assert "geometry" in plain.causes
    assert said in plain.explanation
    found = load(frames, center="auto").geometry
    assert (found.arc, found.row_offset) == (true.arc, pytest.approx(true.row_offset, abs=1))


@pytest.mark.parametrize(("beam", "turn"), [("parallel", 180), ("parallel", 360), ("fan", 360)])
def test_a_last_view_that_repeats_the_first_is_noticed_unless_an_arc_is_stated(beam, turn):
    true = small(beam=beam, angles=np.linspace(0, turn, 61), detector_offset=2.3)
    keys = {k: v for k, v in true.to_dict().items() if k not in ("angles", "views")}
    y = analytic(ELLIPSES, true)
    assert np.allclose(ct.Scan(y, keys).geometry.view_angles(), true.angles)
    stated = ct.solve(ct.Scan(y, keys | {"arc": turn}), "fbp")
    assert stated.geometry.arc == turn
    assert f"arc={turn * 61 / 60:g}" in stated.explanation


def test_a_tube_whose_wall_darkens_the_edges_is_no_collimator():
    u = np.arange(128) - 63.5
    for inner, outer in ((58, 66), (60, 80), (55, 64)):
        chords = [2 * np.sqrt((radius**2 - u**2).clip(min=0)) for radius in (outer, inner)]
        frames = np.tile(3e4 * np.exp(-0.1 * (chords[0] - chords[1])), (30, 4, 1))
        scan = ct.load_scan(
            frames, "parallel", flat=np.full(128, 3e4), projections=True, detector_count=128
        )
        assert scan.geometry.detector_count == 128
        by_row = Frames(Stack.of(frames.transpose(1, 0, 2)))
        assert open_part(by_row, range(4), with_rows=False)[1] == range(128)


def test_the_corners_of_a_round_collimator_are_filled(y):
    frames = 3e4 * np.exp(-y.transpose(1, 0, 2))
    frames[:, np.hypot(*np.indices((52, 72)) - np.array([25.5, 35.5])[:, None, None]) > 38] = 0
    assert np.abs(load(frames, counts=True).line_integrals - y).max() < 0.02


@pytest.mark.parametrize("seed", range(200, 248))
def test_nothing_is_found_in_frames_that_need_nothing(seed):
    found = generated.false_findings(seed)
    assert not found or generated.lab_scan(seed).name == "empty"


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--rotate-frames 45", "90, 180 or 270"),
        ("--flip-frames up", "'rows' or 'columns'"),
        ("--crop-columns 10:200", "widest range is 0:96"),
        ("--crop-columns 0:30 --no-counts", "outside the columns that are kept"),
        ("--drop-views 40", "there are 32 views"),
        ("--drop-views :", "nothing to solve"),
        ("--drop-views 3-5", "17,40:44"),
        ("--raw 1024x1024", "TYPE:ROWSxCOLUMNS"),
    ],
)
def test_a_mistaken_flag_is_named(ctcli, scan, flags, said):
    assert said in ctcli.refuses("reconstruct scan.npy a.npy --model fbp", flags)


def test_a_presets_other_width_names_the_flag(ctcli):
    np.save("y.npy", np.ones((30, 256)))
    assert "--detector-count 256" in ctcli.refuses("reconstruct y.npy a.npy --geometry parallel")


@pytest.mark.parametrize("scale", [0.9, 1.0, 1.1])
def test_a_negative_flat_field_near_half_of_full_scale_is_inverted(y, scale):
    frames, flat, dark = (65535 - scale * values for values in counts_of(y))
    scan = load(frames, invert=True, flat=flat, dark=dark)
    assert np.allclose(scan.line_integrals, y, atol=1e-3)


@pytest.mark.parametrize(("dropped", "kept"), [("60", np.s_[:60]), ("0:2", np.s_[2:])])
def test_dropping_an_end_view_keeps_the_angles_of_a_turn_that_closes(dropped, kept):
    true = small(beam="fan", angles=np.linspace(0, 360, 61))
    keys = {k: v for k, v in true.to_dict().items() if k not in ("angles", "views")}
    counts = 3e4 * np.exp(-analytic(ELLIPSES, true).numpy())
    scan = ct.load_scan(counts, keys, counts=True, drop_views=dropped)
    assert np.allclose(scan.geometry.view_angles(), true.angles[kept])


def test_a_plate_that_covers_both_edges_asks_for_the_flat_field(y):
    frames = 3e4 * np.exp(-y.transpose(1, 0, 2))
    assert "taken for air" not in ct.solve(load(frames, counts=True), "fbp").explanation
    frames[:, -8:] *= 0.3
    assert "taken for air" in ct.solve(load(frames, counts=True), "fbp").explanation
