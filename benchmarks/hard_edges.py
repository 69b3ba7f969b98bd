"""Exact line integrals of hard-edged ellipses, whose rays have no width."""

import warnings
from itertools import product

import torch

from benchmarks.common import arguments, show
from ctcli import Projector
from ctcli.base.rows import Row
from ctcli.imaging import phantom
from ctcli.models.methods import Method, load_methods
from tests.support import ELLIPSES, analytic, draw, psnr, small

# Neither is drawn by the code that makes the ellipses for training.
OBJECTS = {
    "three ellipses": ELLIPSES,
    "a head": [
        (2e-5 * hu, *(120 * length for length in lengths), tilt)
        for hu, *lengths, tilt in phantom.ELLIPSES
    ],
}


def scores(methods: dict[str, Method]) -> list[Row]:
    """At 128 x 128, with no noise."""
    rows = []
    for (name, ellipses), beam, views in product(OBJECTS.items(), ("fan", "parallel"), (24, 64)):
        geometry = small(beam=beam, views=views)
        scan = Projector(geometry), analytic(ellipses, geometry)[None], None
        found = {
            m: psnr(method(*scan)[0], draw(ellipses, geometry)) for m, method in methods.items()
        }
        rows.append(
            {"object": name, "beam": beam, "views": views}
            | {model: f"{value:.2f}" for model, value in found.items()}
        )
    return rows


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", default="tv,anyview")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    show(scores(load_methods(given.model, None, torch.device("cpu"), None)))


if __name__ == "__main__":
    main()
