"""What a scan's headers say before it is read, and where a region of its image lies."""

import gzip
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

from ctcli.base import limits, progress
from ctcli.base.errors import InputError
from ctcli.flags.reading import Reading
from ctcli.imaging.volume import Placement
from ctcli.io.images import Destination
from ctcli.io.measurement import Measurement, Stack
from ctcli.io.volumes import open_volume
from ctcli.measured.loading import open_outline, read_scan
from tests.cone import BODIES, chords, cone

pytestmark = pytest.mark.filterwarnings("ignore:.*ctcli assumes")

BEAM = 30000
COUNTS = (BEAM * np.exp(-chords(BODIES, cone()).numpy())).transpose(1, 0, 2).astype(np.uint16)
COUNTS = np.ascontiguousarray(COUNTS)  # 24 views of 52 x 72


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def copies(monkeypatch):
    """The temporary files that are made, where every spool is too large for the memory."""
    made, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(limits, "BUFFER_BYTES", 2**15)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: made.append(real()) or made[-1])
    return made


def flags(**given):
    return Reading.of({"geometry": cone()} | given)


def unreadable(shape=(24, 52, 72), **more):
    def read(index):
        raise AssertionError("a frame was read")

    return Measurement("scan", Stack(shape, read, dtype=np.dtype("u2")), **more)


@pytest.mark.parametrize(
    ("given", "text"),
    [(" 2:9 , :7", "2:9,0:7"), (":,100:", "0:,100:"), ((slice(3), range(4, 8)), "0:3,4:8")],
)
def test_a_region_is_normalised(given, text):
    assert Reading.of({"region": given}).region == text


@pytest.mark.parametrize("given", ["1:5", "1:5,2:2", "a,b", "1:2,3:4,5:6", "-1:4,:", 7, [1, 2]])
def test_a_bad_region_is_refused(given):
    with pytest.raises(InputError, match="expected the rows and then the columns"):
        Reading.of({"region": given})


def test_a_region_counts_the_voxels_after_size():
    with pytest.raises(InputError, match="the widest region is 0:24,0:24"):
        open_outline(unreadable(projections=True), flags(size=24, region="0:25,:"))


def test_an_outline_reads_no_frame():
    how = flags(
        crop_columns="2:70", drop_views="0,5:7", center=36.5, slices="3:9", region="8:20,40:"
    ).changed(invert=True, flip_frames="rows")
    outline = open_outline(unreadable(projections=True), how)
    geometry = outline.scan.geometry
    assert (geometry.data_shape, geometry.center) == ((52, 21, 68), 34.5)
    assert (outline.scan.result_shape, outline.stored_rays) == ((6, 12, 8), 52 * 21 * 68)


def test_square_frames_are_not_examined_for_their_axis():
    how = Reading.of({"center": "auto", "detector_spacing": 1})
    outline = open_outline(unreadable((24, 64, 64), projections=True), how)
    assert outline.scan.result_shape == (64, 64, 64)


def test_reading_repeats_no_note():
    said, keys = [], {"beam": "parallel", "detector_spacing": 1.0}
    with progress.addressing(say=said.append):
        scan = Measurement("scan", Stack.of(np.log(BEAM / COUNTS)), stated=keys, projections=True)
        outline = open_outline(scan, Reading())
        assert len(said) == 1
        outline.read()
    assert len(said) == 1


