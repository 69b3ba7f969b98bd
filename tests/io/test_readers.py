"""The general formats, as scans and as images. Other libraries write the files."""

import bz2
import gzip
import pickle
import random
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
from PIL import Image, PngImagePlugin
from scipy.spatial.transform import Rotation

from ctcli.base import inputs, limits
from ctcli.base.errors import CtWarning, InputError, reading
from ctcli.flags.frames import RawFrames
from ctcli.inspection import describe
from ctcli.io.measurement import Choice, Stack
from ctcli.io.scans import could_be_scan, open_frames, open_measurement, open_stack
from ctcli.io.volumes import open_all_stored, open_stored, open_volume
from tests.support import says

pytestmark = pytest.mark.filterwarnings("error")

SCAN = np.random.default_rng(0).integers(300, 60_000, (12, 5, 7)).astype(np.uint16)
RAW = RawFrames.of("uint16:5x7")


def values(stack):
    return np.stack(list(stack))


def check(stack, expected=SCAN):
    np.testing.assert_array_equal(values(stack), expected)
    np.testing.assert_array_equal(values(stack.transposed()), expected.transpose(1, 0, 2))


def itk(path, array=SCAN, compress=False, spacing=(0.2, 0.2, 1)):
    image = SimpleITK.GetImageFromArray(array)
    image.SetSpacing(spacing)
    SimpleITK.WriteImage(image, str(path), compress)


def rgb(path, frame):
    path.write_bytes(imagecodecs.png_encode(np.dstack([frame] * 3)))


FRAMES = {
    "view{}.png": lambda path, frame: Image.fromarray(frame).save(path),
    "rgb {}.PNG": rgb,
    "view_{}.npy": np.save,
    "view_{}.mha": itk,
    "view_{}.raw": lambda path, frame: frame.tofile(path),
    "scan7.{}": lambda path, frame: path.write_bytes(b"header!" + frame.tobytes()),
    "{}": lambda path, frame: frame.tofile(path),
}


def folder_of(folder, name, scan=SCAN):
    folder.mkdir(exist_ok=True)
    for view, frame in enumerate(scan):
        FRAMES[name](folder / name.format(view), frame)
    return folder


@pytest.mark.parametrize("name", FRAMES)
def test_a_folder_has_a_view_a_file_whatever_lies_beside_them(tmp_path, name):
    folder = folder_of(tmp_path / "scan", name)
    for note in ("README", "notes.txt", ".DS_Store", "._" + name.format(1), "settings.json"):
        (folder / note).write_text("note " * 50)
    np.save(folder / "angles.npy", np.arange(12))
    FRAMES[name](flat := folder / f"beam{Path(name.format(0)).suffix}", SCAN[3])
    raw = None if name.lower().endswith(("png", "npy", "mha")) else RAW
    found = open_measurement(str(folder), True, Choice(raw=raw, fields=(flat,)))
    assert found.projections
    assert could_be_scan(folder, raw)
    check(found.data)
    check(open_frames([flat], raw), SCAN[3:4])


def test_fields_are_known_by_their_names(tmp_path):
    folder_of(tmp_path, "view_{}.raw")
    SCAN[:2].tofile(tmp_path / "flat.raw")
    tifffile.imwrite(tmp_path / "dark.tif", SCAN[5])
    with says("by its name"):
        found = open_measurement(str(tmp_path), True, Choice(raw=RAW))
    check(found.data)
    check(found.flat, SCAN[:2])
    check(found.dark, SCAN[5:6])


