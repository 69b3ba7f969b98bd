import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctcli import Geometry
from ctcli.base import resources
from ctcli.base.errors import InputError

TEXT = (
    "# Röntgen\nbeam: fan\ndetector_count: 100\ndetector_spacing: 1.5\nsource_to_center: "
    "500\nsource_to_detector: 1000\n"
)


def load(tmp_path, data):
    path = tmp_path / "scanner.yaml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return Geometry.load(path)


def test_the_default_preset_is_the_documented_one():
    assert Geometry.load().to_dict() == {
        "beam": "fan",
        "detector": "curved",
        "detector_count": 736,
        "detector_spacing": 1.2858,
        "detector_offset": 0,
        "source_to_center": 595,
        "source_to_detector": 1085.6,
        "views": 64,
        "arc": 360,
        "start_angle": 0,
        "image_size": 512,
        "pixel_size": 0.7,
    }


def test_there_are_seven_presets_and_each_sees_its_image():
    assert resources.preset_names() == [
        "aapm",
        "admm",
        "clinical",
        "cone",
        "ddp",
        "helical",
        "mist",
        "parallel",
    ]
    for name in resources.preset_names():
        geometry = Geometry.load(name)
        assert geometry.field_width > 0.998 * geometry.image_size[0] * geometry.pixel


def test_a_list_of_angles_and_an_even_spacing_replace_each_other():
    listed = Geometry.load(angles=np.array([10.0, 5.0, 200.0]))
    assert (listed.views, listed.view_angles().tolist()) == (3, [10, 5, 200])
    assert listed.replace(views=4).view_angles().tolist() == [0, 90, 180, 270]


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("fan", "Fan").replace("beam", "Beam"),
        TEXT.replace("1000", "1e3"),
        TEXT.replace(": 100\n", ": 0100\n"),
        TEXT.replace(": ", ":\t"),
        TEXT.replace("500", "'500'"),
        "format_version: 1\n" + TEXT,
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (
            "detecter_offset: 2",
            "line 7: unknown key 'detecter_offset'. Did you mean 'detector_offset'",
        ),
        ("pixel_size: 0,7", "line 7: pixel_size .*decimal point"),
        ("pixel_size: 0.7 mm", "line 7: pixel_size .*no unit"),
        ("angles: [0, 7,5, 15]", "line 7: a comma between digits"),
        ("beam: parallel", "line 7: 'beam' is given twice"),
        ("views: 0", "line 7: views"),
        ("views: 2.5", "line 7: views"),
        ("arc: .nan", "line 7: arc"),
        ("detector_offset: 80", "rotation axis outside"),
        ("pixel_size: 2\nimage_size: 512", "source .* would pass through the image"),
        ("image_size: 100000", "image_size .*8192"),
        ("format_version: 4", "Upgrade ctcli"),
        ("angles: [1, 2", "line 7: not valid YAML"),
        ("views: !!python/object/apply:os.getpid []", "line 7: views"),
    ],
)
def test_a_mistake_is_named(tmp_path, extra, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, TEXT + extra)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source_to_detector": 490}, "less than source_to_center"),
        ({"beam": "parallel", "detector": "curved"}, "curved needs beam: fan"),
        ({"detector_spacing": 50}, "fan of 170 degrees"),
        ({"view": 3}, "unknown key 'view'"),
    ],
)
def test_an_impossible_scanner_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        Geometry.load(**changes)


def test_every_length_and_angle_in_a_preset_states_its_unit():
    units = {
        "spacing": "mm",
        "source_to": "mm",
        "pixel_size": "mm",
        "offset": "elements",
        "arc": "degrees",
        "angle": "degrees",
    }
    for path in resources.PRESETS.glob("*.yaml"):
        for line in (line for line in path.read_text().splitlines() if not line.startswith("#")):
            assert all(
                f"# {unit}" in line for key, unit in units.items() if key in line.split(":")[0]
            )


VALUES = st.one_of(
    st.sampled_from(
        [
            "fan",
            "parallel",
            "curved",
            "~",
            "[]",
            "[1, 2]",
            "[[1]]",
            "{a: 1}",
            "*a",
            "&a [*a]",
            "1e999",
            "yes",
        ]
    ),
    st.integers(-5, 10**12).map(str),
    st.floats().map(str),
    st.text(max_size=8),
)


@given(
    st.dictionaries(st.sampled_from(list(Geometry.model_fields)), VALUES, max_size=3),
    st.just(b"") | st.binary(max_size=12),
)
def test_any_file_gives_a_usable_geometry_or_a_clear_error(tmp_path, changes, junk):
    values = dict(line.split(": ") for line in TEXT.splitlines()[1:]) | changes
    try:
        geometry = load(tmp_path, "".join(f"{k}: {v}\n" for k, v in values.items()).encode() + junk)
    except InputError as error:
        message = str(error)
    else:
        assert np.isfinite(geometry.ray_distances()).all()
        assert geometry.replace() == geometry
        return
    assert "scanner.yaml" in message


def test_a_start_angle_shifts_listed_angles_and_their_own_number_keeps_them():
    listed = Geometry.load(angles=[10.0, 5.0, 200.0])
    assert listed.replace(start_angle=-20).angles == (-20, -25, 170)
    assert listed.replace(start_angle=0, views=3).angles == (0, -5, 190)
    assert listed.replace(views=3) == listed
    assert listed.replace(start_angle=5, arc=90).view_angles().tolist() == [5, 35, 65]
    with pytest.raises(InputError, match="start_angle"):
        listed.replace(start_angle=float("nan"))
