import numpy as np
import pytest

from tests.measured.scans import FLAGS, PARTS, measure, parallel, solved
from tests.support import distance, draw


@pytest.mark.parametrize("model", ["fbp", "tv", "cgls", "anyview"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(ctcli, model):
    g = parallel(detector_count=48, image_size=48, views=48)
    y, truth = measure(geometry=g), draw(PARTS, g).numpy()
    inside = np.hypot(*np.indices((48, 48)) - 23.5) < 23
    plain = solved(ctcli, y, f"--model {model} --no-repair")[0]
    image, row = solved(ctcli, y, f"--model {model}")
    assert (row["verdict"], row["causes"], row["repaired"]) == (
        "doubtful",
        "truncation",
        "truncation",
    )
    error = distance(image[inside], truth[inside])
    assert error < min(0.5 * distance(plain[inside], truth[inside]), 0.15)


def test_an_image_smaller_than_the_object_is_a_crop_of_the_whole(ctcli):
    flags = "--model tv --iterations 60 --pixel-size 2 --size"
    whole = solved(ctcli, measure(), f"{flags} 128")[0]
    assert distance(solved(ctcli, measure(), f"{flags} 40")[0], whole[44:84, 44:84]) < 0.02


def test_half_acquisition_gets_its_whole_field_however_the_centre_is_given(ctcli):
    centred = [(0.02, 90, 90, 0, 0, 0), *PARTS[1:]]
    g = parallel(detector_count=64, detector_offset=-22.2, arc=360, views=180)
    flags = "--model fbp --arc 360"
    images = [
        solved(ctcli, measure(centred, g), f"{flags} {how}")
        for how in ("--detector-offset -22.2", "--center 9.3", "--center auto")
    ]
    field = g.replace(image_size=64, pixel_size=g.field_width / 64)
    for image, row in images:
        assert (row["verdict"], row["repaired"]) == ("good", "")
        assert distance(image, draw(centred, field)) < 0.06


def test_transmission_of_a_wide_sample_is_recognised(ctcli):
    g = parallel(detector_count=48, image_size=48)
    y = measure(geometry=g) / 2
    np.save("t.npy", np.exp(-y))
    assert "--counts" in ctcli.refuses("reconstruct t.npy out.npy", FLAGS)
    assert (
        distance(solved(ctcli, np.exp(-y), "--model fbp --counts")[0], solved(ctcli, y)[0]) < 1e-3
    )
