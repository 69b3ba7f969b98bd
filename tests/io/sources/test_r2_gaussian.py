import json
from pathlib import Path

import numpy as np
import pytest

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from tests.io.sources.support import SHAPE, circle, fuzz, opened, traced

pytestmark = pytest.mark.usefixtures("ctcli")


def folder(views=4, name="scan", **changes):
    """The source starts on their x axis, which is ctcli's -y, and the first row is the top."""
    angles = 360 * np.arange(views) / views
    scanner = {"mode": "cone", "DSD": 200, "DSO": 100.0, "nDetector": SHAPE, "sDetector": [60, 96]}
    scanner |= {"nVoxel": [32, 32, 12], "sVoxel": [48, 48, 24], "offDetector": [6, -3]}
    listed = [
        {"file_path": f"proj_train\\{view}.npy", "angle": np.radians(angle)}
        for view, angle in enumerate(angles)
    ]
    Path(name, "proj_train").mkdir(parents=True)
    for view, frame in enumerate(traced(circle(angles, shift=(6, -3)))):
        np.save(f"{name}/proj_train/{view}.npy", frame[::-1])
    described = {"scanner": scanner | changes, "proj_train": listed}
    Path(name, "meta_data.json").write_text(json.dumps(described))
    return name


def test_the_stated_geometry_gives_the_frames_that_are_read():
    found, frames, said = opened(folder())
    geometry = Geometry(**found.stated, detector_rows=SHAPE[0], detector_count=SHAPE[1])
    assert np.allclose(frames, traced(geometry.view_vectors()))
    assert (geometry.pixel_size, geometry.slice_spacing) == ((1.5, 1.5), 2)
    assert (found.counts, said) == (False, "")


def test_a_parallel_beam_has_no_distances():
    geometry = Geometry(**opened(folder(mode="parallel"))[0].stated, detector_count=SHAPE[1])
    assert (geometry.beam, geometry.detector_spacing) == ("parallel", 3)


def test_a_pickled_view_is_not_opened():
    np.save(f"{folder()}/proj_train/1.npy", np.array([{}]))
    with pytest.raises(InputError, match=r"1\.npy: it holds pickled objects"):
        opened("scan")


def test_a_damaged_description_gets_a_message():
    fuzz("scan/meta_data.json", folder(), 300, alphabet=b'0019e-.,[]{}"')
