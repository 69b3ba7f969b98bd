"""The measured scans from few views: the error on the views left out, and their pictures."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.common import arguments, show
from ctcli.evaluation.holdout import Holdout
from ctcli.flags.reading import Reading
from ctcli.imaging.scan import ScanData
from ctcli.measured.loading import read_scan
from ctcli.measured.preparation import prepare
from ctcli.models.methods import load_method
from ctcli.reconstruction.job import Job

# The centre, and the geometry's keys.
SCANS = {
    "tooth.h5": ("auto", {"size": 384, "pixel_size": 1}),
    "stripes.tif": ("auto", {"size": 366}),
    "dendrite.mat": (627.2, {"size": 256}),
    "dim-beam": ("auto", {"arc": 182}),
}
VIEWS = 45
WALNUT = "beam: cone\ndetector_spacing: 0.4\nsource_to_center: 210.66\nsource_to_detector: 553.74"


def load(data: Path, name: str) -> ScanData:
    center, keys = SCANS[name]
    how = Reading(**{"detector_spacing": 1} | keys, center=center, slices="0:1")
    return read_scan(str(data / "measured" / name), how)


def main() -> None:
    parser = arguments(__doc__, "the data folder")
    parser.add_argument("--walnut", action="store_true", help="the cone beam instead")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cpu = torch.device("cpu")
    jobs = {name: Job(load_method(name, cpu), cpu) for name in ("fbp", "tv", "anyview")}
    (walnut if given.walnut else slices)(given.data, jobs)


def walnut(data: Path, jobs: dict[str, Job]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "walnut.yaml")).write_text(WALNUT)
        scan = read_scan(str(data / "measured/walnut_cone.npz"), Reading(geometry=file))
    holdout, rows = Holdout(prepare(scan, True, True), jobs, [25, 40], pictured=128), {}
    for row in holdout.run():
        rows.setdefault(row["views"], {"views": row["views"]})[row["model"]] = (
            f"{row['unseen_error']:.2%}"
        )
    pictures = holdout.pictures[25]
    volumes = {"FDK of all 241 views": pictures.reference}
    volumes |= {
        f"{name.replace('fbp', 'FDK')}, 25 views": planes
        for name, (planes, _) in pictures.images.items()
    }
    for name, count in (("walnut", 1), ("walnut-planes", 3)):
        figure = Figure((10, 2.5 * count + 0.3), layout="constrained")
        grid = figure.subplots(count, len(volumes), squeeze=False)
        for column, (title, planes) in zip(grid.T, volumes.items(), strict=True):
            column[0].set_title(title)
            for axes, plane in zip(column, planes, strict=False):
                axes.imshow(plane, "gray", vmin=-0.005, vmax=0.075)
                axes.axis("off")
        figure.savefig(f"docs/images/{name}.jpg", dpi=110, pil_kwargs={"quality": 88})
    show(list(rows.values()))


def slices(data: Path, jobs: dict[str, Job]) -> None:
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
