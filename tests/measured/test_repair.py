import numpy as np
import pytest

import ctcli as api
from benchmarks import flaws
from benchmarks.astra_peer import Astra
from ctcli.imaging.scan import ScanData
from ctcli.measured.preparation import prepare
from ctcli.measured.repairs.finding import Sinogram
from tests.measured.scans import PARTS, measure, parallel, solved
from tests.support import distance, draw, psnr

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


def repaired(y, geometry=None):
    prepared = prepare(ScanData("y", geometry or parallel(), 1, lambda _: y), True, True)
    return prepared.scan.read(0), prepared.survey


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (flaws.zingers, "outliers"),
        (flaws.rings, "rings"),
        (flaws.drift, "drift"),
        (lambda y, _: y + 0.385, "drift"),
        (flaws.everything, "rings,drift,outliers"),
    ],
)
def test_a_flawed_scan_gives_the_flawless_scans_image(ctcli, flaw, words):
    clean = measure(geometry=parallel(views=48), photons=1e6)
    flawed, best = flaw(clean, np.random.default_rng(1)), solved(ctcli, clean)[0]
    image, row = solved(ctcli, flawed)
    assert (row["verdict"], row["repaired"]) == ("good", words)
    plain, row = solved(ctcli, flawed, "--model fbp --no-repair")
    assert distance(image, best) < 0.6 * distance(plain, best)
    assert (row["verdict"], row["repaired"]) == ("doubtful", "")
    assert set(row["causes"].split(",")) & set(words.split(","))


@pytest.mark.parametrize("source", ["exact", "noisy", "astra"])
def test_a_flawless_scan_passes_unchanged(source):
    y = {
        "exact": lambda: api.Projector(parallel())(draw(PARTS, parallel())).numpy(),
        "noisy": measure,
        "astra": lambda: Astra(parallel(), "strip").project(draw(PARTS, parallel()).numpy()),
    }[source]()
    values, survey = repaired(y)
    assert np.array_equal(values, y)
    assert not survey.repaired()


@pytest.mark.parametrize("views", [45, 180])
@pytest.mark.parametrize(
    "thing",
    [(0.4, 1, 1, 30, 20, 0), (-0.02, 45, 0.8, 5, -30, 24), (0.02, 20, 20, 0, 0, 0)],
    ids=["wire", "crack", "centred cylinder"],
)
def test_thin_and_centred_things_survive_a_repair(thing, views):
    g = parallel(views=views)
    y = measure([*PARTS, thing], g)
    flawed = flaws.rings(flaws.drift(y, None), np.random.default_rng(2))
    alone = measure([thing], g, photons=1e12)
    signature = np.diff(alone, n=2)  # its edges, which a repair could take for flaws
    for values in (y, flawed):
        before, after = (
            np.diff(v - measure(PARTS, g), n=2) for v in (values, repaired(values, g)[0])
        )
        assert (after * signature).sum() > 0.97 * (before * signature).sum()


def test_phase_fringes_beside_edges_are_no_zingers():
    y = measure(photons=1e6)
    fringed = y - 1.5 * np.pad(np.diff(y, n=2), ((0, 0), (1, 1)))
    assert fringed.min() < -0.3
    assert "outliers" not in repaired(fringed)[1].repaired()


def test_beam_hardening_is_straightened():
    rods = [(0.04, 25, 25, -45, 0, 0), (0.04, 25, 25, 45, 10, 0), (0.03, 40, 10, 0, -55, 0)]
    y = measure(rods, photons=1e7)
    hardened = -np.log(0.5 * np.exp(-1.5 * y) + 0.5 * np.exp(-0.6 * y))
    values, survey = repaired(hardened)

    def crookedness(p):
        return distance(p * (p * y).sum() / (p * p).sum(), y)

    assert survey.repaired() == {"hardening"}
    assert crookedness(values) < 0.5 * crookedness(hardened)


def test_blurred_noise_is_not_taken_for_little_noise():
    g = parallel(detector_count=400, detector_spacing=0.7, pixel_size=0.7, image_size=400)
    noise = np.random.default_rng(0).normal(0, 0.02, (90, 402))
    blurred = (noise[:, :-2] + 3 * noise[:, 1:-1] + noise[:, 2:]) / 5
    y = (measure(geometry=g, photons=1e12) + blurred).astype(np.float32)
    survey = repaired(y, g)[1]
    assert Sinogram(y).variance[:, :20].mean() < 0.15 * 0.02**2
    assert 0.4 * 0.02**2 < survey.repaired_scan().variance(0)[:, :20].mean() < 2 * 0.02**2


