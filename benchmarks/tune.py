"""Score a classical method's constants beside their neighbours, on validation slices."""

import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import torch

from benchmarks.common import arguments, show
from ctcli import Geometry
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.tables import summarise
from ctcli.evaluation.trial import Condition
from ctcli.imaging.noise import Noise
from ctcli.io.volumes import open_volumes
from ctcli.models import methods

CPU = torch.device("cpu")
NEIGHBOURS = {
    "tv": {
        "FIRST_WEIGHT": (0.05, 0.2),
        "LAST_WEIGHT": (5e-4, 2e-3),
        "EDGE_ERROR": (0.03, 0.12),
        "NOISE_WEIGHT": (0.02, 0.08),
        "PRIOR": (1.0, 4.0),
        "iterations": (100, 400),
    },
    "admm-tv": {"THRESHOLD": (0.05, 0.2), "INNER_ITERATIONS": (2, 5)},
    "art-tv": {"STEP": (0.15, 0.5), "iterations": (15, 60)},
    "sart": {"RELAXATION": (0.5, 1.5), "iterations": (10, 40)},
    "cgls": {"iterations": (20, 80)},
    "svmbir": {
        "SNR_DB": (50.0, 58.0),
        "EXPONENT": (1.1,),
        "THRESHOLD": (0.07, 0.6),
        "ITERATIONS": (300,),
    },
}


def main() -> None:
    parser = arguments(__doc__, "ct/val, never ct/test")
    parser.add_argument("model", choices=NEIGHBOURS)
    given = parser.parse_args()
    peer = given.model == "svmbir"
    module = import_module(
        "benchmarks.peers" if peer else f"ctcli.models.classical.{given.model.replace('-', '_')}"
    )
    scanner, volumes = Geometry.load("clinical"), open_volumes(given.data)
    conditions = {
        "32 views": Condition(scanner.replace(views=32)),
        "64, realistic": Condition(scanner, protocol="realistic"),
        "64, 1e5 photons": Condition(scanner, Noise(photons=1e5)),
    }
    if peer:  # it takes a minute a slice
        conditions, volumes = {"64, realistic": module.SCAN}, module.slices(volumes)[:2]
    rows = []
    for change in [
        {},
        *({key: value} for key, values in NEIGHBOURS[given.model].items() for value in values),
    ]:
        constants = {key: value for key, value in change.items() if key.isupper()}
        with mock.patch.dict(vars(module), constants), tempfile.TemporaryDirectory() as folder:
            method = (
                module.svmbir()
                if peer
                else methods.load_method(given.model, CPU, iterations=change.get("iterations"))
            )
            experiment = Experiment(volumes, {given.model: method}, list(conditions.values()), CPU)
            scores = summarise(experiment.run(Journal(Path(folder, "journal"), keep=False)))
        rows.append(
            {"change": change or "none"}
            | {name: f"{row['psnr']:.2f}" for name, row in zip(conditions, scores, strict=True)}
        )
    show(rows)


if __name__ == "__main__":
    main()
