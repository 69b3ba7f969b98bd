"""Each format is read back by ITK or by its own library, and compared with the NIfTI output."""

import configparser
import io
import json
import os
import re
import resource
import stat
from dataclasses import replace
from pathlib import Path

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813
import tifffile
from scipy.spatial.transform import Rotation

import ctcli as package
from ctcli.base import inputs
from ctcli.base.errors import CtWarning, InputError, WriteError
from ctcli.imaging.volume import Placement
from ctcli.io import images, provenance
from ctcli.io.layout import Layout
from ctcli.io.volumes import open_volume

pytestmark = pytest.mark.filterwarnings("error::ctcli.base.errors.CtWarning")

SLICES = "out/{slice}.tif"
ORIENTED = ["a.nrrd", "a.mha", "a.mhd", "a.h5"]
NEW = [*ORIENTED, "a.mrc", "a.vgi", SLICES]
HU = np.random.default_rng(0).uniform(-1000, 2000, (4, 5, 7)).astype(np.float32)
RECORD = {"format_version": 1, "model": "fbp", "settings": {"units": "hu"}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def layout(part=range(4), axes=((1, 0, 0), (0, 1, 0)), step=(0, 0, 2), **changes):
    positions = [(np.array([-3, 11, 40]) + np.multiply(step, k)).tolist() for k in part]
    placement = Placement(positions=positions, orientation=np.ravel(axes).tolist(), thickness=2)
    whole = {"first": part.start, "whole_count": 4, "record": lambda: json.dumps(RECORD)}
    return Layout((len(part), 5, 7), (0.5, 0.25), placement, "fbp", 8, **whole | changes)


def write(name, part=range(4), force=False, **changes):
    images.write(name, layout(part, **changes), iter(HU[part.start : part.stop]), force)


def contents():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def placed(values, spacing, origin, direction=None):
    image = sitk.GetImageFromArray(values)
    image.SetSpacing(list(map(float, spacing)))
    image.SetOrigin(list(map(float, origin)))
    if direction is not None:
        image.SetDirection(direction.tolist())
    return image


def read(name):
    """The stored values as ITK's image in mm, and the slope and intercept that the file states."""
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            values, keys = file["image"][()], dict(file["image"].attrs)
        place = keys["element_size_um"][::-1] / 1000, keys["origin_mm"], keys["direction"]
        return placed(values, *place), (keys.get("slope", 1), keys.get("intercept", 0))
    if name.endswith(".mrc"):
        assert mrcfile.validate(name, report := io.StringIO()), report.getvalue()
        with mrcfile.open(name) as file:
            place = np.divide([file.voxel_size.item(), file.header.origin.item()], 1e7)
            scale = re.search(r"slope=(\S+) intercept=(\S+)", " ".join(file.get_labels()))
            assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(name)), file.data)
            return placed(file.data, *place), np.float64(scale.groups() if scale else (1, 0))
    if name.endswith(".vgi"):
        text = configparser.ConfigParser(interpolation=None)
        text.read_string(re.sub(r"(?m)^\{\w+\}\n", "", Path(name).read_text()))
        file, own = text["file1"], text["description"]
        size, spacing, middle = (
            np.float64(line.split())
            for line in (file["size"], text["geometry"]["resolution"], text["geometry"]["position"])
        )
        dtype = f"<{file['datatype'][0]}{int(file['bitsperelement']) // 8}"
        values = np.fromfile(file["name"], dtype).reshape(size[::-1].astype(int))
        scale = own.getfloat("ctcli_slope", 1), own.getfloat("ctcli_intercept", 0)
        return placed(values, spacing, middle - (size - 1) / 2 * spacing), scale
    if name.endswith(".tif"):
        files = sorted(Path("out").iterdir()) if name == SLICES else [name]
        with tifffile.TiffFile(files[0]) as file:
            keys = file.imagej_metadata
            spacing = np.array([*np.reciprocal(file.pages.first.resolution), keys["spacing"]])
        values = np.concatenate([tifffile.imread(file).reshape(-1, 5, 7) for file in files])
        origin = -spacing * [keys[f"{axis}origin"] for axis in "xyz"]
        return placed(values, spacing, origin), (keys.get("c1", 1), keys.get("c0", 0))
    image = sitk.ReadImage(name)
    keys = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
    return image, (float(keys.get("ctcli_slope", 1)), float(keys.get("ctcli_intercept", 0)))


