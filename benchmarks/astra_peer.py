"""ASTRA's CPU code on a ctcli geometry.

ASTRA is under the GPL: only tests and benchmarks use it.
"""

import astra
import numpy as np

from ctcli import Geometry


class Astra:
    """`kind` is `line`, `strip` or, for a parallel beam, `linear`."""

    def __init__(self, geometry: Geometry, kind: str = "line") -> None:
        assert geometry.detector == "flat", "ASTRA has no curved detector"
        rows, columns = geometry.image_size
        self.pixel = geometry.pixel  # ASTRA is given pixels as its unit of length
        self.volume = astra.create_vol_geom(rows, columns)
        shared = (
            geometry.detector_spacing / self.pixel,
            geometry.detector_count,
            np.radians(geometry.view_angles()),
        )
        if geometry.beam == "parallel":
            self.rays = astra.create_proj_geom("parallel", *shared)
        else:
            source = geometry.source_to_center / self.pixel
            self.rays = astra.create_proj_geom(
                "fanflat", *shared, source, geometry.source_to_detector / self.pixel - source
            )
            kind += "_fanflat"
        if geometry.detector_offset:
            self.rays = astra.geom_postalignment(self.rays, -geometry.detector_offset)
        self.projector = astra.create_projector(kind, self.rays, self.volume)

    def project(self, image: np.ndarray) -> np.ndarray:
        handle, sinogram = astra.create_sino(np.asarray(image), self.projector)
        astra.data2d.delete(handle)
        return sinogram * self.pixel

    def backproject(self, sinogram: np.ndarray) -> np.ndarray:
        handle, image = astra.create_backprojection(np.asarray(sinogram), self.projector)
        astra.data2d.delete(handle)
        return image * self.pixel

    def solve(
        self, algorithm: str, sinogram: np.ndarray, steps: int, **options: object
    ) -> np.ndarray:
        """A step of SART is one view."""
        handles = [
            astra.data2d.create("-sino", self.rays, np.asarray(sinogram) / self.pixel),
            astra.data2d.create("-vol", self.volume, 0),
        ]
        config = astra.astra_dict(algorithm)
        config |= {
            "ProjectorId": self.projector,
            "ProjectionDataId": handles[0],
            "ReconstructionDataId": handles[1],
            "option": options,
        }
        running = astra.algorithm.create(config)
        astra.algorithm.run(running, steps)
        image = astra.data2d.get(handles[1])
        astra.algorithm.delete(running)
        astra.data2d.delete(handles)
        return image
