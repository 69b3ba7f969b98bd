"""The small files with known answers, from the `cases` folder beside the real data."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
FIELD = np.hypot(*np.indices((256, 256)) - 127.5) < 120
RIGHT = 0.0006  # per mm: the RMS error of a right volume, where the clean scan has 0.00035


@pytest.fixture
def solve(ctcli):
    def run(*words):
        result = ctcli("reconstruct", *words[:1], "x.npy --json --force", *words[1:])
        return np.load("x.npy"), result.json()[0] | {"said": result.err}

    return run


@pytest.fixture
def slices(cases, solve):
    def run(name, flags=""):
        geometry = cases / "repair" / ("water.yaml" if name == "water" else "parallel.yaml")
        file = cases / "repair" / f"{name}.npz"
        return solve(file, "--units mu --dataset sinogram --geometry", geometry, flags)

    return run


@pytest.fixture
def volume(cases, solve):
    def run(name, *flags):
        file, geometry = cases / "cone" / f"{name}.tif", cases / "cone/cone.yaml"
        image, row = solve(file, "--units mu --counts --projections --geometry", geometry, *flags)
        truth = np.load(cases / "cone/truth.npz")["body"]
        mirrors = (image, image[:, ::-1], image[..., ::-1])
        return image, row | {"error": min(np.sqrt(np.mean((x - truth) ** 2)) for x in mirrors)}

    return run


def error(cases, name, image):
    truth = np.load(cases / "repair" / f"{name}.npz")["truth"]
    return np.sqrt(np.mean((image[0] - truth)[FIELD] ** 2))


def test_water_on_the_axis_reads_as_water(slices):
    (image,), row = slices("water", "--model fbp")
    inside = np.hypot(*np.indices(image.shape) - 127.5) < 90
    assert np.abs(1000 * (image[inside] / 0.02 - 1)).mean() < 5
    assert (row["verdict"], row["repaired"]) == ("good", "")


@pytest.mark.parametrize(
    ("name", "model"), [("layers", "fbp"), ("wire", "anyview"), ("tubes", "anyview")]
)
def test_layers_wires_and_tubes_are_good_and_unchanged(slices, name, model):
    image, row = slices(name, f"--model {model}")
    plain, plain_row = slices(name, f"--model {model} --no-repair")
    assert np.allclose(image, plain, atol=1e-6)
    assert (row["verdict"], row["repaired"], plain_row["verdict"]) == ("good", "", "good")


def test_tubes_keep_their_mass(cases, slices):
    truth = np.load(cases / "repair/tubes.npz")["truth"]
    assert slices("tubes")[0].sum() == pytest.approx(truth.sum(), rel=0.02)


def test_a_bath_is_no_drift(cases, slices):
    (image,), row = slices("bath", "--model tv --iterations 60")
    water = np.isclose(np.load(cases / "repair/bath.npz")["truth"], 0.004) & FIELD
    assert image[water].mean() == pytest.approx(0.004, rel=0.15)
    assert (row["causes"], row["repaired"]) == ("truncation", "truncation")


@pytest.mark.parametrize("iterations", [30, 200])
def test_a_short_arc_with_stripes_does_not_fade(cases, slices, iterations):
    flags = f"--model tv --iterations {iterations}"
    (image, row), plain = slices("short-arc", flags), slices("short-arc", f"{flags} --no-repair")[0]
    assert error(cases, "short-arc", image) <= 1.01 * error(cases, "short-arc", plain)
    assert row["causes"] == "coverage"


def test_gain_errors_are_rings_and_no_hardening(cases, slices):
    (image, row), plain = (
        slices("gains", "--model tv"),
        slices("gains", "--model tv --no-repair")[0],
    )
    assert error(cases, "gains", image) < 0.7 * error(cases, "gains", plain)
    assert row["repaired"] == "rings"


def test_a_wide_end_of_a_stack_is_solved_as_it_is_alone(slices):
    whole, row = slices("wide-end", "--model fbp")
    assert row["causes"] == "truncation"
    assert np.allclose(whole[18:], slices("wide-end", "--model fbp --slices 18:20")[0], atol=1e-6)
    assert np.allclose(whole[:18], slices("wide-end", "--model fbp --slices 0:18")[0], atol=1e-6)


def test_hips_lose_their_band(cases, solve):
    def band(name, flags=""):
        file, geometry = cases / "repair" / name, cases / "repair/hips.yaml"
        image, row = solve(file, "--geometry", geometry, flags)
        return image[0, 128:135, 118:138].mean(), row

    row = band("hips.npy", "--no-repair")[1]
    assert (row["verdict"], row["causes"], row["repaired"]) == ("doubtful", "metal", "")
    mended, row = band("hips.npy")
    assert mended == pytest.approx(band("hips-absent.npy")[0], abs=40)
    assert (row["causes"], row["repaired"]) == ("metal", "metal")


def test_metal_does_not_lower_the_body(volume):
    image, row = volume("metal", "--model tv")
    assert image[30:33, 30:36, 30:36].mean() == pytest.approx(0.0198, abs=0.0006)
    assert row["causes"] == "metal"


def test_a_cell_keeps_its_bore(volume):
    image, row = volume("cell", "--center auto --model tv --iterations 60")
    assert image[2:-2, 30:34, 30:34].mean() < 0.001
    assert (row["verdict"], row["repaired"]) == ("good", "")


@pytest.mark.parametrize(
    ("name", "cause"), [("scatter", "scatter"), ("jitter", "motion"), ("jitter-vertical", "motion")]
)
def test_scatter_and_jitter_are_named(volume, name, cause):
    row = volume(name, "--model fdk")[1]
    assert (row["verdict"], row["causes"]) == ("doubtful", cause)


def test_the_tilt_of_a_half_fan_is_found(volume):
    row = volume("half-fan-3", "--center auto --model tv --iterations 60")[1]
    assert row["tilt"] == pytest.approx(-3, abs=0.3)
    assert "tilt" not in row["unchecked"]


@pytest.mark.parametrize(
    ("name", "flat", "said"),
    [
        ("blank-frame", "flat", "view 17 is blank"),
        ("dead-lines", "dead-lines-flat", "row 24, column 41"),
    ],
)
def test_a_blank_frame_and_dead_lines_give_the_right_volume(cases, volume, name, flat, said):
    row = volume(name, "--flat", cases / "cone" / f"{flat}.tif")[1]
    assert said in row["said"]
    assert (row["verdict"], row["error"] < RIGHT) == ("good", True)


def test_a_ball_wider_than_the_field_keeps_its_value(cases, solve):
    image, row = solve(cases / "vendors/skyscan_white_wide", "--units mu --model fdk")
    assert image[tuple(side // 2 for side in image.shape)] == pytest.approx(0.030, rel=0.1)
    assert row["causes"] == "truncation"


def test_scaled_line_integrals_give_a_warning_that_all_is_air(cases, solve):
    for geometry, warned in (("lodopab", True), ("lodopab-metres", False)):
        files = (cases / "vendors" / n for n in ("observation_test_000.hdf5", f"{geometry}.yaml"))
        row = solve(next(files), "--model fbp --geometry", next(files))[1]
        assert ("all air" in row["said"], row["verdict"] != "good") == (warned, warned)


@pytest.mark.parametrize(
    ("name", "flags", "most"),
    [
        ("row-offset", "--center auto", 0.00045),
        ("axis-horizontal", "--center auto", RIGHT),
        ("collimator", "", RIGHT),
        ("collimator", "--flat collimator-flat.tif", RIGHT),
        ("inverted", "--invert", RIGHT),
        ("end-point", "", RIGHT),
        ("listed-angles", "--angles {cone}/angles.txt", RIGHT),
    ],
)
def test_frames_as_labs_save_them_give_the_right_volume(cases, volume, name, flags, most):
    _, row = volume(name, flags.format(cone=cases / "cone"))
    assert (row["verdict"], row["error"] < most) == ("good", True), row


def test_an_uneven_beam_names_the_flat_field(volume):
    _, row = volume("heel", "--model fbp")
    assert "Pass its flat field as --flat" in row["said"]
    assert "geometry" not in row["causes"]
