"""The small scan of --preview, against exact line integrals in the geometry that it states."""

import io
import sys

import numpy as np
import pytest

from ctcli.base import progress
from ctcli.flags.reading import Reading
from ctcli.io.measurement import Measurement, Stack
from ctcli.measured import preview
from ctcli.measured.loading import open_outline, read_scan
from tests.cone import BODIES, chords, cone
from tests.io.sources import ct_pd
from tests.measured.scans import PARTS, parallel
from tests.orbits import exact, free, helix, random_vectors
from tests.support import analytic

BEAM = 30000
FINE = {"detector_count": 146, "detector_rows": 104, "detector_spacing": 2, "views": 60}
FINE |= {"image_size": 128, "pixel_size": 0.75, "slice_count": 96}


@pytest.fixture(autouse=True)
def _smaller(monkeypatch, tmp_path):
    """Previews of 32 voxels from 40 views, so that small scans stand for large ones."""
    monkeypatch.setattr(preview, "SIDE", 32)
    monkeypatch.setattr(preview, "_VIEWS", 40)
    monkeypatch.setattr(preview, "_VIEWS_A_TURN", 12)
    monkeypatch.chdir(tmp_path)


def frames_of(geometry):
    return chords(BODIES, geometry).numpy().transpose(1, 0, 2).copy()


def previewed(frames, geometry, **flags):
    source = Measurement("scan", Stack.of(frames), projections=True)
    return read_scan(source, Reading.of({"geometry": geometry, "preview": True} | flags))


def error(scan, expected):
    return np.linalg.norm(np.stack(list(scan)) - np.asarray(expected)) / np.linalg.norm(expected)


def test_one_pass_gives_a_coarse_scan_over_the_same_field():
    g, read, said = cone(**FINE), [], []
    frames = frames_of(g)
    stack = Stack(frames.shape, lambda view: read.append(view) or frames[view], dtype=frames.dtype)
    how = Reading.of({"geometry": g, "preview": True, "photons": 1e4, "rotate_frames": 0})
    outline = open_outline(Measurement("scan", stack, projections=True), how)
    assert not read
    with progress.addressing(say=said.append):
        scan = outline.read()
    assert error(scan, chords(BODIES, scan.geometry)) < 0.035
    assert read == sorted({*range(0, 60, 2), 1, 59})
    assert (scan.geometry, scan.whole, scan.previewed) == (outline.scan.geometry, g, True)
    assert (scan.geometry.data_shape, scan.result_shape) == ((26, 30, 36), (24, 32, 32))
    assert (scan.geometry.pixel, scan.geometry.slice_spacing) == (3, 3)
    assert (scan.noise.photons, scan.copied_bytes) == (16e4, 0)
    assert "spans 4 x 4 x 4 of the full result's 96 x 128 x 128" in said[-1]


def test_slices_and_a_region_count_the_full_results_voxels():
    g = cone(**FINE)
    scan = previewed(frames_of(g), g, slices="8:18", region="40:80,126:")
    assert (scan.image_slices, scan.region) == (range(2, 5), (range(10, 20), range(31, 32)))
    middle_of_four = (np.array([125.5, 41.5, 9.5]) - [63.5, 63.5, 47.5]) * 0.75
    assert np.allclose(scan.placed().positions[0], middle_of_four)


def test_crops_and_turns_apply_to_the_full_frames():
    g = cone(**FINE)
    frames = np.rot90(frames_of(g), -1, (1, 2))
    flags = {"crop_rows": "7:100", "crop_columns": "9:140", "drop_views": "0,8:11"}
    scan = previewed(frames, g, rotate_frames=90, **flags)
    assert scan.geometry.data_shape == (23, 28, 32)
    assert error(scan, chords(BODIES, scan.geometry)) < 0.035


@pytest.mark.parametrize("with_flat", [True, False])
def test_dead_elements_are_left_out_of_their_bins(with_flat):
    g = cone(**FINE)
    counts = np.random.default_rng(0).poisson(BEAM * np.exp(-frames_of(g))).astype(np.float32)
    flags = {"counts": True, "flat": np.full((104, 146), BEAM) if with_flat else None}
    clean = np.stack(list(previewed(counts, g, **flags)))
    counts[:, 50, 70], counts[:, 41, 60], counts[:, 61, 80] = 0, 65535, np.nan
    counts[4, 55, 66], counts[:, :, 75] = np.inf, 0
    change = np.abs(np.stack(list(previewed(counts, g, **flags))) - clean)
    assert change.max() < 0.1  # a dead column would add 0.29
    assert change[[12, 10, 15], :, [17, 14, 19]].max() < 0.03


