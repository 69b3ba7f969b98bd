"""What TV leaves unexplained in right and wrong geometries: the grounds for
`reconstruct`'s warning.
"""

import numpy as np
import torch

from benchmarks.common import arguments, show
from ctcli import Geometry, Projector, simulation
from ctcli.imaging.noise import Noise
from ctcli.io.volumes import open_volumes
from ctcli.measured import misfit

MISTAKES = {
    "none": {},
    "centre off by 1 element": {"detector_offset": 1},
    "centre off by 3 elements": {"detector_offset": 3},
    "centre off by 10 elements": {"detector_offset": 10},
    "direction reversed": {"arc": -360},
    "arc of 350 degrees": {"arc": 350},
    "arc of 180 degrees": {"arc": 180},
    "fan taken as parallel": {"beam": "parallel", "detector_spacing": 0.7047},
    "image too small for the object": {"image_size": 320},
}


def main() -> None:
    volumes = open_volumes(arguments(__doc__, "ct/val").parse_args().data)[:4]
    rows = {name: {"mistake": name} for name in MISTAKES}
    for views, noise in ((32, Noise()), (128, Noise()), (64, Noise(photons=1e4))):
        found = {name: [] for name in MISTAKES}
        for volume in volumes:
            geometry = simulation.geometry_for(volume, Geometry.load(views=views))
            scan = simulation.simulate(
                volume, geometry, noise, 0, "realistic", torch.device("cpu"), "auto"
            )
            for name, changes in MISTAKES.items():
                found[name].append(
                    100
                    * misfit.nearest(
                        Projector(geometry.replace(**changes)),
                        torch.from_numpy(scan.read(0))[None],
                        None,
                    ).excess
                )
        for name, shares in found.items():
            rows[name][
                f"{views} views" + (f", {noise.photons:g} photons" if noise.photons else "")
            ] = f"{np.min(shares):.2f} to {np.max(shares):.2f}%"
    show(list(rows.values()))


if __name__ == "__main__":
    main()
