from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from pydicom import FileMetaDataset, uid
from pydicom.encaps import encapsulate

from ctcli.base.errors import InputError
from ctcli.io import scanners
from tests.io.builders import item, save, series
from tests.io.sources.support import circle, counts, fuzz, opened, traced

pytestmark = pytest.mark.usefixtures("ctcli")
ANGLES = 150 + 10.0 * np.arange(6)
INTEGRALS = traced(circle(ANGLES))
COUNTS = counts(INTEGRALS)
KEYS = {"beam": "cone", "detector_spacing": 3, "source_to_center": 100, "source_to_detector": 200}


def xa(pixels=COUNTS, shown="MONOCHROME2", **attributes):
    defaults = {
        "SOPClassUID": uid.XRayAngiographicImageStorage,
        "SOPInstanceUID": "1.2.3.4",
        "SeriesInstanceUID": "1.2.3",
        "Modality": "XA",
        "DistanceSourceToDetector": 200,
        "DistanceSourceToPatient": 100,
        "ImagerPixelSpacing": [3, 3],
    }
    dataset = item(**defaults | attributes)
    dataset.file_meta = FileMetaDataset()
    dataset.set_pixel_data(pixels, shown, 12, generate_instance_uid=False)
    return dataset


@pytest.mark.parametrize(
    ("first", "increments"),
    [
        (150, 10),
        (150, [0, 10, 20, 30, 40, 50]),
        (0, [150, 160, 170, 180, -170, -160]),
        (150, [150, 160, 170, 180, 190, 200]),
        (150, [0, 10, 10, 10, 10, 10]),
    ],
)
def test_a_run_states_its_angles_in_several_ways(first, increments):
    save("run", xa(PositionerPrimaryAngle=first, PositionerPrimaryAngleIncrement=increments))
    found, frames, said = opened("run")
    assert (found.stated, found.counts, said) == (KEYS | {"angles": ANGLES.tolist()}, True, "")
    assert np.array_equal(frames, COUNTS)


def test_an_enhanced_run_in_jpeg_ls_is_read():
    dataset = xa(SOPClassUID=uid.EnhancedXAImageStorage)
    del (
        dataset.DistanceSourceToDetector,
        dataset.DistanceSourceToPatient,
        dataset.ImagerPixelSpacing,
    )
    distances = item(DistanceSourceToIsocenter=100, DistanceSourceToDetector=200)
    dataset.SharedFunctionalGroupsSequence = [
        item(
            XRayGeometrySequence=[distances],
            FramePixelDataPropertiesSequence=[item(ImagerPixelSpacing=[2, 3])],
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PositionerPositionSequence=[item(PositionerPrimaryAngle=angle)]) for angle in ANGLES
    ]
    dataset.PixelData = encapsulate([imagecodecs.jpegls_encode(frame) for frame in COUNTS])
    dataset.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    save("run.dcm", dataset)
    found, frames, _ = opened("run.dcm")
    assert found.stated == KEYS | {"row_spacing": 2, "angles": ANGLES.tolist()}
    assert np.array_equal(frames, COUNTS)


@pytest.mark.parametrize("order", ["InstanceNumber", "AcquisitionTime", "name"])
@pytest.mark.parametrize(
    ("kind", "modality"),
    [(uid.DigitalXRayImageStorageForProcessing, "DX"), (uid.SecondaryCaptureImageStorage, "OT")],
)
def test_a_folder_is_sorted_and_its_fields_are_no_views(order, kind, modality):
    same = {"SOPClassUID": kind, "Modality": modality, "PositionerPrimaryAngle": 0}
    for view, frame in enumerate(COUNTS):
        keys = {"InstanceNumber": view + 8, "AcquisitionTime": f"1200{view + 8:02}"}
        name = view + 8 if order == "name" else 20 - view
        save(
            f"scan/below/{name}", xa(frame, **same, **{k: v for k, v in keys.items() if k == order})
        )
    save("scan/flat.dcm", xa(COUNTS[0], **same))
    found, frames, said = opened("scan", (Path("scan/flat.dcm"),))
    assert (found.stated, said) == (KEYS, "")
    assert np.array_equal(frames, COUNTS)


@pytest.mark.parametrize(
    ("stored", "shown", "sign"),
    [
        (4095 - COUNTS, "MONOCHROME1", None),
        (COUNTS, "MONOCHROME1", None),
        (COUNTS, "MONOCHROME1", 1),
        (4095 - COUNTS, "MONOCHROME2", -1),
    ],
)
def test_negatives_become_counts(stored, shown, sign):
    save("run.dcm", xa(stored, shown, PixelIntensityRelationshipSign=sign))
    assert np.array_equal(opened("run.dcm")[1], COUNTS)


def test_logarithms_go_through_their_table_or_become_line_integrals():
    stored = np.round(3000 - 1000 * INTEGRALS).astype(np.uint16)
    save("run.dcm", dataset := xa(stored, PixelIntensityRelationship="LOG"))
    found, frames, said = opened("run.dcm")
    assert (found.counts, "proportional" in said) == (False, True)
    assert np.allclose(frames, 1000 * INTEGRALS, atol=0.6)
    table = item()
    table.add_new("LUTDescriptor", "US", [4096, 0, 16])
    table.add_new("LUTData", "OW", counts(3 - np.arange(4096) / 1000).astype("<u2").tobytes())
    dataset.ModalityLUTSequence = [table]
    save("run.dcm", dataset)
    found, frames, said = opened("run.dcm")
    assert (found.counts, said) == (True, "")
    assert np.allclose(frames, COUNTS, atol=3)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"DistanceSourceToPatient": None}, "states no source_to_center"),
        ({"PositionerPrimaryAngleIncrement": 9, "PositionerSecondaryAngle": 20}, "Angle=20"),
    ],
)
def test_a_geometry_file_settles_what_is_refused(attributes, words):
    save("run.dcm", xa(**attributes))
    with pytest.raises(InputError, match=words):
        opened("run.dcm")
    assert opened("run.dcm", has_geometry=True)[1].shape == COUNTS.shape


def test_slices_and_a_screens_picture_beside_them_are_no_projections():
    series("study", [0, 1])
    save(
        "study/dose.dcm", xa(COUNTS[0], SOPClassUID=uid.SecondaryCaptureImageStorage, Modality="CT")
    )
    assert scanners.find(Path("study")) is scanners.find(Path("study/0.dcm")) is None


def test_two_runs_are_not_joined():
    save("scan/mask.dcm", xa())
    save("scan/fill.dcm", xa())
    with pytest.raises(InputError, match="2 runs"):
        opened("scan")


@pytest.mark.parametrize("length", [0, 140, 200, 330, 400, -100])
def test_a_view_that_was_cut_short_is_never_dropped(length):
    for view, frame in enumerate(COUNTS):
        save(f"scan/{view}.dcm", xa(frame))
    Path("scan/3.dcm").write_bytes(Path("scan/3.dcm").read_bytes()[:length])
    with pytest.raises(InputError, match=r"3\.dcm"):
        opened("scan")


def test_a_damaged_run_gets_a_message():
    save("run.dcm", xa(PositionerPrimaryAngle=5, PositionerPrimaryAngleIncrement=list(ANGLES)))
    fuzz("run.dcm", reach=650)