@pytest.mark.parametrize("center", ["auto", 78.5])
def test_the_centre_is_in_the_full_detectors_elements(center):
    frames = frames_of(cone(**FINE, detector_offset=6))
    scan = previewed(frames, cone(**FINE), center=center, crop_columns="5:146")
    assert scan.whole.center == pytest.approx(78.5, abs=0.5)
    assert error(scan, chords(BODIES, scan.geometry)) < 0.04


def test_shifts_are_in_the_full_detectors_elements():
    shifts = np.random.default_rng(0).normal(0, 2.5, (30, 2))
    g = cone(**FINE | {"views": 30})
    frames = exact(BODIES, g.replace(shifts=shifts)).numpy().transpose(1, 0, 2)
    found = previewed(frames, g, align=True).whole.shifts.values
    assert np.std(found - shifts, axis=0).max() < 1


def test_a_last_view_that_repeats_the_first_is_noticed_between_the_strides():
    g = cone(**FINE, arc=360 * 60 / 59)
    keys = {key: value for key, value in g.to_dict().items() if key != "arc"}
    assert previewed(frames_of(g), keys).whole.arc == pytest.approx(g.arc)


@pytest.mark.parametrize(
    "make",
    [
        lambda: helix().replace(detector_count=144, detector_spacing=2),
        lambda: free(random_vectors(50)),
    ],
    ids=["helix", "vectors"],
)
def test_other_orbits(make):
    g = make()
    scan = previewed(exact(BODIES, g, g.view_vectors()).numpy().transpose(1, 0, 2), g, counts=False)
    assert scan.geometry.views == g.views // 2
    assert scan.geometry.detector_count < g.detector_count
    assert error(scan, exact(BODIES, scan.geometry, scan.geometry.view_vectors())) < 0.04


def test_a_clinical_scan_keeps_its_dose():
    folder = str(ct_pd.write("scan", turn=24, turns=2))
    full, scan = (read_scan(folder, Reading(preview=small)) for small in (False, True))
    assert (scan.corrected, scan.geometry.data_shape) == (True, (12, 24, 32))
    views = [np.abs(full.geometry.view_angles() - a).argmin() for a in scan.geometry.view_angles()]
    assert np.allclose(scan.read(5), full.read(5)[views].reshape(24, 32, 3).mean(-1), atol=1e-5)
    ratio = full.variance(5)[views][:, 1::3] / scan.variance(5)
    assert np.median(ratio) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("source", ["stack.npy", "-"])
def test_a_measured_stack_has_its_rows_binned(source, monkeypatch):
    g, weights = parallel(), np.arange(1.0, 19.0)[:, None, None]
    np.save("stack.npy", (analytic(PARTS, g).numpy() * weights / 10).astype(np.float32))
    with open("stack.npy", "rb") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.read())))
    scan = read_scan(source, Reading.of({"geometry": g, "preview": True, "slices": "4:13"}))
    assert (scan.result_shape, scan.place_in_whole) == ((2, 32, 32), (1, 4))
    assert error(scan, analytic(PARTS, scan.geometry).numpy() * [[[0.65]], [[1.05]]]) < 0.03
    assert np.allclose(scan.placed().positions, [(-124, -124, 11), (-124, -124, 19)])


def test_simulated_slices_stay_separate(ctcli):
    np.save("images.npy", np.zeros((5, 64, 64), np.float32))
    ctcli("simulate images.npy scan.npy --geometry parallel --views 20 --input-units hu")
    assert read_scan("scan.npy", Reading(preview=True)).result_shape == (5, 32, 32)


def test_a_small_scan_is_left_alone():
    g = cone(detector_count=60, image_size=30)
    scan = previewed(frames := frames_of(g), g)
    assert scan.geometry == g
    assert np.array_equal(list(scan), frames.transpose(1, 0, 2))


def test_the_orbits_plane_is_in_the_full_detectors_rows():
    g = cone(**FINE | {"source_to_center": 110, "source_to_detector": 220})
    keys = {key: value for key, value in g.to_dict().items() if key != "row_offset"}
    scan = previewed(frames_of(g.replace(row_offset=24)), keys, center="auto")
    assert scan.whole.row_offset == pytest.approx(24, abs=5)


def test_a_collimators_shadow_is_named_in_the_full_detectors_columns():
    g = cone(**FINE)
    flat = np.full((104, 146), float(BEAM))
    flat[:, :13] = 30
    assert previewed(flat * np.exp(-frames_of(g)), g, flat=flat).found == {"crop_columns": "13:145"}