def test_previews_do_not_hide_a_tiff_scan(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", SCAN)
    for name in ("a1.png", "a2.png", "flat.png"):
        Image.new("RGB", (3, 3), "red").save(tmp_path / name)
    found = open_measurement(str(tmp_path))
    check(found.data)
    assert not found.flat


def test_grey_is_read_from_any_png_and_colour_is_refused(tmp_path):
    grey, path = (SCAN[0] >> 8).astype(np.uint8), tmp_path / "a.png"
    for mode in ("L", "LA", "P", "RGB", "RGBA"):
        Image.fromarray(grey).convert(mode).save(path, icc_profile=b"broken")
        check(open_stack(path), grey[None])
    Image.new("RGB", (3, 3), "red").save(path)
    with pytest.raises(InputError, match="colour"):
        open_stack(path).read(0)


def test_one_raw_file_ends_with_its_frames(tmp_path):
    (path := tmp_path / "scan.bin").write_bytes(b"odd" + SCAN.astype(">u2").tobytes())
    check(open_stack(path, RawFrames.of(">u2:5x7")))
    with pytest.raises(InputError, match=r"scan.bin: it has 843 bytes"):
        open_stack(path, RawFrames.of("uint16:50x70"))


def test_doubtful_raw_files_are_named(tmp_path):
    folder_of(tmp_path, "scan7.{}")
    with pytest.warns(CtWarning, match="room for 2 frames"):
        open_stack(tmp_path, RawFrames.of("uint8:5x7"))
    (tmp_path / "scan7.4").write_bytes(bytes(72))
    with pytest.warns(CtWarning, match=r"scan7.4: it has 72 bytes"):
        open_stack(tmp_path, RAW)


def test_a_folder_of_sinograms_or_previews_is_no_scan(tmp_path):
    texts = PngImagePlugin.PngInfo()
    texts.add_text("ctcli_record", "{}")
    for folder, name, save in (
        ("a", "sino_{}.npy", lambda path: np.save(path, SCAN[0])),
        ("b", "scan_{}.npy", lambda path: np.save(path, SCAN)),
        ("c", "scan_{}.png", lambda path: Image.fromarray(SCAN[0]).save(path, pnginfo=texts)),
    ):
        (tmp_path / folder).mkdir()
        for number in range(9):
            save(tmp_path / folder / name.format(number))
        assert not could_be_scan(tmp_path / folder)
        with pytest.raises(InputError, match=r"put \{name}"):
            open_measurement(str(tmp_path / folder))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"])
def test_a_scan_from_itk_has_its_pitch_and_open_axes(tmp_path, ending, compress):
    itk(path := tmp_path / f"scan{ending}", compress=compress)
    with inputs.continuing():
        found = open_measurement(str(path))
        assert all(map(inputs.contains, tmp_path.iterdir()))
    check(found.data)
    assert (found.stated, found.projections) == ({"detector_spacing": 0.2}, False)
    itk(path, spacing=(1, 1, 1))
    assert open_measurement(str(path)).stated == {}


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("dtype", [">u2", "<f8"])
def test_every_encoding_of_pynrrd_is_read(tmp_path, encoding, dtype):
    header = {"encoding": encoding, "spacings": [50, 50, np.nan], "units": ["um", "um", ""]}
    nrrd.write(str(path := tmp_path / "a.nrrd"), SCAN.astype(dtype), header, index_order="C")
    check(open_stack(path))
    assert open_stored(path).pixel_size == (0.05, 0.05)


NHDR = "NRRD0004\ntype: unsigned short\ndimension: 3\nsizes: 7 5 12\nendian: little\n"
MHD = "NDims = 3\nDimSize = 7 5 12\nElementType = MET_USHORT\n"
LISTED = "".join(f"s{n:02}.bin\n" for n in range(12))
WRITTEN_BY_HAND = [
    ("a.nhdr", NHDR + "encoding: raw\nbyte skip: -1\ndata file: all of it.bin\n"),
    ("a.nhdr", NHDR + "encoding: raw\nline skip: 1\nbyteskip: 2\ndatafile: ./all of it.bin"),
    ("a.nhdr", NHDR + "encoding: gz\nbyte skip: 5\ndata file: two.gz\n"),
    ("a.nhdr", NHDR + "encoding: raw\ndata file: LIST\n" + LISTED),
    ("a.nhdr", NHDR + "encoding: bz2\ndata file: s%d.bz2 0 11 1\n"),
    ("a.mhd", MHD + "HeaderSize = -1\nElementDataFile = C:\\scans\\all of it.bin\n"),
    ("a.mhd", MHD + "HeaderSize = 5\nElementDataFile = all of it.bin\n"),
    ("a.mhd", MHD + "ElementDataFile = LIST 2D\n" + LISTED),
    ("a.mhd", MHD + "ElementDataFile = s%02d.bin 0 11 1\n"),
    (
        "a.mha",
        MHD + "BinaryData = False\nElementDataFile = LOCAL\n" + " ".join(map(str, SCAN.flat)),
    ),
]


@pytest.mark.parametrize(("name", "header"), WRITTEN_BY_HAND, ids=range(len(WRITTEN_BY_HAND)))
def test_headers_that_are_written_by_hand_are_read(tmp_path, name, header):
    (tmp_path / "all of it.bin").write_bytes(data := b"ab\ncd" + SCAN.tobytes())
    (tmp_path / "two.gz").write_bytes(gzip.compress(data[:99]) + gzip.compress(data[99:]))
    for number, frame in enumerate(SCAN):
        frame.tofile(tmp_path / f"s{number:02}.bin")
        (tmp_path / f"s{number}.bz2").write_bytes(bz2.compress(frame.tobytes()))
    (tmp_path / name).write_text(header, newline="\r\n")
    check(open_stack(tmp_path / name))


def test_a_missing_data_file_is_named(tmp_path):
    (path := tmp_path / "a.mhd").write_text(MHD + "ElementDataFile = gone.raw\n")
    with pytest.raises(InputError, match=r"gone.raw, which is missing"):
        open_stack(path)


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".h5"])
@pytest.mark.parametrize("seed", range(12))
def test_every_voxel_lies_where_itk_puts_it(tmp_path, ending, seed):
    image = SimpleITK.GetImageFromArray(SCAN[: 1 if seed == 11 else None])
    direction = Rotation.random(None, seed).as_matrix() * [1, 1, (-1) ** seed]
    image.SetSpacing((0.5, 0.7, 2))
    image.SetOrigin((10, -20, 30))
    image.SetDirection(direction.ravel())
    if (path := tmp_path / f"a{ending}").suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["image"] = SimpleITK.GetArrayFromImage(image)
            file["image"].attrs.update(element_size_um=(2000, 700, 500), origin_mm=(10, -20, 30))
            file["image"].attrs["direction"] = image.GetDirection()
    else:
        SimpleITK.WriteImage(image, str(path))
    volume = open_stored(path)
    place, slices = volume.placement, values(volume)
    assert (np.diff(np.array(place.positions) @ place.normal) > 0).all()
    assert seed == 11 or place.axes[0, 0] > 0 < place.axes[1, 1]
    for index in np.ndindex(volume.shape):
        point = (
            place.positions[index[0]] + np.multiply(index[1:], volume.pixel_size)[::-1] @ place.axes
        )
        found = image.TransformPhysicalPointToContinuousIndex(point.tolist())
        assert np.allclose(found, np.round(found), atol=1e-4)
        assert image[tuple(round(n) for n in found)] == slices[index]