def assert_as_in_nifti(name, part):
    """Every voxel has the value that a.nii has at its place."""
    (image, _), whole = read(name), nibabel.load("a.nii")
    assert image.GetSize() == (7, 5, len(part))
    values, to_index = whole.get_fdata(), np.linalg.inv(whole.affine)
    for index in np.ndindex(image.GetSize()):
        x, y, z = image.TransformIndexToPhysicalPoint(index)
        there = (to_index @ (-x, -y, z, 1))[:3]
        assert np.allclose(there, there.round(), atol=1e-3)
        assert there.round().min() >= 0
        assert image[index] == values[tuple(there.round().astype(int))]


@pytest.mark.parametrize("part", [range(4), range(1, 3), range(3, 4)])
@pytest.mark.parametrize("name", [*NEW, "a.tif"])
def test_each_voxel_lies_where_the_whole_nifti_has_it(name, part):
    write("a.nii")
    write(name, part)
    assert_as_in_nifti(name, part)


@pytest.mark.parametrize("shear", [0, 0.7])
@pytest.mark.parametrize("name", ORIENTED)
def test_oblique_and_sheared_slices_keep_their_places(name, shear):
    turn = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix()
    for output in ("a.nii", name):
        write(output, axes=turn[:2], step=2 * turn[2] + shear * turn[1])
    assert_as_in_nifti(name, range(4))


@pytest.mark.parametrize("name", ["a.mrc", "a.vgi"])
def test_a_format_that_cannot_shear_says_so(name):
    with pytest.warns(CtWarning, match="tilted.* 2.1 mm off"):
        write(name, step=(0, 0.7, 2))


@pytest.mark.parametrize("name", NEW)
def test_a_long_record_is_whole_though_its_verdict_comes_last(name):
    angles = np.random.default_rng(1).uniform(0, 360, 3000).tolist()
    record = RECORD | {"geometry": {"angles": angles}, "note": 'é \\n = "x": y'}

    def slices():
        yield from HU[:-1]
        record.update(verdict="doubtful", causes=["truncation"] * 60)
        yield HU[-1]

    images.write(name, layout(record=lambda: json.dumps(record)), slices())
    image, _ = read(name)
    assert np.array_equal(sitk.GetArrayFromImage(image), HU)
    assert provenance.record_in(Path(name)) == record
    if name == "a.nrrd":
        assert json.loads(image.GetMetaData("ctcli_record")) == record
        assert nrrd.read(name)[1]["ctcli_units"] == "HU"
    if name == "a.mhd":  # older versions of MetaIO read no more
        assert max(map(len, Path(name).read_text().splitlines())) < 500


@pytest.mark.parametrize("name", ["LIST of 50%d é.mhd", "a b.MHD"])
def test_itk_finds_a_raw_file_of_any_name(name):
    for force in (False, True):
        write(name, force=force)
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(name, imageIO="MetaImageIO")), HU)


@pytest.mark.parametrize("window", [(-160, 1240), None])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("name", [*NEW, "a.tif", "a.nii.gz", "a.npy"])
def test_integers_scale_back_by_the_header_and_by_the_note(name, dtype, window, caplog):
    caplog.set_level("INFO", "ctcli")
    write(name, dtype=dtype, window=window)
    low, high = window or (HU.min(), HU.max())
    (note,) = caplog.messages
    assert (f"{100 * np.mean(low > HU):.3g}% of the values below" in note) == bool(window)
    slope, intercept = map(float, re.search(r"is (\S+) \* stored - (\S+)\.", note).groups())
    step, expected = (high - low) / np.iinfo(dtype).max, HU.clip(low, high)
    if name == "a.npy":
        stored = np.load(name)
    elif name == "a.nii.gz":
        stored = nibabel.load(name).dataobj.get_unscaled().T[:, ::-1]
        assert np.allclose(nibabel.load(name).get_fdata().T[:, ::-1], expected, 0, 0.51 * step)
    else:
        image, scale = read(name)
        stored = sitk.GetArrayFromImage(image)
        assert np.allclose(scale, (slope, -intercept))
    assert stored.dtype == ("uint16" if name == "a.mrc" else dtype)
    assert np.allclose(stored * slope - intercept, expected, 0, 0.51 * step)
    if name.endswith((".tif", ".gz")):
        volume = open_volume("out" if name == SLICES else name)
        assert np.allclose(list(volume), expected, 0, 0.51 * step)
    assert not list(Path().rglob(".*"))


