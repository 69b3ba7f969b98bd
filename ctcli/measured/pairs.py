"""Images with the scans that were measured of them, for training and scoring."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ctcli import simulation
from ctcli.base.errors import InputError, warn
from ctcli.base.textfile import Document
from ctcli.flags.reading import Reading
from ctcli.geometry import Geometry
from ctcli.geometry.documents import find
from ctcli.imaging.scan import ScanData
from ctcli.imaging.units import to_attenuation, to_hu
from ctcli.imaging.volume import Array, Volume
from ctcli.io import scans
from ctcli.io.folders import suffix, walk
from ctcli.io.volumes import is_named_sinogram
from ctcli.measured.loading import read_scan
from ctcli.measured.sampling import spread_views
from ctcli.projector import Projector

_MOST_MISFIT = 0.15
_FAR_BETTER = 0.5  # times the misfit, which another pairing must reach to be named


@dataclass(frozen=True)
class Pairs:
    """The n-th sinogram is of the n-th slice, counted through all files in order of name."""

    volumes: list[Volume]
    places: list[tuple[ScanData, int]]
    scanner: Geometry

    @classmethod
    def open(cls, source: Path, volumes: list[Volume], geometry: str | Document | None) -> "Pairs":
        found = [read_scan(str(file), Reading(geometry=geometry)) for file in _files(source)]
        places = [(scan, index) for scan in found for index in range(scan.slices)]
        scanner, slices = found[0].geometry, sum(map(len, volumes))
        if found[0].is_volume:
            raise InputError(
                "--sinograms pairs a slice with a sinogram. Use a fan or a parallel beam."
            )
        if len(places) != slices:
            raise InputError(
                f"--sinograms {source}: it holds {len(places)} sinograms, and there are "
                f"{slices} images."
            )
        for scan in found:
            if scan.geometry.sinogram_shape != scanner.sinogram_shape or not np.allclose(
                scan.geometry.view_angles(), scanner.view_angles()
            ):
                raise InputError(
                    f"{scan.name}: its views or detector are not those of {found[0].name}. "
                    "Pass one scanner's scans."
                )
        return cls(volumes, places, scanner)._checked(
            find(geometry).name if geometry else "their geometry"
        )

    def with_views(self, views: int | None) -> Geometry:
        """The scanner with some of its views."""
        if views in (None, self.scanner.views):
            return self.scanner
        return self.scanner.with_views(self._chosen(views))

    def _chosen(self, views: int | None) -> np.ndarray:
        if (views or 0) > self.scanner.views:
            raise InputError(
                f"--views {views}: the sinograms have only {self.scanner.views} views."
            )
        whole = views is None or views == self.scanner.views
        return np.arange(self.scanner.views) if whole else spread_views(self.scanner, views or 0)

    def read(self, number: int, views: int | None = None) -> Array:
        scan, index = self.places[number]
        return scan.read(index)[self._chosen(views)]

    def scan_of(self, volume: Volume, first: int, size: int | None) -> ScanData:
        """The scan of a stack whose first slice is number `first`, on that stack's grid."""
        geometry, scan = simulation.geometry_for(volume, self.scanner, size), self.places[first][0]
        return replace(
            scan, geometry=geometry, slices=len(volume), source=lambda n: self.read(first + n)
        )

    def _checked(self, geometry: str) -> "Pairs":
        """Each volume's middle slice must give its sinogram, perhaps as attenuation per cm."""
        first, volumes = 0, []
        for volume in self.volumes:
            middle, grid = len(volume) // 2, simulation.geometry_for(volume, self.scanner)
            image = torch.from_numpy(to_attenuation(volume.read(middle)))
            A, y = Projector(grid), self.read(first + middle)
            projected = A(image).numpy()
            size = float(np.linalg.norm(y)) or 1.0
            errors = {
                scale: float(np.linalg.norm(scale * projected - y)) / size for scale in (1.0, 0.1)
            }
            scale = min(errors, key=errors.__getitem__)
            if errors[scale] > _MOST_MISFIT:
                raise InputError(
                    f"{volume.name}, slice {middle}: in {geometry} its projections are "
                    f"{errors[scale]:.0%} from the sinogram in "
                    f"{self.places[first + middle][0].name}. Check --geometry, "
                    "--input-units and the files' order."
                )
            if scale != 1:
                warn(f"{volume.name}: its sinograms show that it holds attenuation per cm.")
            volumes.append(volume if scale == 1 else _scaled(volume, scale))
            self._warn_of_better_pairing(volumes[-1], first, A)
            first += len(volume)
        return replace(self, volumes=volumes)

    def _warn_of_better_pairing(self, volume: Volume, first: int, A: Projector) -> None:
        """A body is so nearly symmetric, and its slices so alike, that a wrong pair can pass."""
        y = self.read(first)
        image, last = (to_attenuation(volume.read(n)) for n in (0, len(volume) - 1))

        def misfit(values: Array) -> float:
            return float(np.linalg.norm(A(torch.from_numpy(values.copy())).numpy() - y))

        others = {
            "its images are mirrored left to right": misfit(image[:, ::-1]),
            "its images are turned upside down": misfit(image[::-1]),
            "its slices are in reverse order": misfit(last),
        }
        best = min(others, key=others.__getitem__)
        if others[best] < _FAR_BETTER * misfit(image):
            warn(f"{volume.name}: its sinograms fit far better if {best}. Check the pairing.")


def _scaled(volume: Volume, factor: float) -> Volume:
    return replace(volume, source=lambda index: to_hu(factor * to_attenuation(volume.read(index))))


def _files(source: Path) -> list[Path]:
    if not source.is_dir():
        return [source]
    files = [
        f
        for f in walk(source)
        if suffix(f) in scans.SUFFIXES and scans.could_be_scan(f) and not f.name.startswith(".")
    ]
    if not files:
        raise InputError(f"--sinograms {source}: there are no scans in this folder.")
    return [file for file in files if is_named_sinogram(file)] or files