def test_a_nrrd_in_ras_lies_where_itk_puts_it(tmp_path):
    header = {"space": "right-anterior-superior", "space origin": [1, 2, 3]}
    header["space directions"] = np.diag([-0.5, -0.5, 2])
    nrrd.write(path := str(tmp_path / "a.nrrd"), SCAN, header, index_order="C")
    assert open_stored(path).placement.positions[0] == SimpleITK.ReadImage(path).GetOrigin()
    np.testing.assert_array_equal(values(open_stored(path)), SCAN)


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mrc", ".h5"])
def test_labelled_integers_are_scaled_back_and_are_no_scan(tmp_path, ending):
    path, notes = tmp_path / f"a{ending}", {"units": "1/mm", "slope": 0.5, "intercept": -3}
    keys = {f"ctcli_{k}": v for k, v in (notes | {"record": "a=b: " * 500_000}).items()}
    if ending == ".nrrd":
        nrrd.write(str(path), SCAN, keys, index_order="C")
    elif ending == ".mha":
        text = MHD + "".join(f"{key} = {value}\n" for key, value in keys.items())
        path.write_bytes(f"{text}ElementDataFile = LOCAL\n".encode() + SCAN.tobytes())
    elif ending == ".mrc":
        with mrcfile.new(path, SCAN) as file:
            file.add_label("units=1/mm")
            file.add_label("slope=0.5 intercept=-3")
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("image", data=SCAN).attrs.update(notes)
    np.testing.assert_array_equal(values(open_stored(path)), SCAN * 0.5 - 3)
    assert [(row["kind"], row["units"]) for row in describe(str(path))] == [("images", "mu")]
    assert not could_be_scan(path)
    with pytest.raises(InputError, match="ctcli simulate"):
        open_measurement(str(path))


