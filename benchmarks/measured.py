"""The measured scans from 45 views: the error on the views left out, and the manual's picture."""

import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.common import arguments, show
from ctcli.imaging.scan import Scan
from ctcli.measured.loading import Reading, load_scan
from ctcli.measured.preparation import prepare
from ctcli.models.methods import load_method
from ctcli.reconstruction import Job
from ctcli.reconstruction.holdout import Holdout

# The centre, and the geometry's keys.
SCANS = {
    "tooth.h5": ("auto", {"image_size": 384, "pixel_size": 1}),
    "stripes.tif": ("auto", {"image_size": 366}),
    "dendrite.mat": (627.2, {"image_size": 256}),
    "dim-beam": ("auto", {"arc": 182}),
}
VIEWS = 45


def load(data: Path, name: str) -> Scan:
    center, keys = SCANS[name]
    how = Reading(flags={"detector_spacing": 1} | keys, center=center, slices=slice(0, 1))
    return load_scan(str(data / "measured" / name), how)


def main() -> None:
    data = arguments(__doc__, "the data folder").parse_args().data
    warnings.simplefilter("ignore")
    cpu = torch.device("cpu")
    jobs = {name: Job(load_method(name, cpu), cpu) for name in ("fbp", "tv", "anyview")}
    figure, rows = Figure((10, 10.4), layout="constrained"), []
    for name, panels in zip(SCANS, figure.subplots(len(SCANS), 1 + len(jobs)), strict=True):
        prepared = prepare(load(data, name), True, True)
        holdout = Holdout(prepared, jobs, [VIEWS], pictured=0)
        errors = {row["model"]: f"{row['unseen_error']:.2%}" for row in holdout.run()}
        rows.append(
            {"scan": name, "repaired": ", ".join(sorted(prepared.survey.repaired()))} | errors
        )
        pictures = holdout.pictures[VIEWS]
        images = {pictures.reference_name: pictures.reference[0]}
        images |= {
            f"{model}, {VIEWS} views": image[0] for model, (image, _) in pictures.images.items()
        }
        high = np.percentile(pictures.reference[0], 99.7)
        for axes, (title, image) in zip(panels, images.items(), strict=True):
            axes.imshow(image, "gray", vmin=-0.1 * high, vmax=1.1 * high)
            axes.set(title=title, xticks=[], yticks=[])
        panels[0].set_ylabel(name)
    figure.savefig("docs/images/measured.jpg", dpi=110, pil_kwargs={"quality": 88})
    show(rows)


if __name__ == "__main__":
    main()
