import numpy as np
import pytest

import ctcli as api
from benchmarks import flaws
from benchmarks.astra_peer import Astra
from ctcli.imaging.scan import Scan
from ctcli.measured.preparation import prepare
from tests.measured.scans import PARTS, measure, parallel, solved
from tests.support import distance, draw, psnr

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


def repaired(y, geometry=None):
    prepared = prepare(Scan("y", geometry or parallel(), 1, lambda _: y), True, True)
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
        kept = np.diff(repaired(values, g)[0] - measure(PARTS, g), n=2)
        assert (kept * signature).sum() / (signature**2).sum() > 0.95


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
    assert survey.repair.variance(y)[:, :20].mean() < 0.15 * 0.02**2
    assert 0.4 * 0.02**2 < survey.repair(y).variance[:, :20].mean() < 2 * 0.02**2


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
