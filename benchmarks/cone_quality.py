"""Scores on volumes: `stack` in a parallel beam, and the other parts in a cone beam.

`tune` and the parts with `val` in their names take the validation volumes.
"""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import ctcli
from benchmarks.common import arguments, calibration, show
from ctcli import Geometry
from ctcli.base.rows import Row
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.tables import summarise
from ctcli.evaluation.trial import Condition
from ctcli.imaging.noise import Noise
from ctcli.imaging.volume import Volume
from ctcli.io.volumes import open_stored, open_volume
from ctcli.models.classical import tv
from ctcli.models.methods import Method, load_method
from ctcli.models.problem import Problem
from tools.gather_training_data import in_hu

CPU, NOISE = torch.device("cpu"), Noise(photons=1e5)
STRENGTHS = (0.5, 1, 2)
NEIGHBOURS = {"strength": (0.5, 2), "FIRST_WEIGHT": (0.5, 2), "PRIOR": (0.5, 2)}  # as factors


def load(path: Path) -> Volume:
    """An 8-bit volume gets its background as air, 200 mm as its width, and bone as its densest."""
    if path.suffix != ".tif":
        return open_volume(path)
    stored = open_stored(path)
    hu = in_hu(np.stack(list(stored)))
    size = 200 / max(hu.shape[1:])
    return replace(
        stored, source=hu.__getitem__, pixel_size=(size, size), slice_spacing=size, unit="hu"
    )


def scored(
    volume: Volume, methods: dict[str, Method], size: int | None, views: int, noise: Noise = NOISE
) -> list[Row]:
    """Under the `realistic` protocol, on a detector whose elements are as wide as the voxels."""
    side = size or max(volume.shape[1:])
    pixel = max(np.multiply(volume.shape[1:], volume.pixel_size)) / side
    scanner = Geometry.load(
        "cone",
        views=views,
        detector_count=3 * side // 2,
        detector_rows=4 * side,
        detector_spacing=1.5 * pixel,
    )
    condition = Condition(scanner, noise, "realistic")
    with tempfile.TemporaryDirectory() as folder:
        experiment = Experiment([volume], methods, [condition], CPU, size=size)
        return summarise(experiment.run(Journal(Path(folder, "journal"), keep=False)))


def psnr(*given: Any) -> Row:
    """Each method's PSNR. The arguments are those of `scored`."""
    return {row["model"]: f"{row['psnr']:.2f}" for row in scored(*given)}


def tune(data: Path) -> list[Row]:
    """`tv` with each constant halved and doubled, 96 voxels wide from 18 views."""
    volumes = {path.stem: load(path) for path in sorted((data / "volumes/val").iterdir())}
    rows = []
    for name, factor in [("PRIOR", 1), *((n, f) for n, fs in NEIGHBOURS.items() for f in fs)]:
        with mock.patch.dict(
            vars(tv), {name: factor * getattr(tv, name)} if name.isupper() else {}
        ):
            method, row = (
                {"tv": load_method("tv", CPU, strength=1 if name.isupper() else factor)},
                {"change": "none" if factor == 1 else f"{name} x {factor}"},
            )
            for label, volume in volumes.items():
                for noise in (Noise(photons=2e4), Noise(photons=1e6)):
                    row[f"{label}, {noise.photons:g} photons"] = psnr(
                        volume, method, 96, 18, noise
                    )["tv"]
        rows.append(row)
    return rows


def scores(data: Path, models: str, folder: str = "test") -> list[Row]:
    """`tv`'s strengths are tried on these very scans, which favours it."""
    methods = {name: load_method(name, CPU) for name in models.split(",") if name != "tv"}
    if "tv" in models.split(","):
        methods |= {f"tv at {s}": load_method("tv", CPU, strength=s) for s in STRENGTHS}
    if "anyview" in methods:
        methods["anyview --quality fast"] = load_method("anyview", CPU, quality="fast")
    rows = []
    for path in sorted((data / "volumes" / folder).iterdir()):
        volume = load(path)
        zoom = 1 if folder == "test" else max(volume.shape[1:]) / 256
        for views in (round(25 * zoom), round(50 * zoom)):
            rows.append({"volume": path.name, "views": views} | psnr(volume, methods, None, views))
    return rows


