"""Whatever a file holds of a scan, before it is known to be line integrals in a known geometry."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli import limits
from ctcli.errors import InputError, warn
from ctcli.io import sinograms, stream
from ctcli.io.folders import suffix
from ctcli.io.npy import NpyFile
from ctcli.io.sinograms import Description

Values = NDArray[np.generic]

CONTAINERS = {".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".npz": "npz", ".mat": "matlab"}
SUFFIXES = (".npy", ".tif", ".tiff", *CONTAINERS)

# The names under which people save each part, in lower case.
SINOGRAM_NAMES = ("sinogram", "sinograms", "sino", "data", "projections", "proj", "counts")
ANGLE_NAMES = ("angles", "theta", "angle", "thetas")
FLAT_NAMES = ("flat", "flats", "white", "data_white")
DARK_NAMES = ("dark", "darks", "data_dark")


@dataclass(frozen=True)
class Stack:
    shape: tuple[int, int, int]
    read: Callable[[int], Values]

    @classmethod
    def of(cls, array: Values) -> "Stack":
        planes = array.reshape(-1, *array.shape[-2:])
        return cls((len(planes), planes.shape[1], planes.shape[2]), planes.__getitem__)


@dataclass(frozen=True)
class Measurement:
    name: str
    data: Stack  # (slices, views, detectors), unless the user's array is laid out otherwise
    description: Description | None = None
    stated: dict[str, Any] = field(default_factory=dict)  # geometry keys that the file gives
    flat: Stack | None = None
    dark: Stack | None = None
    ordered: bool = False  # the format fixes the order of the axes
    streamed: bool = False


def open_measurement(source: str, has_geometry: bool = False) -> Measurement:
    if source == "-":
        incoming = stream.receive(sys.stdin.buffer, "sinograms")
        description = sinograms.parse_description(incoming.document) if incoming.document else None
        found = Measurement(
            stream.NAME, Stack(incoming.shape, incoming.read), description, streamed=True
        )
    elif suffix(Path(source)) in CONTAINERS and Path(source).is_file():
        found = import_module(f"ctcli.io.{CONTAINERS[suffix(Path(source))]}").read(Path(source))
    else:
        found = Measurement(source, open_stack(Path(source)))
        if suffix(Path(source)) == ".npy":
            found = replace(
                found, description=sinograms.read_description(Path(source), has_geometry)
            )
    limits.check_sinogram(found.name, *found.data.shape)
    return found


def could_be_scan(path: Path) -> bool:
    return (
        any(suffix(f) in (".tif", ".tiff") for f in path.iterdir())
        if path.is_dir()
        else suffix(path) in SUFFIXES
    )


def open_stack(path: Path) -> Stack:
    if not path.exists():
        hint = (
            f"Run `ctcli simulate {path}` first."
            if str(path) in ("sample", "phantom")
            else "Check the path."
        )
        raise InputError(f"{path}: no such file or folder. {hint}")
    if path.is_dir() or suffix(path) in (".tif", ".tiff"):
        from ctcli.io.tiff import TiffStack

        pages = TiffStack.open(path)
        return Stack(pages.shape, pages.read)
    if suffix(path) != ".npy":
        raise InputError(
            f"{path}: a sinogram's name ends in {', '.join(SUFFIXES)}. For images, run `ctcli "
            "simulate` first."
        )
    array = NpyFile.open(path)
    return Stack(array.shape, array.read)


def pick(path: Path, shapes: dict[str, tuple[int, ...]]) -> dict[str, str]:
    """Which of a container's arrays is the `data`, and which the `angles`, `flat` and `dark`."""
    by_name = {key.rsplit("/", 1)[-1].lower(): key for key in reversed(shapes)}
    parts = {"data": SINOGRAM_NAMES, "angles": ANGLE_NAMES, "flat": FLAT_NAMES, "dark": DARK_NAMES}
    found = {
        part: by_name[name]
        for part, names in parts.items()
        for name in reversed(names)
        if name in by_name
    }
    if "data" not in found:
        planes = [
            key
            for key, shape in shapes.items()
            if sum(n > 1 for n in shape) > 1 and key not in found.values()
        ]
        if len(planes) != 1:
            held = ", ".join(list(shapes)[:12]) or "no arrays"
            raise InputError(f"{path}: it holds {held}. Save the scan under the name `sinogram`.")
        found["data"] = planes[0]
    return found


def in_degrees(path: Path, angles: Values, unit: str = "") -> list[float]:
    values = np.asarray(angles, dtype=np.float64).ravel()
    guessed = not unit and len(values) > 2 and np.ptp(values) < 7
    if guessed:
        warn(f"{path}: its angles span under 7 and state no unit, so they are read as radians.")
    return (np.degrees(values) if guessed or unit.lower().startswith("rad") else values).tolist()


def from_arrays(path: Path, arrays: dict[str, Values]) -> Measurement:
    """`arrays` has the keys of `pick`."""
    flat, dark = (
        Stack.of(np.atleast_2d(arrays[part])) if part in arrays else None
        for part in ("flat", "dark")
    )
    stated = {"angles": in_degrees(path, arrays["angles"])} if "angles" in arrays else {}
    return Measurement(str(path), Stack.of(arrays["data"]), stated=stated, flat=flat, dark=dark)