def test_unlabelled_images_in_hu_are_no_scan(tmp_path):
    itk(path := tmp_path / "a.nii", np.pad(np.zeros((3, 4, 4), np.int16), 2, constant_values=-1024))
    with pytest.raises(InputError, match="ctcli simulate"):
        open_measurement(str(path))


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "i1", ">f4", "f2"])
def test_a_tilt_series_has_the_angles_beside_it(tmp_path, dtype):
    scan = (SCAN // 300 - 100.0 * ("u" not in dtype)).astype(dtype)
    mrcfile.write(path := tmp_path / "a.st", scan, voxel_size=20)
    np.savetxt(tmp_path / "a.rawtlt", np.arange(12))
    np.savetxt(tmp_path / "a.tlt", np.arange(12) / 4)
    found = open_measurement(str(path))
    check(found.data, scan)
    assert found.projections
    assert found.stated == {"detector_spacing": 2e-6, "angles": [n / 4 for n in range(12)]}
    assert describe(str(path))[0]["views"] == 12
    (tmp_path / "a.rawtlt").unlink()
    np.savetxt(tmp_path / "a.tlt", np.arange(11))
    with pytest.raises(InputError, match=r"a.tlt: it lists 11 angles"):
        open_measurement(str(path))


def test_a_real_tilt_series_with_an_old_fei_header_is_read(data, tmp_path):
    path = data / "measured/tilt-series/HAADF.mrc"
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True) as file:
        check(open_stack(path), file.data)
    (tmp_path / "alone.mrc").write_bytes(path.read_bytes())
    for source in (path, tmp_path / "alone.mrc"):
        found = open_measurement(str(source))
        np.testing.assert_array_equal(found.data.read(9), open_stack(path).read(9) + 32768.0)
        assert found.stated == {"detector_spacing": 3.36e-6, "angles": list(range(-76, 77, 2))}


