"""The Python functions give what the commands give."""

import io
import logging
import pickle
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

import ctcli as ct
from ctcli.base.spelling import spelled
from tests import cone
from tests.support import ELLIPSES, analytic, distance, draw, small

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.CtWarning")


def without_times(rows):
    return [{key: v for key, v in row.items() if key != "seconds_per_slice"} for row in rows]


@pytest.fixture
def volume(ctcli):
    Path("cone.yaml").write_text(cone.YAML)
    np.save("volume.npy", 1000 * (cone.solid(cone.BODIES, cone.cone()).numpy() / 0.02 - 1))


@pytest.mark.parametrize(("images", "geometry"), [("images", "small"), ("volume", "cone")])
def test_simulate_and_solve_give_the_commands_files(ctcli, scan, volume, images, geometry):
    ctcli(f"simulate {images}.npy s.npy --geometry {geometry}.yaml --photons 1e5 --seed 3")
    (row,) = ctcli("reconstruct s.npy a.nii.gz --model tv --iterations 8 --json").json()
    made = ct.simulate(ct.load_images(f"{images}.npy"), f"{geometry}.yaml", photons=1e5, seed=3)
    assert np.array_equal(made.line_integrals, np.load("s.npy"))
    for given in (made, ct.load_scan("s.npy"), Path("s.npy")):
        result = ct.solve(given, "tv", iterations=8)
        result.save("b.nii.gz", force=True)
        ours, theirs = (nibabel.load(f"{name}.nii.gz") for name in "ba")
        assert np.array_equal(ours.get_fdata(), theirs.get_fdata())
        assert np.array_equal(ours.affine, theirs.affine)
        assert result.record == ctcli("info a.nii.gz --json").json()[0]["record"]
        assert (result.verdict, ",".join(result.causes)) == (row["verdict"], row["causes"])
    assert np.array_equal(ct.load_images("a.nii.gz").values, result.image)


@pytest.mark.parametrize("flags", [{}, {"photons": 2e4}, {"detector_count": 56}], ids=str)
@pytest.mark.parametrize(("images", "geometry"), [("images", "small"), ("volume", "cone")])
def test_a_models_score_is_that_of_the_image_which_solve_gives(
    scan, volume, images, geometry, flags
):
    """Without noise, with noise, and where the detector cuts off the object."""
    dose, images = flags.get("photons"), ct.load_images(f"{images}.npy")
    count = (
        flags.get("detector_count") and flags["detector_count"] * (2 + (geometry != "cone")) // 3
    )
    scanner = ct.Geometry.load(f"{geometry}.yaml", detector_count=count, views=12)
    models = ["fbp", "tv" if geometry == "small" else "cgls"]
    direct = ct.evaluate(images, model=models, geometry=scanner, photons=dose)
    made = ct.simulate(images, scanner, photons=dose)
    finished = ct.evaluate(images, [ct.solve(made, model) for model in models])
    assert [row["psnr"] for row in direct] == pytest.approx([r["psnr"] for r in finished], abs=2e-3)


def test_evaluate_returns_the_rows_of_json(ctcli, scan):
    words = "evaluate images.npy --geometry small.yaml --model fbp,cgls --views 8,16 --json"
    rows = ct.evaluate("images.npy", geometry="small.yaml", model=["fbp", "cgls"], views=[8, 16])
    assert without_times(rows) == without_times(ctcli(words).json())
    held_out = ctcli("evaluate scan.npy --model fbp --take-views 8,16 --json").json()
    rows = ct.evaluate(ct.load_scan("scan.npy"), model="fbp", take_views=[8, 16])
    assert without_times(rows) == without_times(held_out)


def test_an_array_is_a_scan_whose_centre_can_be_found():
    true = small(beam="parallel", views=90, detector_offset=3.0)
    y = analytic(ELLIPSES, true)
    scan = ct.Scan(y, true.replace(detector_offset=0))
    y *= 0  # the scan has its own copy
    assert "geometry" in ct.solve(scan, "fbp").causes
    result = ct.solve(scan, "fbp", center="auto", units="mu")
    assert (result.verdict, result.geometry.center) == ("good", pytest.approx(true.center, abs=0.1))
    assert distance(result.image[0], draw(ELLIPSES, true)) < 0.08
    fewer = ct.solve(scan, "fbp", take_views=30, bin=2, size=32)
    assert (fewer.geometry.sinogram_shape, fewer.image.shape) == ((30, 96), (1, 32, 32))
    assert scan.geometry.views == 90


