"""Zeiss Xradia's .txrm, which is an OLE file with a stream for each image and each setting."""

import weakref
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from ctcli.base import limits
from ctcli.base.errors import InputError, reading
from ctcli.geometry import Floats
from ctcli.io.measurement import Stack, Values
from ctcli.io.scanners import orbit
from ctcli.io.scanners.source import Source

_KIND = "Zeiss .txrm"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # as XrayGeometry. The microscopes with a zone plate have another value.
_PER_STORAGE = 100  # images
_STEADY = 0.01  # the share by which a distance may change between views


class _File:
    """An open .txrm. Its streams' names are matched in any letter case."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size
        file = path.open("rb")
        weakref.finalize(self, file.close)
        header = file.read(76)
        if header[:8] != olefile.MAGIC:
            raise ValueError("it does not start as an OLE file does")
        # olefile would follow a false count of sectors for hours.
        shift, counts = header[30], np.frombuffer(header, "<u4")[[11, 16, 18]]
        if header[30:34] not in (b"\x09\0\6\0", b"\x0c\0\6\0") or counts.max() > self.size >> shift:
            raise ValueError("its header claims more than it holds")
        self.ole = olefile.OleFileIO(file)
        self.sizes = {"/".join(at).lower(): self.ole.get_size(at) for at in self.ole.listdir()}
        if max(self.ole.root.size, *self.sizes.values(), 0) > self.size:
            raise ValueError("a stream claims more than the file holds")

    def numbers(self, name: str, dtype: str = "<f4") -> Floats:
        """A stream's numbers, of which there are none if it is absent."""
        data = self.ole.openstream(name).read() if name.lower() in self.sizes else b""
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, dtype, len(data) // 4).astype(np.float64)

    def whole(self, name: str, default: int | None = None) -> int:
        """A stream's one whole number."""
        if len(found := self.numbers(name, "<u4")):
            return int(found[0])
        if default is None:
            raise ValueError(f"it has no {name}")
        return default

    def images(self, names: list[str], code: int, shape: tuple[int, int]) -> Stack | None:
        """Some streams as a stack, or None if any is absent or has another size."""
        if code not in _TYPES:
            raise InputError(
                f"{self.path}: its pixels have DataType {code}, which ctcli does not know. Export "
                "the projections as TIFF."
            )
        size = shape[0] * shape[1] * np.dtype(_TYPES[code]).itemsize

        def read(index: int) -> Values:
            with reading(self.path, _KIND):
                data = self.ole.openstream(names[index]).read()
                return np.frombuffer(data, _TYPES[code]).reshape(shape)

        whole = all(self.sizes.get(name.lower()) == size for name in names)
        return Stack((len(names), *shape), read) if whole else None


def describe(path: Path, fields: tuple[Path, ...] = ()) -> Source:
    """Describe a .txrm. Its reference image is not needed where `fields` are given."""
    with reading(path, _KIND):
        file = _File(path)
        shape = file.whole("ImageInfo/ImageHeight"), file.whole("ImageInfo/ImageWidth")
        planned = file.whole("ImageInfo/NoOfImages")
        views = min(planned, file.whole("ImageInfo/ImagesTaken", planned) or planned)
        limits.check_sinogram(path, shape[0], views, shape[1])
        names = [f"ImageData{n // _PER_STORAGE + 1}/Image{n + 1}" for n in range(views)]
        if not (frames := file.images(names, file.whole("ImageInfo/DataType"), shape)):
            raise ValueError(f"it does not hold its {views} images of {shape[0]} x {shape[1]}")
        keys, assumptions, refusal = _geometry(file, views)
        flat, cautions = _reference(file, shape)
        cautions, shifts = cautions * (not fields), _shifts(file, views)
    if keys["beam"] == "cone" and shifts.any():
        keys["shifts"] = shifts.tolist()
    elif (largest := np.abs(shifts - np.median(shifts, axis=0)).max()) > 0.5:
        cautions += (
            f"it states a shift for each view, of up to {largest:.3g} pixels. Slices of a parallel "
            "beam are solved without them, so the image is blurred by as much. Try --align.",
        )
    if views < planned:
        cautions += (f"the scan stopped after {views} of its {planned} projections.",)
    return Source(
        path,
        "Zeiss",
        keys,
        frames,
        True,
        flat,
        unsure=True,
        refusal=refusal,
        cautions=cautions,
        assumptions=assumptions,
    )


def _geometry(file: _File, views: int) -> tuple[dict[str, Any], tuple[str, ...], str]:
    """The geometry's keys, what they assume, and the refusal of another orbit."""
    keys: dict[str, Any] = {}
    angles = file.numbers("ImageInfo/Angles")[:views]
    if len(angles) == views and np.isfinite(angles).all() and np.ptp(angles):
        keys["angles"] = angles.round(5).tolist()
    # The source lies on the negative side of the axis. PixelSize holds at the axis, in microns.
    source, detector, pixel = (
        np.abs(np.nan_to_num(file.numbers(f"ImageInfo/{name}")[:views], posinf=0, neginf=0))
        for name in ("StoRADistance", "DtoRADistance", "PixelSize")
    )
    near, far, spacing = (float(given[:1].sum()) for given in (source, detector, pixel / 1000))
    placeholders = not (near and far) or near == far == 1
    if placeholders or file.whole("ImageInfo/XrayGeometry", _CONE) != _CONE:
        cause = f"its distances ({near:g} and {far:g} mm) are placeholders"
        assumption = (
            f"{cause if placeholders else 'its XrayGeometry is no cone'}, so it is read as a "
            "parallel beam. For a cone beam, pass --geometry with the distances and "
            "detector_spacing."
        )
        keys |= {"beam": "parallel"} | ({"detector_spacing": spacing} if spacing else {})
        return keys, (assumption,), ""
    keys |= {"beam": "cone", "source_to_center": near, "source_to_detector": near + far}
    if spacing:
        keys["detector_spacing"] = spacing * (near + far) / near
    if np.ptp(source) > _STEADY * near or np.ptp(detector) > _STEADY * (near + far):
        setting = "StoRADistance with DtoRADistance"
        return keys, (), orbit.refusal(setting, "a distance that changes from view to view")
    return keys, (), ""


def _reference(file: _File, shape: tuple[int, int]) -> tuple[Stack | None, tuple[str, ...]]:
    """The images of the open beam, and a caution if they cannot be used."""
    if file.whole("ImageInfo/OriginalDataRefCorrected", 0):
        return None, ()
    for storage in ("referencedata", "multireferencedata"):
        start = f"{storage}/image"
        names = [n for n in file.sizes if n.rstrip("0123456789") == start]
        if names and (found := file.images(names, file.whole(f"{storage}/DataType", 10), shape)):
            return found, ()
        if names:
            return None, ("its reference image has another size than its views, and is not used.",)
    return None, ()


def _shifts(file: _File, views: int) -> Floats:
    """Each view's `shifts`. The file states how far its picture must be moved to undo them."""
    stated = [np.nan_to_num(file.numbers(f"Alignment/{axis}-Shifts")[:views]) for axis in "XY"]
    whole = [each if len(each) == views else np.zeros(views) for each in stated]
    return -np.transpose(whole).clip(-1e4, 1e4).round(3)