def test_python_repairs_only_when_asked_and_a_simulated_scan_never(ctcli, scan):
    y = flaws.drift(measure(), None)
    truth = draw(PARTS, parallel())
    plain, mended = (
        api.reconstruct(y, parallel(), "fbp", units="mu", **how) for how in ({}, {"repair": True})
    )
    assert distance(plain, api.Projector(parallel()).fbp(truth.new_tensor(y))) < 1e-5
    assert psnr(mended, truth) > psnr(plain, truth) + 1
    np.save("scan.npy", flaws.drift(np.load("scan.npy"), None))
    assert ctcli("reconstruct scan.npy a.npy --model fbp --json").json()[0]["repaired"] == ""


def test_the_correction_for_hardening_leaves_short_paths_alone():
    y = measure([(0.03, 80, 30, 0, 0, 20)], photons=1e8)
    hardened = (np.sqrt(1 + 0.4 * y) - 1) / 0.2  # which 0.1 p² straightens exactly
    assert np.abs(repaired(hardened)[0] - y).max() < 0.03


LAYERS = [
    (0.01 * (-1) ** n + 0.02 * (n == 0), r, r, 0, 0, 0) for n, r in enumerate(range(100, 8, -6))
]


@pytest.mark.parametrize(
    ("flaw", "flawed", "flawless"),
    [
        ("rings", lambda: measure(LAYERS), [(0.025, 100, 100, 0, 0, 0)]),
        ("drift", lambda: measure([(0.002, 400, 400, 0, 0, 0), *PARTS]), PARTS),
        (
            "hardening",
            lambda: (np.sqrt(1 + 0.4 * measure([(0.02, 100, 100, 0, 0, 0)])) - 1) / 0.2,
            [(0.02, 100, 100, 0, 0, 0)],
        ),
    ],
)
def test_what_an_object_could_cause_is_suspected_and_repaired_on_request(
    ctcli, flaw, flawed, flawless
):
    best = solved(ctcli, measure(flawless))[0]
    left, row = solved(ctcli, flawed())
    assert (row["suspected"], flaw in row["repaired"]) == (flaw, False)
    ordered, row = solved(ctcli, flawed(), f"--model fbp --repair {flaw}")
    assert (flaw in row["suspected"], flaw in row["repaired"]) == (False, True)
    assert distance(ordered, best) < 0.6 * distance(left, best)


def test_a_lone_spike_is_suspected_and_repaired_on_request(ctcli):
    y = measure()
    y[20, 60] += 2
    assert solved(ctcli, y)[1]["suspected"] == "outliers"
    ordered = api.reconstruct(y, parallel(), "fbp", units="mu", repair=["outliers"])
    assert distance(ordered, solved(ctcli, measure())[0]) < 0.01


def test_the_repair_flag_takes_auto_none_and_lists_only(ctcli):
    y = flaws.drift(measure(), None)
    for flags, words in (("auto", "drift"), ("None", ""), ("Outliers,", "drift,outliers")):
        assert solved(ctcli, y, f"--model fbp --repair {flags}")[1]["repaired"] == words
    assert "rings,drift" in ctcli.refuses("reconstruct y.npy z.npy --repair ring")
    assert "--no-repair" in ctcli.refuses("reconstruct y.npy z.npy --repair auto --no-repair")
    with pytest.raises(ValueError, match='repair="none,rings": expected'):
        api.reconstruct(y, parallel(), "fbp", repair="none,rings")


@pytest.mark.parametrize("row", [0, 13, 39])
def test_a_flaw_in_one_row_of_a_tall_stack_is_found(row):
    clean = np.stack([measure(seed=seed, geometry=parallel(views=30)) for seed in range(40)])
    for flaw, where in (("rings", np.s_[row, :, 40]), ("outliers", np.s_[row, 7, 5])):
        y = clean.copy()
        y[where] -= 0.3
        prepared = prepare(ScanData("y", parallel(views=30), 40, y.__getitem__), True, True)
        assert prepared.survey.repaired() == {flaw}
        assert np.abs(np.stack(list(prepared.scan)) - clean)[where].max() < 0.06


def test_a_low_level_with_a_faint_halo_is_taken_out_of_every_row():
    halo = 0.004 * np.cos(np.linspace(-1.4, 1.4, 128))
    parts = [(0.008, 70, 55, 5, -8, 20)]
    y = np.stack([measure(parts, seed=seed) + 0.03 + halo for seed in range(24)]).astype(np.float32)
    prepared = prepare(ScanData("y", parallel(), 24, y.__getitem__), True, True)
    assert max(abs(row[:, :4].mean()) for row in prepared.scan) < 0.003


def test_a_streams_later_slices_are_repaired_too():
    rows = [measure(), flaws.drift(measure(), None)]
    prepared = prepare(ScanData("y", parallel(), 2, rows.__getitem__, streamed=True), True, True)
    assert np.abs(list(prepared.scan)[1] - rows[0]).max() < 0.01
    assert prepared.survey.repaired() == {"drift"}