def uncertainty(data: Path, model: str, folder: str = "test") -> list[Row]:
    """The errors within two deviations, the rank correlation, and the factor on the time."""
    method, rows = load_method(model, CPU), []
    methods = {"plain": method, "doubted": replace(method, with_uncertainty=True)}
    for path in sorted((data / "volumes" / folder).iterdir()):
        volume = load(path)
        cells = {f"{n} views": calibration(*scored(volume, methods, None, n)) for n in (24, 128)}
        rows.append({"volume": path.name} | cells)
    return rows


def stack(data: Path, models: str, folder: str = "test") -> list[Row]:
    """The middle 48 slices in a parallel beam, as a volume and with --by-slice."""
    rows = []
    for path in sorted((data / "volumes" / folder).iterdir()):
        volume = load(path)
        middle, side = len(volume) // 2, max(volume.shape[1:])
        hu = np.stack([volume.read(index) for index in range(middle - 24, middle + 24)])
        assert volume.pixel_size
        grid = {"pixel_size": volume.pixel_size[0], "detector_spacing": volume.pixel_size[0]}
        for views in (round(side / 10.24), round(side / 5.12)):
            scanner = Geometry.load("parallel", views=views, detector_count=3 * side // 2, **grid)
            scan = ctcli.simulate(hu, scanner, photons=1e5, protocol="realistic")
            frames, row = (
                scan.line_integrals.transpose(1, 0, 2),
                {"volume": path.name, "views": views},
            )
            for model, by_slice in product(models.split(","), (True, False)):
                given = {"geometry": scan.geometry, "projections": True, "by_slice": by_slice}
                result = ctcli.solve(frames, model, **given)
                (score,) = ctcli.evaluate(hu, result.image)
                row[model + " --by-slice" * by_slice] = f"{score['psnr']:.2f}"
            rows.append(row)
    return rows


def rtk(data: Path) -> list[Row]:
    """64 voxels wide. RTK's settings are tried on this very scan, which favours it."""
    from benchmarks.rtk_peer import Rtk

    def peer(name: str, *settings: float) -> Method:
        def solve(problem: Problem) -> torch.Tensor:
            geometry = problem.projector.geometry
            volume = getattr(Rtk(geometry), name)(
                (problem.y * geometry.pixel)[0, 0].numpy(), *settings
            )
            return torch.from_numpy(volume.copy())[None, None]

        return Method(name, solve, identity=f"{name} {settings}")

    methods = {f"RTK SART, 20 sweeps at {rate}": peer("sart", 20, rate) for rate in (0.3, 1.0)}
    for alpha, beta in ((10, 300), (30, 300), (100, 300), (30, 100), (100, 1000)):
        methods[f"RTK ADMM TV, 50 iterations, alpha {alpha}, beta {beta}"] = peer(
            "admm_tv", 50, alpha, beta
        )
    methods |= {name: load_method(name, CPU) for name in ("tv", "anyview")}
    scores = psnr(load(data / "volumes/test/head.nii.gz"), methods, 64, 25)
    return [{"method": name, "PSNR (dB)": score} for name, score in scores.items()]


def main() -> None:
    parser = arguments(__doc__, "the data folder")
    parser.add_argument(
        "part",
        choices=(
            "tune",
            "val",
            "test",
            "rtk",
            "stack",
            "stack-val",
            "uncertainty",
            "uncertainty-val",
        ),
    )
    parser.add_argument("--model", help="names or weights, with commas between them")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cone, parallel = given.model or "fdk,tv,anyview", given.model or "tv,anyview"
    parts = {
        "tune": tune,
        "val": partial(scores, models=cone, folder="val"),
        "test": partial(scores, models=cone),
        "rtk": rtk,
        "stack": partial(stack, models=parallel),
        "stack-val": partial(stack, models=parallel, folder="val"),
        "uncertainty": partial(uncertainty, model=given.model or "anyview"),
        "uncertainty-val": partial(uncertainty, model=given.model or "anyview", folder="val"),
    }
    show(parts[given.part](given.data))


if __name__ == "__main__":
    main()