class Smooth(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.drop = torch.nn.Parameter(torch.ones(())), torch.nn.Dropout(0.5)

    def forward(self, A, y):
        assert y.shape == (1, *A.range_shape)
        return self.gain * self.drop(A.fbp(y, "hann"))


def test_a_model_may_be_a_function_or_a_module(scan):
    module, expected = Smooth(), ct.solve("scan.npy", "fbp", filter="hann").image
    for model in (module, lambda A, y: A.fbp(y, "hann")):
        assert np.allclose(ct.solve("scan.npy", model).image, expected, atol=0.05)
    assert module.training
    models = [module, lambda A, y: A.fbp(y), lambda A, y: 2 * A.fbp(y)]

    def scores():
        return ct.evaluate(scan, model=models, geometry="small.yaml", journal="kept.jsonl")

    before, digest = scores(), ct.solve("scan.npy", module).record["weights_digest"]
    assert [row["model"] for row in before] == ["Smooth", "<lambda>", "<lambda>'"]
    module.gain.data += 1
    assert scores()[0]["psnr"] < before[0]["psnr"] - 3
    assert ct.solve("scan.npy", module).record["weights_digest"] != digest


@pytest.mark.parametrize(
    ("keywords", "in_python", "in_shell"),
    [
        ({"take_views": 99}, "take_views=99:", "--take-views 99:"),
        ({"center": "middle"}, 'center="middle":', "--center middle:"),
        ({"slices": "1:9"}, 'slices="1:9":', "--slices 1:9:"),
        ({"iterations": 3}, "iterations= does not apply", "--iterations does not apply"),
        ({"repair": "dust"}, 'repair="dust":', "--repair dust:"),
        ({"bin": 99}, "bin=99:", "--bin 99:"),
    ],
)
def test_an_error_names_a_keyword_in_python_and_a_flag_in_the_shell(
    ctcli, scan, keywords, in_python, in_shell
):
    with pytest.raises(ct.InputError) as caught:
        ct.solve("scan.npy", "fbp", **keywords)
    assert in_python in str(caught.value)
    assert "--" not in str(caught.value)
    flags = [f"--{key.replace('_', '-')} {value}" for key, value in keywords.items()]
    assert in_shell in ctcli.refuses("reconstruct scan.npy a.npy --model fbp", *flags)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Leave out --no-repair, or pass --force.", "Leave out repair=False, or pass force=True."),
        ("Try --bin 2, or --model fbp.", 'Try bin=2, or model="fbp".'),
        ("Check --geometry and --pixel-size.", "Check geometry= and pixel_size=."),
        ("my --old.npy and a--b: no such file", "my --old.npy and a--b: no such file"),
        ("Run `ctcli train DATA --model x`.", "Run `ctcli train DATA --model x`."),
    ],
)
def test_flags_become_keywords_and_other_text_stays(message, expected):
    assert spelled(message) == expected


@pytest.mark.parametrize(
    "keywords",
    [
        {"units": "cm"},
        {"bin": 0},
        {"size": 2.5},
        {"geometry": 3},
        {"device": "tpu"},
        {"threads": 0},
    ],
    ids=str,
)
def test_a_wrong_keyword_is_named(scan, keywords):
    with pytest.raises(ct.InputError, match=f"{next(iter(keywords))}="):
        ct.solve("scan.npy", "fbp", **keywords)


def test_a_result_never_replaces_its_input_or_an_existing_file(scan):
    result = ct.solve(ct.load_scan("scan.npy"), "fbp")
    with pytest.raises(ct.InputError, match="this is the input"):
        result.save("scan.npy", force=True)
    with pytest.raises(ct.InputError, match="force=True"):
        result.save("images.npy")


def test_a_result_shows_its_picture_and_can_go_to_another_process(ctcli, scan):
    result = pickle.loads(pickle.dumps(ct.solve("scan.npy", "fbp")))
    ctcli("reconstruct scan.npy a.png --model fbp")
    assert np.array_equal(Image.open(io.BytesIO(result._repr_png_())), Image.open("a.png"))


def test_a_call_prints_nothing_and_leaves_the_threads_as_they_were(scan, capsys, caplog):
    threads = torch.get_num_threads()
    capsys.readouterr()
    with caplog.at_level(logging.INFO, "ctcli"):
        result = ct.solve("scan.npy", "cgls", threads=threads + 1, output="a.npy")
    assert (capsys.readouterr(), torch.get_num_threads()) == (("", ""), threads)
    assert result.explanation in caplog.text
    with pytest.raises(ct.InputError, match="load_images"):
        result.image  # noqa: B018


def test_edited_images_are_simulated_and_all_goes_to_other_processes_and_folders(scan, monkeypatch):
    images, loaded = ct.load_images("images.npy"), ct.load_scan("scan.npy")
    unread = ct.load_images("images.npy")
    images.values[1] = -1000
    made = ct.simulate(images, "small.yaml")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    images, loaded, made, unread = pickle.loads(pickle.dumps((images, loaded, made, unread)))
    assert np.array_equal(unread.values, scan)
    assert not made.line_integrals[1].any()
    assert np.array_equal(np.asarray(ct.solve(made, "fbp"))[0], ct.solve(loaded, "fbp").image[0])


def test_a_keyword_wins_over_settings_even_at_its_default(scan):
    first = ct.solve("scan.npy", "cgls", iterations=3, units="mu", repair=False)
    again = ct.solve("scan.npy", settings=first, units="hu", repair="auto")
    assert again.record["settings"] == {"units": "hu", "repair": "auto", "iterations": 3}


def test_a_repeated_run_of_your_own_model_is_the_same_or_says_why_not(scan):
    run = ct.train(scan, "run", model=Smooth(), geometry="small.yaml", steps=3)
    first = ct.solve("scan.npy", Smooth, weights=run)
    for model in (Smooth, Smooth()):
        assert np.array_equal(ct.solve("scan.npy", model, settings=first).image, first.image)
    module = Smooth()
    first = ct.solve("scan.npy", module)
    module.gain.data += 0.01
    with pytest.warns(ct.CtWarning, match="other weights"):
        ct.solve("scan.npy", module, settings=first)
    with pytest.raises(ct.InputError, match="partial"):
        ct.solve(
            "scan.npy", settings=ct.solve("scan.npy", partial(ct.Projector.fbp, filter="hann"))
        )