def test_images_are_found_in_hdf5_and_in_folders_of_png(tmp_path):
    folder_of(tmp_path / "slices", "view{}.png")
    np.testing.assert_array_equal(values(open_stored(tmp_path / "slices")), SCAN)
    assert [volume.shape for volume in open_all_stored(tmp_path)] == [SCAN.shape]
    assert describe(str(tmp_path / "slices"))[0]["shape"] == "12 x 5 x 7"
    with h5py.File(tmp_path / "a.hdf5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as scan:
        file["data"], file["mask"], scan["sinogram"] = SCAN[:2], SCAN[:3], SCAN
    assert [volume.shape for volume in open_all_stored(tmp_path)] == [(2, 5, 7)]
    assert len(open_stored(tmp_path / "a.hdf5", "mask")) == 3
    truth = (tmp_path / "a.hdf5").rename(tmp_path / "ground_truth.hdf5")
    assert describe(str(truth))[0]["kind"] == "images"
    with pytest.raises(InputError, match="ctcli reconstruct"):
        open_stored(tmp_path / "b.h5")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the pickle was opened",)


@pytest.mark.parametrize("name", ["a.pkl", "a.pickle", "a.pt", "a.dat", "a.npy", "objects.npy"])
@pytest.mark.parametrize("command", [open_measurement, open_stored, open_all_stored, describe])
def test_a_pickle_is_never_opened(tmp_path, name, command):
    (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "objects.npy", np.array([Trap()]))
    with pytest.raises(InputError, match=rf"{name}: .*never opens.*numpy.save"):
        command(str(tmp_path / name))


@pytest.mark.parametrize("command", [open_measurement, open_stored, describe])
def test_an_unknown_file_is_told_the_formats(tmp_path, command):
    (path := tmp_path / "scan.xyz").write_bytes(b"something else" * 50)
    with pytest.raises(InputError, match=r"scan.xyz: ctcli does not know.*\.nrrd") as caught:
        command(str(path))
    assert "simulate" not in str(caught.value)


@pytest.mark.parametrize("buffer", [200, 4000, 2**20])
def test_rows_are_right_in_any_order_and_with_any_buffer(tmp_path, monkeypatch, buffer):
    monkeypatch.setattr(limits, "BUFFER_BYTES", buffer)
    scan = np.arange(3 * 40 * 4, dtype=np.uint16).reshape(3, 40, 4)
    np.save(tmp_path / "c.npy", scan)
    np.save(tmp_path / "f.npy", np.asfortranarray(scan))
    tifffile.imwrite(tmp_path / "a.tif", scan, photometric="minisblack", byteorder=">")
    mixed = Stack(scan.shape, lambda n: scan[n] + 0.5 if n == 2 else scan[n])
    for stack in (*map(open_stack, tmp_path.iterdir()), mixed):
        expected, rows = scan + (stack is mixed) * np.c_[[0, 0, 0.5]][..., None], stack.transposed()
        rows.expect(range(5, 9))
        for row in (6, 5, *range(40), 39, 3, 4, 20):
            np.testing.assert_array_equal(rows.read(row), expected[:, row])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_an_array_larger_than_a_cap_on_memory_is_read(tmp_path):
    np.lib.format.open_memmap(path := tmp_path / "a.npy", "w+", "f4", (1024, 1024, 1024))  # sparse
    script = f"""
import pathlib, psutil, resource
from ctcli.io.scans import open_stack
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28,) * 2)
stack = open_stack(pathlib.Path({str(path)!r}))
assert not stack.read(1023).any() and not stack.transposed().read(5).any()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    with pytest.raises(MemoryError, match=r"a.nii: .*ulimit -v"), reading("a.nii", "NIfTI"):
        raise OSError(12, "Cannot allocate memory")


def sample(path):
    if path.suffix == ".png":
        rgb(path, SCAN[0])
    elif path.suffix == ".mrc":
        mrcfile.write(path, SCAN, voxel_size=3)
    elif path.suffix == ".nii":
        nibabel.Nifti1Image(SCAN, np.eye(4)).to_filename(path)
    else:
        itk(path, compress=path.stem == "packed")
    return path.read_bytes()


@pytest.mark.parametrize(
    "name", ["a.png", "a.mrc", "a.nii", "a.nrrd", "packed.nrrd", "a.mha", "packed.mha", "a.mhd"]
)
def test_a_mangled_file_gives_values_or_a_message_in_little_memory(tmp_path, name):
    rng, original = random.Random(name), sample(path := tmp_path / name)
    words = [
        b"99999",
        b"8000",
        b"-1",
        b"0",
        b"nan",
        b"1e308",
        b"\xff\xff\xff\x7f",
        b"\n",
        b" ",
        b"",
    ]
    open_stack(path)
    tracemalloc.start()
    for _ in range(200):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at, word = rng.randrange(min(len(data), 400)), rng.choice([*words, rng.randbytes(1)])
            data[at : at + rng.choice([1, len(word)])] = word
        path.write_bytes(data[: rng.choice([None, None, None, rng.randrange(len(data))])])
        for read in (lambda: values(open_stack(path)), lambda: open_stored(path).source(0))[
            : 2 - (name == "a.nii")
        ]:
            try:
                read()
            except InputError as error:
                if str(tmp_path) not in str(error):
                    raise
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("sizes", ["8000 8000 9000", "99999 99999 1", "7 5 999999999"])
@pytest.mark.parametrize("encoding", ["raw", "gzip"])
def test_an_oversized_header_is_refused(tmp_path, sizes, encoding):
    text = NHDR.replace("7 5 12", sizes) + f"encoding: {encoding}\n\n"
    (path := tmp_path / "a.nrrd").write_bytes(text.encode() + gzip.compress(bytes(999)))
    with pytest.raises(InputError, match=r"limit|claims"):
        open_stack(path)


@pytest.mark.parametrize("wrong", ["<u2:40x56", ">u2:56x40", "<u2:56x40"])
def test_a_wrong_byte_order_or_shape_of_raw_frames_gets_the_right_one(tmp_path, wrong):
    rows, columns = np.indices((40, 56))
    counts = 3e4 * np.exp(-np.sqrt((300 - (rows - 20) ** 2 - (columns - 25) ** 2).clip(0)) / 20)
    frames = np.random.default_rng(0).poisson(counts, (3, 40, 56))
    frames.astype(">u2").tofile(path := tmp_path / "scan.raw")
    check(open_stack(path, RawFrames.of(">u2:40x56")), frames)
    with pytest.warns(CtWarning, match="'>u2:40x56'"):
        open_stack(path, RawFrames.of(wrong))


def test_pictures_of_hu_with_an_offset_are_read_as_hu(tmp_path):
    folder_of(tmp_path, "view{}.png")
    assert np.array_equal(values(open_volume(tmp_path, unit="hu+1024")), SCAN - 1024.0)