def test_integers_that_make_no_sense_are_named():
    with pytest.warns(CtWarning, match="no effect, because DICOM"):
        write("a.dcm", dtype="uint8", window=(0, 1))
    assert np.allclose(list(open_volume("a.dcm")), HU, atol=0.5)
    with pytest.warns(CtWarning, match="nothing of the image is left"):
        write("a.tif", dtype="uint8", window=(5000, 6000))
    with pytest.raises(InputError, match="Give all pieces the same"):
        write(SLICES, range(2), dtype="uint8")
    images.write("flat.npy", layout(dtype="uint8"), iter(0 * HU))
    assert not np.load("flat.npy").any()


def test_pieces_join_in_one_folder():
    write(SLICES, range(2, 4))
    asked = (None, "2:4", "2:", "0:2", "1:3", "7:9")
    assert [all(images.parts_present(SLICES, part)) for part in asked] == [0, 1, 1, 0, 0, 0]
    before = contents()
    with pytest.raises(InputError, match=r"00002\.tif: it exists already"):
        write(SLICES, range(3))
    assert contents() == before
    write(SLICES, range(2))
    assert all(images.parts_present(SLICES))
    assert sorted(os.listdir("out")) == [f"0000{n}.tif" for n in range(4)]
    assert np.array_equal(list(open_volume("out")), HU)
    assert provenance.record_in(Path("out")) == RECORD
    with tifffile.TiffFile("out/00003.tif") as file:
        assert file.imagej_metadata["zorigin"] == -46 / 2


def test_a_shorter_volume_leaves_no_slice_of_the_longer_one():
    write(SLICES)
    tifffile.imwrite("out/00009.tif", HU[0])
    for force in (False, True):
        try:
            write(SLICES, range(2), force, whole_count=2)
        except InputError:
            assert len(os.listdir("out")) == 5
    assert sorted(os.listdir("out")) == ["00000.tif", "00001.tif", "00009.tif"]


@pytest.mark.parametrize("name", ["{slice}.nii", "{slice}/a.tif", "{slice}{slice}.tif", "{slice}/"])
def test_slice_stands_once_in_the_name_of_a_tiff(name):
    with pytest.raises(InputError, match="stands once"):
        images.Destination(name)


SEVERAL = [
    *(("a.mhd", "a.mhd"), ("a.mhd", "a.raw"), ("a.vgi", "a.vgi"), ("a.vgi", "a.vol")),
    (SLICES, "out/00002.tif"),
]


@pytest.mark.parametrize(("name", "file"), SEVERAL)
def test_several_files_replace_only_their_own(name, file):
    write(name)
    write(name, force=True, dtype="uint8")
    with inputs.recording(), pytest.raises(InputError, match="this is the input"):  # noqa: PT012
        inputs.add(Path(file))
        write(name, force=True)
    tifffile.imwrite(file, HU[0])
    before = contents()
    with pytest.raises(InputError, match="nothing shows that ctcli wrote it"):
        write(name, force=True)
    assert contents() == before
    Path(file).unlink()
    assert not all(images.parts_present(name))


@pytest.mark.parametrize(("name", "file"), SEVERAL)
def test_files_whose_name_is_taken_meanwhile_are_kept_together(name, file):
    def slices():
        Path(file).write_text("mine")
        yield from HU

    with pytest.raises(RuntimeError, match="The result is in") as error:
        images.write(name, layout(), slices(), force=True)
    kept = Path(str(error.value).split()[-1][:-1])
    assert Path(file).read_text() == "mine"
    assert Path(file).name in os.listdir(kept)
    assert {Path(other).parent for other in contents() if other != file} == {kept}


