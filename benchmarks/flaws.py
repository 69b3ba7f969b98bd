"""What simulated zingers, rings and drift cost, with and without repair, and what repair takes."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import torch

import ctcli
from benchmarks.common import arguments, median_seconds, middle_slices, show
from ctcli import Geometry, Projector, simulation
from ctcli.evaluation.metrics import Scoring
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import ScanData
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Volume
from ctcli.io.volumes import open_volumes
from ctcli.measured.preparation import prepare
from ctcli.measured.verdict.causes import judge_scan

Flaw = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def zingers(y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One ray in a thousand saturates the detector."""
    return np.where(random.random(y.shape) < 1e-3, np.float32(-0.4), y)


def rings(y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Every element's gain is off by 0.5%, and one in a hundred by 5%."""
    count = y.shape[-1]
    gains = random.normal(0, 0.005, count) + (random.random(count) < 0.01) * 0.05
    return y + gains.astype(np.float32)


def drift(y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The beam fades by 10%, and is refilled three times."""
    fading = np.linspace(0, 4, y.shape[-2], endpoint=False) % 1
    return y - np.log(1 - 0.1 * fading, dtype=np.float32)[:, None]


def everything(y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return zingers(rings(drift(y, random), random), random)


def algotom(y: np.ndarray) -> list[np.ndarray]:
    """Its zinger removal alone, and with each of two stripe filters. It has nothing for drift."""
    from algotom.prep import removal

    raw = np.exp(-y)
    counts = [removal.remove_zinger(raw, threshold) for threshold in (0.3, 1.0)]
    counts += [
        removal.remove_stripe_based_normalization(counts[-1], 1),
        removal.remove_all_stripe(counts[-1], 3, 21, 3),
    ]
    return [-np.log(values.clip(min=1e-9)).astype(np.float32) for values in counts]


def main() -> None:
    from benchmarks.astra_peer import Astra

    parser = arguments(__doc__, "ct/test")
    parser.add_argument("--algotom", action="store_true", help="compare with it too")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    flaws: dict[str, Flaw] = {"none": lambda y, _: y, "zingers": zingers, "rings": rings}
    flaws |= {"drift": drift, "all three": everything}
    scores: dict[str, dict[str, list[float]]] = {}
    for number, volume in enumerate(middle_slices(open_volumes(given.data))):
        scanner = Geometry.load(views=48, detector="flat", detector_count=400, detector_spacing=2.8)
        geometry = simulation.geometry_for(volume, scanner, 256)
        mu = simulation.attenuation_of(volume.read(0)[None], geometry, torch.device("cpu"))[0]
        random, noise = np.random.default_rng(number), Noise(photons=1e6)
        clean = noise.add(Projector(geometry)(mu).numpy(), random)
        scans = {name: flaw(clean, random) for name, flaw in flaws.items()}
        scans["none, from ASTRA"] = noise.add(Astra(geometry, "strip").project(mu.numpy()), random)
        for name, y in scans.items():
            ways = {"--no-repair": ([y], False), "repaired": ([y], True)}
            ways |= {"best of algotom": (algotom(y), False)} if given.algotom else {}
            for way, (choices, repair) in ways.items():
                images = (ctcli.reconstruct(values, geometry, repair=repair) for values in choices)
                psnr = max(Scoring()(to_hu(mu), image)["psnr"] for image in images)
                scores.setdefault(name, {}).setdefault(way, []).append(psnr)
    show(
        [
            {"flaws": n} | {way: f"{np.mean(v):.2f}" for way, v in s.items()}
            for n, s in scores.items()
        ]
    )
    timing(volume)


def timing(volume: Volume) -> None:
    """Repair's time as a share of `anyview`'s, on 512² from 48 views with all three flaws."""
    geometry = simulation.geometry_for(volume, Geometry.load(views=48))
    mu = simulation.attenuation_of(volume.read(0)[None], geometry, torch.device("cpu"))[0]
    random = np.random.default_rng(0)
    y = everything(Noise(photons=1e6).add(Projector(geometry)(mu).numpy(), random), random)
    solving = median_seconds(lambda: ctcli.reconstruct(y, geometry, photons=1e6), 3)
    for slices in (1, 40):
        began = time.perf_counter()
        prepared = prepare(ScanData("scan", geometry, slices, lambda _: y), True, True)
        judge_scan(prepared)
        list(prepared.scan)
        share = (time.perf_counter() - began) / (slices * solving)
        print(f"Repair and the verdict add {share:.0%} to {slices} slices.")


if __name__ == "__main__":
    main()
