from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from tests.io.sources.support import SHAPE, circle, counts, fuzz, opened, traced

pytestmark = pytest.mark.usefixtures("ctcli")
ANGLES = np.linspace(0, 360, 13)
VECTORS = circle(ANGLES, shift=(4, -5), roll=2)
BEAM = np.arange(SHAPE[0] * SHAPE[1], dtype=np.uint16).reshape(SHAPE) + 4000
SETTINGS = {
    "scan settings.txt": "SDD : 200.0\nSOD : 100.0\nVoxel size : 1500.0\nSample size : 3 mm\n"
    "Binned pixel size : 1.5\n# projections: 12\nStart angle : 0.0\nLast angle : 360.0\n",
    "data settings XRE.txt": '[Detector]\nPixel size = "0.07"\n[CT-parameters IN]\nSDD = "200.0"\n'
    'SOD = "100.0"\nPixel size = "3.0"\nVoxel size = "1.5"\nLast angle = "360.0"\n',
}


def folder(vectors=VECTORS, stored=np.asarray, frames=None):
    Path("scan").mkdir()
    frames = counts(traced(vectors)) if frames is None else frames
    named = {f"scan_{view:06}": frame for view, frame in enumerate(frames)}
    for name, frame in (named | {"io000000": BEAM, "io000001": BEAM, "di000000": 0 * BEAM}).items():
        tifffile.imwrite(f"scan/{name}.tif", stored(frame))
    np.savetxt("scan/scan_geom_corrected.geom", vectors, "%.5f")
    np.savetxt("scan/scan_geom_original.geom", 2 * vectors, "%.5f")
    return "scan"


@pytest.mark.parametrize("stored", [np.asarray, np.rot90])
@pytest.mark.parametrize(
    "axes",
    [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]]],
    ids=["plain", "rows down", "mirrored", "transposed"],
)
def test_the_vectors_give_the_frames_that_are_read(stored, axes):
    steps = np.array(axes) @ VECTORS[:, 6:].reshape(-1, 2, 3)
    found, frames, said = opened(folder(np.hstack([VECTORS[:, :6], steps.reshape(-1, 6)]), stored))
    rows, columns = frames.shape[1:]
    geometry = Geometry(**found.stated, detector_rows=rows, detector_count=columns)
    assert np.allclose(frames, counts(traced(geometry.view_vectors(), (rows, columns))), atol=3)
    assert (len(frames), found.flat.shape, found.dark.shape[0], said) == (
        13,
        (2, rows, columns),
        1,
        "",
    )


def test_the_walnut_collection_lists_its_vectors_from_the_last_file():
    vectors = circle([0, 100, 200, 300]) * np.repeat([1, 0.04], 6)
    found = opened(folder(vectors, np.rot90, counts(traced(vectors[::-1], (972, 768)))))[0]
    angles = Geometry(**found.stated, detector_rows=972, detector_count=768).view_angles()
    assert np.mod(angles + 1, 360) - 1 == pytest.approx([300, 200, 100, 0], abs=1e-3)


def changed(columns, by):
    vectors = circle(ANGLES)
    vectors[:, columns] += by(vectors)
    return vectors


@pytest.mark.parametrize(
    "vectors",
    [
        changed([2, 5], lambda _: ANGLES[:, None] / 80),
        changed([9, 10], lambda v: v[:, 3:5] / 300),
        changed([6, 7], lambda v: v[:, 3:5] / 300),
        circle(ANGLES, roll=12),
    ],
    ids=["a helix", "leaning", "slanted", "rolled"],
)
def test_any_orbit_is_taken_as_its_vectors_give_it(vectors):
    found = opened(folder(vectors))[0]
    assert np.array(found.stated["vectors"]) == pytest.approx(vectors, abs=1e-4)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_settings_stand_in_for_the_vectors(name):
    folder()
    for file in Path("scan").glob("*.geom"):
        file.unlink()
    with pytest.raises(InputError, match="states no detector_spacing"):
        opened("scan")
    assert len(opened("scan", has_geometry=True)[1]) == 13
    Path("scan", name).write_text(SETTINGS[name], newline="\r\n")
    found = opened("scan")[0]
    lengths = {"source_to_center": 100, "source_to_detector": 200, "detector_spacing": 3}
    assert (found.stated, found.unsure) == (
        {"beam": "cone", "angles": list(ANGLES)} | lengths,
        True,
    )
    fuzz(f"scan/{name}", "scan", 25, alphabet=b'0-9e.,:="[ \n')


@pytest.mark.parametrize(("view", "words"), [(5, "after scan_000004.tif"), (12, "13 views")])
def test_a_missing_projection_is_refused(view, words):
    Path(folder(), f"scan_{view:06}.tif").unlink()
    with pytest.raises(InputError, match=words):
        opened("scan")


def test_damaged_vectors_get_a_message():
    fuzz("scan/scan_geom_corrected.geom", folder(VECTORS[:4]), 80, alphabet=b"0019e-.,# \n")