@pytest.mark.parametrize("name", NEW)
def test_a_failure_leaves_the_earlier_output_as_it_was(name):
    def slices():
        yield HU[0]
        raise KeyboardInterrupt

    write(name)
    before, usual = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(KeyboardInterrupt):
        images.write(name, layout(), slices(), force=True)
    large = np.ones((4, 300, 300), np.float32)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, usual[1]))
    try:
        with pytest.raises(WriteError, match="File too large"):
            images.write(name, replace(layout(), shape=large.shape), large, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents() == before


@pytest.mark.parametrize("name", NEW[:-1])
def test_a_damaged_header_has_a_record_or_none(name):
    write(name)
    sound, random = Path(name).read_bytes(), np.random.default_rng(2)
    for _ in range(40):
        damaged = np.frombuffer(sound, np.uint8).copy()
        damaged[random.integers(len(sound), size=3)] = random.integers(256, size=3)
        Path(name).write_bytes(damaged[: random.choice([len(sound), random.integers(len(sound))])])
        assert isinstance(provenance.record_in(Path(name)), dict | None)


def test_the_staging_folder_has_the_usual_permissions():
    """Files that are made in a private folder stay private on Windows."""
    Path("usual").mkdir()

    def slices():
        (stage,) = Path().glob(".ctcli-*.partial")
        assert stat.S_IMODE(stage.stat().st_mode) == stat.S_IMODE(Path("usual").stat().st_mode)
        yield from HU

    images.write("a.npy", layout(), slices())


def test_a_batch_writes_each_format_and_a_run_repeats_from_it(ctcli, scan):
    ctcli("reconstruct scan.npy first.npy --model fbp --take-views 16")
    for name in ("{name}.nrrd", "{name}.mhd", "{name}.mrc", "{name}.h5", "{name}/{slice:03d}.tif"):
        ctcli("reconstruct scan.npy", name, "--model fbp --take-views 16")
        made = name.replace("{name}", "scan")
        assert all(images.parts_present(made))
        ctcli("reconstruct scan.npy again.npy --force --settings", made)
        assert np.array_equal(np.load("again.npy"), np.load("first.npy"))
    assert ctcli("info scan --json").json()[0]["record"]["verdict"]
    assert sorted(os.listdir("scan")) == ["000.tif", "001.tif", "002.tif"]


def test_a_result_that_is_saved_as_integers_records_them(ctcli, scan):
    package.solve("scan.npy", "fbp").save("a.tif", dtype=np.uint8, window="bone")
    ctcli("reconstruct scan.npy b.tif --settings a.tif")
    assert tifffile.imread("b.tif").dtype == np.uint8
    assert np.array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))


def test_the_pieces_of_a_stack_are_numbered_in_the_whole(ctcli, scan):
    ctcli("reconstruct scan.npy whole.vgi --model fbp")
    for part in ("2:3", "0:2"):
        assert not all(images.parts_present(SLICES, part))
        ctcli("reconstruct scan.npy", SLICES, "--model fbp --slices", part)
    whole = np.fromfile("whole.vol", "<f4").reshape(scan.shape)
    assert np.allclose(list(open_volume("out")), whole, atol=0.01)
    assert ctcli("info whole.vgi --json").json()[0]["record"]["model"] == "fbp"


@pytest.mark.parametrize(("output", "part"), [(SLICES, "out/00001.tif"), ("x.mhd", "x.raw")])
def test_an_output_of_several_files_is_skipped_only_when_it_is_whole(ctcli, scan, output, part):
    command = "reconstruct scan.npy", output, "--model fbp --jsonl --skip-existing --force"
    first, second = (json.loads(ctcli(*command).out) for _ in range(2))
    assert (second["status"], second["verdict"]) == ("skipped", first["verdict"])
    Path(part).unlink()
    assert json.loads(ctcli(*command).out)["status"] == "done"


def test_pieces_must_agree_and_the_poorest_verdict_is_their_folders(ctcli, scan):
    shifted = np.load("scan.npy")
    shifted[2:] = np.roll(shifted[2:], 6, axis=-1)
    np.save("scan.npy", shifted)
    command = "reconstruct scan.npy", SLICES, "--model fbp"
    assert ctcli(*command, "--slices 0:2 --json").json()[0]["verdict"] != "bad"
    assert "another size or unit" in ctcli.refuses(*command, "--slices 2:3 --units mu")
    ctcli(*command, "--slices 2:3")
    assert ctcli("info out --json").json()[0]["record"]["verdict"] == "bad"


def test_quiet_keeps_the_scale_of_an_array_that_has_no_header(ctcli, scan):
    flags = "--model fbp --dtype uint8 --quiet"
    assert "* stored" in ctcli("reconstruct scan.npy x.npy", flags).err
    assert "* stored" not in ctcli("reconstruct scan.npy x.tif", flags).err


def test_neither_an_empty_file_nor_the_input_is_a_finished_output(ctcli, scan):
    Path("empty.nrrd").touch()
    assert "--force" in ctcli.refuses("reconstruct scan.npy empty.nrrd --skip-existing")
    assert "input" in ctcli.refuses("reconstruct scan.npy scan.npy --skip-existing --force")
