import os
import shutil
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom import uid
from pydicom.encaps import encapsulate

from ctcli.base.errors import CtWarning
from ctcli.io.dicom.frames import read_header
from ctcli.io.dicom.pixels import Pixels
from ctcli.io.volumes import open_volume, open_volumes
from tests.io import builders
from tests.io.builders import ct_slice, item, marked, marks, save, series

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
pytestmark = pytest.mark.usefixtures("ctcli")


def test_slices_are_sorted_along_the_normal_and_spaced_by_their_positions():
    series("up", [5, 15, 0, 10])
    series("down", [5, 15, 0, 10], ImageOrientationPatient=[-1, 0, 0, 0, 1, 0])
    assert marks(open_volume("up")) == [0, 50, 100, 150] == marks(open_volume("down"))[::-1]
    assert [z for *_, z in open_volume("up").placement.positions] == [0, 5, 10, 15]


@pytest.mark.parametrize("numbered", [True, False])
def test_phases_at_the_same_positions_are_split_and_none_is_dropped(numbered):
    for phase in (0, 1):
        for z in (0, 1, 2):
            save(
                f"scan/{z}-{1 - phase}",
                ct_slice(
                    z,
                    marked(100 * phase + z),
                    InstanceNumber=3 * phase + z + 1,
                    AcquisitionNumber=phase * numbered,
                ),
            )
    assert [marks(volume) for volume in open_volumes("scan")] == [[0, 1, 2], [100, 101, 102]]


def test_a_step_and_shoot_scan_stays_whole():
    for z in range(4):
        save(f"scan/{z}", ct_slice(z, marked(z), AcquisitionNumber=9 - z // 2))
    assert marks(open_volume("scan")) == [0, 1, 2, 3]


def test_enhanced_frames_are_read_one_by_one_in_any_order():
    heights, dataset = (
        [4, 0, 2],
        ct_slice(0, np.stack([marked(10)] * 3), SOPClassUID=uid.EnhancedCTImageStorage),
    )
    del (
        dataset.ImagePositionPatient,
        dataset.PixelSpacing,
        dataset.RescaleSlope,
        dataset.RescaleIntercept,
    )
    dataset.SharedFunctionalGroupsSequence = [
        item(PixelMeasuresSequence=[item(PixelSpacing=[2, 3])])
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            PixelValueTransformationSequence=[item(RescaleSlope=z + 1, RescaleIntercept=z)],
        )
        for z in heights
    ]
    save("frames.dcm", dataset)
    assert (marks(open_volume("frames.dcm")), open_volume("frames.dcm").pixel_size) == (
        [10, 32, 54],
        (2, 3),
    )


def test_what_is_no_slice_is_skipped_with_one_line_that_counts_it():
    for z, name in enumerate(["a.IMA", "b", "deeper/1.2.3.4", "Röntgen scan.DCM"]):
        save(f"scan/{name}", ct_slice(z, marked(z)))
    save("scan/scout.dcm", ct_slice(9, marked(9), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]))
    save(
        "scan/dose.dcm",
        ct_slice(9, marked(9), SOPClassUID=uid.XRayRadiationDoseSRStorage, Modality="SR"),
    )
    shutil.copy(SAMPLES / "rtstruct.dcm", "scan")
    shutil.copy(SAMPLES / "dicomdirtests/DICOMDIR", "scan")
    shutil.copy("scan/b", "scan/b copy")
    for name in (".DS_Store", "._a.IMA", "notes.txt"):
        Path("scan", name).write_bytes(b"\0\5\x16\7 not dicom")
    with pytest.warns(CtWarning, match="skipped 8 files") as caught:
        assert marks(open_volume("scan")) == [0, 1, 2, 3]
    assert len(caught) == 1


def packed(encoding):
    """Write packed.dcm. ITK's encoders share no code with the decoders that ctcli uses."""
    dataset = ct_slice(0, marked(77))
    if encoding == "RLE":
        dataset.compress(uid.RLELossless, encoding_plugin="pydicom")
    elif encoding == "JPEG-LS":
        dataset.PixelData = encapsulate([imagecodecs.jpegls_encode(marked(77).view(np.uint16))])
        dataset.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    save("packed.dcm", dataset)
    if encoding in ("JPEG", "JPEG2000"):
        image = SimpleITK.GetImageFromArray(marked(77))
        for tag, value in {
            "0008|0060": "CT",
            "0028|1052": "0",
            "0028|1053": "1",
            "0028|1054": "HU",
        }.items():
            image.SetMetaData(tag, value)
        SimpleITK.WriteImage(image, "packed.dcm", useCompression=True, compressor=encoding)


@pytest.mark.parametrize("encoding", ["JPEG", "JPEG-LS", "JPEG2000", "RLE"])
def test_compressed_pixels_are_read_and_their_size_is_checked(ctcli, encoding):
    packed(encoding)
    assert pydicom.dcmread("packed.dcm").file_meta.TransferSyntaxUID.is_compressed
    assert np.array_equal(open_volume("packed.dcm").read(0), marked(77))
    dataset = pydicom.dcmread("packed.dcm")
    dataset.Rows = 60
    dataset.save_as("packed.dcm")
    assert "packed.dcm: not a readable DICOM" in ctcli.refuses("simulate packed.dcm")


@pytest.mark.parametrize("implicit", [True, False])
def test_a_file_with_no_preamble_is_read(implicit):
    dataset = ct_slice(0, marked(5))
    del dataset.file_meta
    dataset.save_as("bare", implicit_vr=implicit, little_endian=True)
    assert np.array_equal(open_volume("bare").read(0), marked(5))