def stored(name, values):
    if name == "packed.tif":
        tifffile.imwrite(name, values, compression="zlib")
    elif name == "plain.tif":
        tifffile.imwrite(name, values)
    elif name.endswith(".npy.gz"):
        with gzip.open(name, "wb", 1) as file:
            np.save(file, values)
    elif name.endswith(".nii.gz"):
        nibabel.Nifti1Image(values.T, np.eye(4)).to_filename(name)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("exchange/data", data=values, chunks=(1, *values.shape[1:]))
    else:
        np.savez_compressed(name, data=values)
    return name


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "name", ["plain.tif", "packed.tif", "a.npy.gz", "a.nii.gz", "a.h5", "a.npz"]
)
def test_reading_makes_at_most_one_copy_in_the_stored_type(copies, name, turned):
    values = 65535 - np.rot90(COUNTS, -1, (1, 2)) if turned else COUNTS
    more = {"rotate_frames": 90, "invert": True} if turned else {}
    how = flags(projections=True, flat=np.full(values.shape[1:], BEAM), **more)
    outline = open_outline(stored(name, np.ascontiguousarray(values)), how)
    assert not copies
    scan = outline.read()
    assert np.allclose(list(scan), np.log(BEAM / COUNTS).transpose(1, 0, 2), atol=1e-5)
    sizes = [file.seek(0, 2) for file in copies]
    assert len(sizes) == (turned or name not in ("plain.tif", "a.npz"))
    assert outline.copied_bytes == scan.copied_bytes == sum(sizes) < COUNTS.nbytes + 400
    assert turned or name != "a.npz" or outline.held_bytes >= COUNTS.nbytes


@pytest.mark.parametrize("flip", [None, "rows", "columns"])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_sinograms_are_turned_as_their_frames_would_be(copies, degrees, flip):
    frames = np.random.default_rng(0).random((9, 40, 44), np.float32)
    rows = frames.transpose(1, 0, 2)
    given = {"rotate_frames": degrees, "flip_frames": flip, "counts": False, "arc": 90}
    keys = {"beam": "parallel", "detector_spacing": 1.0}
    source = Measurement("scan", Stack(rows.shape, rows.__getitem__), stated=keys, ordered=True)
    expected = np.rot90(frames, degrees // 90, (1, 2))
    expected = np.flip(expected, 1 + (flip == "columns")) if flip else expected
    assert np.array_equal(list(read_scan(source, Reading.of(given))), expected.transpose(1, 0, 2))
    assert len(copies) == degrees % 180 // 90


def test_a_truncated_gzip_file_is_refused_when_it_is_read():
    path = Path(stored("a.npy.gz", COUNTS))
    path.write_bytes(path.read_bytes()[:-3000])
    for more in ({}, {"preview": True}):
        with pytest.raises(InputError, match="truncated"):
            read_scan(str(path), flags(counts=True, **more))


def test_the_digest_of_the_fields_follows_their_values():
    def digest(**fields):
        source = Measurement("scan", Stack.of(COUNTS), projections=True)
        return read_scan(source, flags(counts=True, **fields)).fields_digest

    flat = np.full((52, 72), BEAM)
    assert digest() == ""
    assert digest(flat=flat) == digest(flat=flat.astype(np.float32))
    assert len({digest(flat=flat), digest(flat=flat + 1), digest(flat=flat, dark=0 * flat)}) == 3


@pytest.mark.parametrize("output", ["a.nii", "a.nrrd", "a.mha", "a.h5", "a/"])
@pytest.mark.parametrize("kind", ["volume", "oblique stack"])
def test_a_region_lies_where_it_does_in_the_whole(kind, output):
    def written(name, **given):
        if kind == "volume":
            scan = open_outline(unreadable(projections=True), flags(**given)).scan
        else:
            how = Reading.of({"detector_spacing": 0.5} | given)
            scan = open_outline(unreadable((9, 24, 48), ordered=True), how).scan
            heights = [(3.0, 4.0, 2.0 * n) for n in range(9)][2 if given else 0 :][: scan.slices]
            turned = (0.8, 0.6, 0, -0.6, 0.8, 0)
            scan = replace(scan, placement=Placement(positions=heights, orientation=turned))
        Destination(name).write(scan, "fbp", np.zeros(scan.result_shape, np.float32), str)
        return open_volume(name)

    whole, part = written(f"whole_{output}"), written(output, slices="2:6", region="5:17,30:")
    (across, down), (height, width) = whole.placement.axes, whole.pixel_size
    corners = np.array(whole.placement.positions[2:6]) + 5 * height * down + 30 * width * across
    assert part.shape == (4, 12, 18)
    assert np.allclose(part.placement.positions, corners, atol=1e-3)
