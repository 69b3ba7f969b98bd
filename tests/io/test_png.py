"""A picture shows its object, upright and with a true scale."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw

from ctcli.imaging import display, phantom
from ctcli.imaging.units import to_attenuation, to_hu
from ctcli.imaging.volume import Placement
from ctcli.io import png
from ctcli.io.layout import Layout

RADIUS = np.hypot(*np.mgrid[-32:32, -32:32])


def picture(values, pixel=4.0, rise=1, **changes):
    heights = rise * pixel * np.arange(len(values))
    placement = Placement.at_heights(heights, (values.shape[1:], (pixel, pixel)))
    layout = Layout(values.shape, (pixel, pixel), placement, "fbp", 8, **changes)
    png.write(file := io.BytesIO(), layout, iter(values.astype(np.float32)))
    return np.asarray(Image.open(file))


@pytest.fixture
def texts(monkeypatch):
    drawn, draw = [], ImageDraw.ImageDraw.text

    def text(self, place, words, *more, **keywords):
        drawn.append(words)
        draw(self, place, words, *more, **keywords)

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", text)
    return drawn


@pytest.mark.parametrize("units", ["hu", "mu"])
@pytest.mark.parametrize("density", [1e-4, 0.004, 0.05, 3, 1e4])
@pytest.mark.parametrize("radius", [3, 25])
def test_an_object_of_any_density_keeps_its_contrast(units, density, radius):
    values = density * ((radius > RADIUS) - 0.5 * (radius / 2 > RADIUS))[None]
    shown = picture(to_hu(values) if units == "hu" else values, units=units)[256, 256::8]
    assert shown[-1] == 0
    assert 100 < shown[0] < 140
    assert 220 < shown[radius - 1] < 255


def test_a_patient_has_the_window_for_soft_tissue_in_either_unit():
    head = phantom.head(64)[None]
    assert display.chosen(head, "hu") == (-160, 240)
    assert np.allclose(display.chosen(to_attenuation(head), "mu"), (0.0168, 0.0248))
    small = picture(head, 0.1, is_measured=True)
    assert small[256, 256] != picture(head, is_measured=True)[256, 256]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, 0.3, -0.3])
def test_an_even_image_has_a_window(value):
    low, high = display.chosen(np.full(9, value), "mu")
    assert low <= value < high


@pytest.mark.parametrize(
    ("changes", "first_on_top"), [({}, False), ({"is_measured": True}, True), ({"rise": -1}, True)]
)
def test_a_volume_stands_upright(changes, first_on_top, texts):
    values = np.zeros((64, 64, 64))
    values[:20] = 1
    shown = picture(values, units="mu", is_volume=True, first=100, **changes)
    for column in (96 * 3, 160 * 3):
        assert (shown[50, column] > 200, shown[170, column] > 200) == (
            first_on_top,
            not first_on_top,
        )
    assert texts[0] == "slice 132"
    assert ("100 (top) to 163" if first_on_top else "163 (top) to 100") in texts[1]


@pytest.mark.parametrize(("pixel", "label", "length"), [(4, "100 mm", 100), (1e-3, "20 um", 0.02)])
def test_a_sheet_has_slice_numbers_and_a_true_scale_bar(pixel, label, length, texts):
    shown = picture(np.zeros((4, 64, 64)), pixel, first=7, window=(-160, 240))
    assert texts == ["7", "8", "9", "10", label, "-160 to 240 (HU)"]
    line = shown[(512 + len(shown)) // 2] == 255
    bar = line[line.argmax() :].argmin()
    assert bar * pixel / 4 == pytest.approx(length, rel=0.01)


def test_one_slice_in_a_given_window_is_bare_pixels():
    head = phantom.head(64)[None]
    expected = (head[0].clip(-500, 1300) + 500) / 1800
    assert np.allclose(picture(head, window=(-500, 1300)), 255 * expected, 0, 0.51)
    deep = picture(head, window=(-500, 1300), dtype="uint16")
    assert np.allclose(deep, 65535 * expected, 0, 0.51)
