"""Draw the guide's picture of what a wrong centre, direction and spacing look like."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.common import arguments
from ctcli import Geometry, Projector
from ctcli.imaging import phantom
from ctcli.imaging.units import to_attenuation, to_hu

MISTAKES = {
    "right": {},
    "centre off by 4 elements": {"detector_offset": 4},
    "direction reversed": {"arc": -360},
    "spacing 20% too small": {"detector_spacing": 1.6},
}


def main() -> None:
    arguments(__doc__).parse_args()
    true = Geometry.load(
        detector="flat",
        views=720,
        image_size=256,
        pixel_size=1,
        detector_count=368,
        detector_spacing=2,
    )
    sinogram = Projector(true)(to_attenuation(torch.from_numpy(phantom.head(256))))
    figure = Figure((10, 2.8), layout="constrained")
    for axes, (title, changes) in zip(figure.subplots(1, 4), MISTAKES.items(), strict=True):
        image = to_hu(Projector(true.replace(**changes)).fbp(sinogram, "hann"))
        level = float(image[100:156, 100:156].median())
        axes.imshow(image, "gray", vmin=level - 120, vmax=level + 120)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path := Path("docs/images/mistakes.png"), dpi=100)
    print(path)


if __name__ == "__main__":
    main()