def test_rescale_is_applied_per_slice_and_padding_is_air(ctcli):
    for z, (slope, intercept, padding) in enumerate(
        [(1, 0, -2000), (2, -1024, -1000), (0.5, -1000, 9000)]
    ):
        stored = ((marked(40) - intercept) / slope).astype(np.int16)
        stored[0], stored[:, 0] = padding, padding
        dataset = ct_slice(z, stored, RescaleSlope=slope, RescaleIntercept=intercept)
        dataset.add_new("PixelPaddingValue", "SS", padding)
        save(f"scan/{z}", dataset)
    np.save("plain.npy", marked(40))
    ctcli("simulate scan a.npy --views 8")
    ctcli("simulate plain.npy b.npy --views 8 --pixel-size 4")
    assert np.allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-5)


def test_several_series_get_a_table_and_can_be_chosen(ctcli):
    series("study/a", [0, 1], SeriesDescription="plain \x1b[31m[red]")
    series("study/b", [0, 1, 2], SeriesInstanceUID="1.2.3", SeriesDescription="venous")
    message = ctcli.refuses("simulate study")
    assert all(words in message for words in ("2 series", "--series", "venous", "[red]"))
    assert "\x1b" not in message
    assert len(open_volume("study", "2")) == len(open_volume("study", "1.2.3")) == 3
    assert ctcli("evaluate study --model fbp --json").json()[0]["slices"] == 5


def test_what_is_not_ct_is_refused_by_name(ctcli):
    assert "modality MR" in ctcli.refuses("simulate", SAMPLES / "MR_small.dcm")


@pytest.mark.parametrize("length", [0, 100, 140, 400, 700, -200])
def test_a_truncated_slice_in_a_folder_is_never_dropped(ctcli, length):
    series("scan", [0, 1, 2])
    Path("scan/1.dcm").write_bytes(Path("scan/1.dcm").read_bytes()[:length])
    assert "1.dcm" in ctcli.refuses("simulate scan")


@pytest.mark.parametrize("name", ["CT_small.dcm", "J2K_pixelrep_mismatch.dcm", "693_J2KI.dcm"])
def test_pydicoms_own_ct_samples_hold_tissue(name):
    image = open_volume(SAMPLES / name).read(0)
    assert image.min() < -800
    assert -100 < np.median(image[image > -500]) < 150


def test_an_archives_series_is_whole_and_ascending(data):
    volume = open_volume(data / "series")
    assert volume.shape == (41, 512, 512)
    assert (np.diff(np.array(volume.placement.positions)[:, 2]) > 0).all()


def test_a_study_with_no_extensions_has_its_two_series(data):
    with pytest.warns(CtWarning, match="skipped 2 files"):
        assert sorted(map(len, open_volumes(data / "formats/philips-study"))) == [3, 4]


@pytest.mark.parametrize(
    ("syntax", "codec", "options", "error"),
    [
        (uid.JPEGExtended12Bit, "jpeg8", {"level": 100, "bitspersample": 12}, 3),
        (uid.HTJ2KLossless, "htj2k", {"reversible": True}, 0),
    ],
)
def test_encodings_that_pydicom_lacks_are_read(ctcli, syntax, codec, options, error):
    stored = (builders.marked(300) + 1024).astype(np.uint16)
    dataset = builders.ct_slice(0, stored, RescaleIntercept=-1024)
    dataset.BitsStored, dataset.HighBit = 12, 11
    if not hasattr(imagecodecs, f"{codec}_encode"):
        pytest.skip(f"this imagecodecs cannot write {codec}")
    packed = getattr(imagecodecs, f"{codec}_encode")(stored, **options)
    dataset.PixelData, dataset.file_meta.TransferSyntaxUID = encapsulate([packed]), syntax
    builders.save("a.dcm", dataset)
    assert np.abs(open_volume("a.dcm").read(0) - builders.marked(300)).max() <= error
    dataset.file_meta.TransferSyntaxUID = uid.MPEG2MPML
    builders.save("a.dcm", dataset)
    message = ctcli.refuses("simulate a.dcm")
    assert "MPEG2" in message
    assert "damaged" not in message


def test_a_file_from_before_dicom_3_has_one_grey_sample_a_pixel(tmp_path):
    dataset = builders.ct_slice(0, builders.marked(70))
    del dataset.PhotometricInterpretation, dataset.SamplesPerPixel
    builders.save(tmp_path / "a.dcm", dataset)
    assert builders.marks(open_volume(tmp_path / "a.dcm")) == [70]


@pytest.mark.parametrize(
    "name",
    [
        "JPGExtended",
        "JPEG2000",
        "JPEGLSNearLossless_16",
        "MR_small_jpeg_ls_lossless",
        "MR_small_RLE",
        "MR_small_bigendian",
        "image_dfl",
    ],
)
def test_pydicoms_samples_are_decoded_as_itk_decodes_them(name):
    path = SAMPLES / f"{name}.dcm"
    expected = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))[0]
    found = Pixels.of(read_header(path), path).read(0)
    assert np.abs(found.astype(int) - expected).max() <= (name == "JPGExtended")


@pytest.mark.parametrize("gdcm", ["import dl; dl.RTLD_NOW", "raise ImportError"])
def test_gdcm_is_not_needed_and_a_folder_named_dl_does_no_harm(gdcm):
    """The first stand-in does what the real one does on import, and the second is its absence."""
    Path("dl").mkdir()
    Path("gdcm.py").write_text(gdcm)
    packed("JPEG")
    code = "from ctcli.io.volumes import open_volume as o; print(o('packed.dcm').read(0).max())"
    paths = os.pathsep.join([".", str(Path(__file__).parents[3])])
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": paths}, capture_output=True
    )
    assert (done.stdout.strip(), done.stderr) == (b"77.0", b"")
