"""Draw the README's picture: the sample slice from 64 views."""

import tempfile
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.common import arguments
from ctcli import Geometry
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.trial import Condition
from ctcli.imaging.display import NAMED
from ctcli.io.volumes import open_volumes
from ctcli.models.methods import load_methods


def main() -> None:
    arguments(__doc__).parse_args()
    cpu, condition = torch.device("cpu"), Condition(Geometry.load(), protocol="realistic")
    experiment = Experiment(
        open_volumes("sample"),
        load_methods("fbp,tv,mist,anyview", None, cpu, None),
        [condition],
        cpu,
        pictured=0,
    )
    with tempfile.TemporaryDirectory() as folder:
        list(experiment.run(Journal(Path(folder, "journal"), keep=False)))
    pictures = experiment.pictures[condition]
    panels = {"reference": pictures.reference} | {
        name: hu for name, (hu, _) in pictures.images.items()
    }
    figure = Figure((11, 2.8), layout="constrained")
    for axes, (name, hu) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(hu[0][:, 40:-40], "gray", vmin=NAMED["soft"][0], vmax=NAMED["soft"][1])
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path := Path("docs/images/demo.png"), dpi=130)
    print(path)


if __name__ == "__main__":
    main()
