"""What ten minutes on one half of a new object gain on its other half."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.common import arguments, show
from benchmarks.cone_quality import CPU, NOISE, load, psnr
from ctcli import Geometry
from ctcli.base.rows import Row
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.tables import summarise
from ctcli.evaluation.trial import Condition
from ctcli.models.methods import Method, load_method
from tools.gather_training_data import in_hu

OBJECT, VIEWS = "volumes/val/trabecular-bone.tif", 25


def of_slices(path: Path, methods: dict[str, Method]) -> Row:
    condition = Condition(Geometry.load("parallel", views=VIEWS), NOISE, "realistic")
    experiment = Experiment([load(path)], methods, [condition], CPU)
    rows = summarise(experiment.run(Journal(path.with_suffix(".jsonl"), keep=False)))
    return {row["model"]: f"{row['psnr']:.2f}" for row in rows}


def main() -> None:
    parser = arguments(__doc__, "the data folder")
    parser.add_argument("--minutes", default="10")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    whole = tifffile.imread(given.data / OBJECT)
    middle = len(whole) // 2
    with tempfile.TemporaryDirectory() as folder:
        dense, other, some, run = (Path(folder, n) for n in ("dense.tif", "b.tif", "c.tif", "run"))
        parts = {
            dense: (in_hu(whole)[: middle - 10] + 1000) * 2e-5,
            other: whole[middle + 10 :],
            some: whole[middle + 10 :: 15],
        }
        for path, values in parts.items():
            tifffile.imwrite(path, np.ascontiguousarray(values), photometric="minisblack")
        flags = f"--input-units mu --weights shipped --minutes {given.minutes}".split()
        subprocess.run(
            [sys.executable, "-m", "ctcli", "train", dense, *flags, "--out", run], check=True
        )
        methods = {
            "tv": load_method("tv", CPU),
            "shipped": load_method("anyview", CPU),
            "taught": load_method("anyview", CPU, run),
        }
        show(
            [
                {"scan": "slices"} | of_slices(some, methods),
                {"scan": "a cone beam"} | psnr(load(other), methods, None, VIEWS),
            ]
        )


if __name__ == "__main__":
    main()
