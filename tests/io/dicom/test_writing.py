from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid

from ctcli.io import images
from ctcli.io.volumes import open_stored, open_volume
from tests.io import builders
from tests.support import tool


def files(output):
    return sorted(Path(output).iterdir()) if output.endswith("/") else [Path(output)]


@pytest.mark.parametrize(
    ("heights", "output", "kind"),
    [
        ([3], "one.dcm", uid.CTImageStorage),
        ([0, 1, 5], "many.DCM", uid.EnhancedCTImageStorage),
        ([0, 1, 5], "many/", uid.CTImageStorage),
    ],
)
@pytest.mark.parametrize("flags", ["", "--like scan", "--units mu"])
def test_output_is_valid_derived_and_reads_back_in_place(ctcli, heights, output, kind, flags):
    builders.series(
        "scan", heights, ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28], PixelSpacing=[3, 4]
    )
    ctcli("simulate scan s.npy")
    ctcli("reconstruct s.npy", output, "--model fbp", flags)
    ctcli("reconstruct s.npy exact.npy --model fbp", flags * ("mu" in flags))
    if kind == uid.EnhancedCTImageStorage and "mu" in flags:
        kind = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    written, source = open_stored(output), open_volume("scan")
    assert np.abs(np.stack(list(written)) - np.load("exact.npy")).max() <= (
        1e-6 if "mu" in flags else 0.5
    )
    assert np.allclose(written.placement.positions, source.placement.positions)
    assert (written.pixel_size, written.placement.orientation) == (
        source.pixel_size,
        source.placement.orientation,
    )
    datasets = [pydicom.dcmread(file) for file in files(output)]
    assert len({dataset.SOPInstanceUID for dataset in datasets}) == len(datasets)
    for file, dataset in zip(files(output), datasets, strict=True):
        assert (dataset.SOPClassUID, dataset.ImageType[0]) == (kind, "DERIVED")
        assert "fbp" in dataset.SeriesDescription
        assert dataset.SeriesInstanceUID != builders.SERIES
        filed = (dataset.StudyInstanceUID, dataset.FrameOfReferenceUID, dataset.PatientID) == (
            builders.STUDY,
            builders.FRAME,
            "secret-id",
        )
        assert filed == ("like" in flags)
        report = tool("dciodvfy", file)
        assert "Image" in report
        assert "Error" not in report, report


def test_values_past_16_bits_keep_their_size(ctcli):
    np.save("metal.npy", np.stack([builders.marked(0), builders.marked(1000)]) * 60.0 + 59000)
    ctcli("simulate metal.npy s.npy")
    ctcli("reconstruct s.npy a.dcm --model fbp")
    ctcli("reconstruct s.npy a.npy --model fbp")
    assert np.load("a.npy").max() > 1e5
    assert np.abs(np.stack(list(open_volume("a.dcm"))) - np.load("a.npy")).max() < 4


@pytest.mark.parametrize(
    ("charset", "name"),
    [
        ("ISO_IR 100", "Müller^Jörg"),
        ("ISO_IR 144", "Иванов^Иван"),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=山田^太郎=やまだ^たろう"),
        ("GB18030", "Wang^XiaoDong=王^小东"),
    ],
)
def test_patient_names_survive_like(ctcli, charset, name):
    builders.series("scan", [0], SpecificCharacterSet=charset, PatientName=name)
    ctcli("simulate scan s.npy --views 8")
    ctcli("reconstruct s.npy out.dcm --model fbp --like scan")
    assert str(pydicom.dcmread("out.dcm").PatientName) == name


def test_like_asks_for_dicom(ctcli, scan):
    command = "reconstruct scan.npy out/ --model fbp --like images.npy"
    assert "Name a DICOM series" in ctcli.refuses(command)


def test_like_places_a_sinogram_that_has_no_positions(ctcli):
    builders.series("scan", [2, 9])
    ctcli("simulate scan s.npy --views 8")
    Path("s.json").unlink()
    ctcli("reconstruct s.npy out/ --model fbp --like scan --size 32 --pixel-size 4")
    assert np.allclose(open_volume("out").placement.positions, [[-60, -56, 2], [-60, -56, 9]])


def test_a_smaller_grid_keeps_its_centre(ctcli):
    builders.series("scan", [0])
    ctcli("simulate scan s.npy --views 8 --size 16")
    ctcli("reconstruct s.npy out.dcm --model fbp --size 8")
    written = open_volume("out.dcm")
    assert (written.shape, written.pixel_size, written.placement.positions) == (
        (1, 6, 8),
        (16, 16),
        ((-54, -34, 0),),
    )


def test_the_json_identifies_nobody(ctcli):
    builders.series("Test Patient", [0])
    ctcli("simulate", Path("Test Patient"), "s.npy --views 8")
    assert not any(
        word in Path("s.json").read_text() for word in ("Test", "Patient", "secret", "1.2.826")
    )


@pytest.mark.parametrize("output", ["out/", "out.dcm"])
def test_like_keeps_what_marks_an_animal_and_a_lossy_or_anonymised_source(ctcli, output):
    marks = {
        "PatientSpeciesDescription": "Mus musculus",
        "AnatomicalOrientationType": "QUADRUPED",
        "PatientIdentityRemoved": "YES",
        "DeidentificationMethod": "by hand",
        "LossyImageCompression": "01",
    }
    builders.series("scan", [0, 1], **marks)
    ctcli("simulate scan s.npy --views 8")
    ctcli("reconstruct s.npy", output, "--model fbp --like scan")
    written = pydicom.dcmread(files(output)[0])
    assert {keyword: written.get(keyword) for keyword in marks} == marks
    assert "Error" not in (report := tool("dciodvfy", files(output)[0])), report


@pytest.mark.parametrize(
    ("peaks", "unit"), [((900, 49000, 40), "hu"), ((900, 32767, 40), "hu"), ((0, 0.5, 0.02), "mu")]
)
def test_a_series_has_one_slope(tmp_path, peaks, unit):
    slices = np.multiply.outer(peaks, np.linspace(-0.02, 1, 48).reshape(6, 8)).astype(np.float32)
    images.write(f"{tmp_path}/out/", builders.layout(slices.shape, units=unit), iter(slices))
    datasets = [pydicom.dcmread(file) for file in files(f"{tmp_path}/out/")]
    ((slope, intercept),) = {(float(d.RescaleSlope), float(d.RescaleIntercept)) for d in datasets}
    assert (slope == 1) == (max(peaks) == 32767)
    values = np.stack([dataset.pixel_array for dataset in datasets]) * slope + intercept
    assert np.abs(values - slices).max() <= 0.51 * slope < max(peaks) / 6e4
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
