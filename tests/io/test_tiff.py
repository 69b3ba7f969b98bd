from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctcli.base.errors import CtWarning, InputError
from ctcli.io import tiff
from ctcli.io.ordering import in_order
from ctcli.io.scans import open_measurement
from ctcli.io.volumes import open_volume
from tests.io import builders
from tests.support import says

HU = np.stack([builders.marked(value) for value in (-200, 40, 800)])


@pytest.mark.parametrize("compression", ["lzw", "zstd", "deflate", "packbits", "lzma"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i2", "f4"])
def test_compressed_pages_are_exact_in_either_byte_order(tmp_path, compression, order, kind):
    options = {"byteorder": order, "compression": compression, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", HU.astype(kind), **options)
    assert np.array_equal(list(open_volume(tmp_path / "a.tif")), HU)


def test_an_unknown_compression_is_named(ctcli):
    tifffile.imwrite("a.tif", HU[0])
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    assert "compressed as THUNDERSCAN" in ctcli.refuses("simulate a.tif")


def test_imagejs_calibration_is_applied(ctcli):
    stated = {"axes": "ZYX", "cf": 0, "c0": -16384, "c1": 0.5, "vunit": "HU"}
    tifffile.imwrite(
        "a.tif", (2 * HU.astype(int) + 32768).astype("u2"), imagej=True, metadata=stated
    )
    assert np.array_equal(list(open_volume("a.tif")), HU)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(("axes", "named"), [("ZCYX", "2 channels"), ("TZYX", "3 frames")])
def test_channels_and_times_never_become_slices(ctcli, kind, axes, named):
    tifffile.imwrite("a.tif", np.stack([HU, HU], 1), metadata={"axes": axes}, **{kind: True})
    assert named in ctcli.refuses("simulate a.tif")


def test_a_folder_of_slices_is_one_stack_of_images(ctcli):
    Path("slices").mkdir()
    for number, image in zip((9, 10, 11), HU, strict=True):
        tifffile.imwrite(f"slices/z{number}.tif", image)
    assert np.array_equal(list(open_volume("slices")), HU)


@pytest.mark.parametrize(
    "names",
    [
        ["run_0.0_000", "run_111.2461_001", "run_42.4922_002", "run_153.7383_003"],
        ["000_170", "001_20", "002_95"],
        ["a_-10.5", "a_-2", "a_0.25", "a_0.5", "a_3"],
        ["img-8", "img-9", "img-10"],
        ["s1_1", "s1_2", "s2_1", "s2_2"],
        ["2024.01.02_9", "2024.01.02_10", "2024.01.02_11"],
    ],
)
def test_files_follow_their_counter(names):
    files = [Path(f"{name}.tif") for name in names]
    assert in_order(files[::-1]) == files


def test_an_ambiguous_order_is_refused_and_a_gap_is_said():
    with pytest.raises(InputError, match="ambiguous"):
        in_order([Path(f"a_{a}_{b}.tif") for a, b in ((0, 2), (1, 0), (2, 1))])
    with pytest.warns(CtWarning, match="skip 3"):
        in_order([Path(f"a{n}.tif") for n in (1, 2, 4, 5)])


@pytest.mark.parametrize("views", ["scan", "scan/projections"])
def test_flats_and_darks_among_the_projections_are_no_views(ctcli, views):
    Path(views).mkdir(parents=True)
    for name, value in (
        ("scan/flat_0", 90),
        ("scan/dark", 1),
        *((f"{views}/p{n}", n) for n in range(4)),
    ):
        tifffile.imwrite(f"{name}.tif", np.full((2, 8), value, "u2"))
    with says("by its name"):
        found = open_measurement("scan")
    assert (found.data.shape, found.flat.read(0).max(), found.dark.read(0).max()) == (
        (4, 2, 8),
        90,
        1,
    )


@pytest.mark.filterwarnings("error")
def test_a_stack_that_a_classic_tiff_cannot_hold_is_a_bigtiff(tmp_path, monkeypatch):
    path, slices = tmp_path / "a.tif", HU.astype(np.float32)
    tiff.write(path, builders.layout(HU.shape), iter(slices))
    with tifffile.TiffFile(path) as file:
        assert not file.is_bigtiff
    # The pixels alone would fit, and the pages' tags do not.
    monkeypatch.setattr(tiff, "_CLASSIC_BYTES", path.stat().st_size - 1)
    tiff.write(path, builders.layout(HU.shape), iter(slices))
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff
        assert np.array_equal([page.asarray() for page in file.pages], slices)
    volume = open_volume(path)
    assert (volume.pixel_size, volume.slice_spacing, volume.unit) == ((0.5, 0.25), 2, "hu")
