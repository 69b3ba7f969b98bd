"""`ctcli.Scan` and `ctcli.load_scan`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ctcli.api.arguments import (
    ArrayLike,
    FieldLike,
    GeometryLike,
    PathName,
    RegionLike,
    anchored,
    changed_keywords,
    stack_of,
)
from ctcli.base import inputs
from ctcli.base.errors import InputError
from ctcli.flags.reading import Reading
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io.measurement import Measurement, Stack
from ctcli.measured import sampling
from ctcli.measured.loading import open_outline, with_files_found
from ctcli.measured.preparation import Prepared, prepare


class Scan:
    """Line integrals in a known geometry, ready for `solve`.

    `load_scan` makes one from a file or from counts, and `simulate` makes one from images.

    Args:
        line_integrals: An array or a tensor (slices, views, detectors), or (views, detectors) for
            one slice. In a cone beam the first axis is the detector's rows. It is copied.
        geometry: A `Geometry`, a preset's name or a geometry file.
        photons: The photons a ray in the open beam. Without it, the noise is estimated.
        electronic_noise: The variance of the electronic noise, in counts squared.
        name: What messages call the scan.

    >>> import ctcli, numpy
    >>> geometry = ctcli.Geometry.load("parallel", views=24, image_size=64)
    >>> block = numpy.pad(numpy.full((24, 24), 0.02), 20)
    >>> scan = ctcli.Scan(ctcli.Projector(geometry)(block), geometry)
    >>> scan.line_integrals.shape == (1, *scan.geometry.sinogram_shape)
    True
    """

    def __init__(
        self,
        line_integrals: ArrayLike,
        geometry: GeometryLike,
        *,
        photons: float | None = None,
        electronic_noise: float = 0.0,
        name: str = "the scan",
    ) -> None:
        flags = changed_keywords(Scan, locals()) | {"geometry": anchored(geometry)}
        if geometry is None:
            raise InputError("a Scan needs its geometry: a Geometry, a preset's name or a file.")
        self._open(Measurement(name, stack_of(line_integrals, name), ordered=True), flags)
        read_now(self)

    def _open(
        self, source: str | Measurement, flags: dict[str, Any], data: ScanData | None = None
    ) -> None:
        self._source, self._reading = source, with_files_found(Reading.of(flags), source)
        with inputs.continuing() as self._inputs:
            if data:
                self._outline = self._data = data
            else:
                outline = open_outline(source, self._reading)
                self._outline, self._read = outline.scan, outline.read

    @cached_property
    def _data(self) -> ScanData:
        with inputs.continuing(self._inputs) as self._inputs:
            return self._read()

    @property
    def name(self) -> str:
        """What messages call the scan."""
        return self._data.name

    @cached_property
    def _kept(self) -> ScanData:
        reading, scan = self._reading, self._data
        scan = scan if scan.previewed else sampling.binned(scan, reading.bin or 1)
        count = reading.take_views or 0
        is_enough = scan.previewed and count >= scan.geometry.counted_views
        return sampling.take_views(scan, count) if count and not is_enough else scan

    @property
    def geometry(self) -> Geometry:
        """The geometry of `line_integrals`, with the centre and the tilt that were found."""
        return self._kept.geometry

    @cached_property
    def line_integrals(self) -> Array:
        """The array (slices, views, detectors), after `bin` and `take_views` but not repaired."""
        values = np.stack(list(self._kept))
        values.flags.writeable = False  # a change to this copy would not reach `solve`
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the same file, or gets the array."""
        source = self._source
        if isinstance(source, Measurement):
            source = replace(source, data=Stack.of(np.stack(list(source.data))))
        return open_scan, (source, flags_of(self))

    def __repr__(self) -> str:
        shape = self._kept.slices, *self.geometry.sinogram_shape
        return f"<Scan {self.name!r}: {shape}, {self.geometry.beam} beam>"


def load_scan(
    source: PathName | ArrayLike,
    geometry: GeometryLike | None = None,
    *,
    dataset: str | None = None,
    counts: bool | None = None,
    flat: FieldLike | None = None,
    dark: FieldLike | None = None,
    projections: bool = False,
    raw: str | None = None,
    rotate_frames: int | None = None,
    flip_frames: str | None = None,
    crop_rows: str | slice | range | None = None,
    crop_columns: str | slice | range | None = None,
    drop_views: str | int | Sequence[int] | None = None,
    invert: bool = False,
    angles: PathName | Sequence[float] | ArrayLike | None = None,
    center: float | str | None = None,
    align: bool = False,
    remove_rings: bool = False,
    by_slice: bool = False,
    bin: int | None = None,
    slices: str | slice | range | None = None,
    region: RegionLike | None = None,
    preview: bool = False,
    take_views: int | None = None,
    photons: float | None = None,
    electronic_noise: float = 0.0,
    views: int | None = None,
    size: int | None = None,
    arc: float | None = None,
    start_angle: float | None = None,
    pixel_size: float | None = None,
    detector_count: int | None = None,
    detector_spacing: float | None = None,
    detector_offset: float | None = None,
) -> Scan:
    """Read a scan as line integrals, and settle its geometry. Large files stay on the disk.

    Args:
        source: A sinogram, projections, a scanner's description, or an array.
        geometry: A `Geometry`, a preset's name or a file. The default is what the source states.
        dataset: Which array of a .mat, .npz or HDF5 file is the scan.
        counts: True if the source holds intensities, and False if it surely does not.
        flat: The open beam: a file, a folder, a pattern such as "io*.tif", or an array. The
            default is the source's, or the detector's edges.
        dark: The detector's reading without a beam, in the same forms.
        projections: True if the stack is (views, rows, detectors).
        raw: The type and the shape of frames with no header, as in "uint16:1024x1024".
        rotate_frames: Turn each projection anticlockwise by 90, 180 or 270 degrees.
        flip_frames: Then reverse the order of its `rows` or its `columns`.
        crop_rows, crop_columns: Then keep only this part, as "A:B", a slice or a range.
        drop_views: Leave out these views, as "17,40:44" or a list.
        invert: The frames are negatives.
        angles: Each view's angle in degrees, or a text, CSV or .tlt file of them.
        center: The rotation axis in detector elements from 0, or `auto` to find it.
        align: Find each view's shifts from the data. They become the geometry's `shifts`.
        remove_rings: Level out the elements' gains.
        by_slice: Solve the rows of a measured parallel beam one at a time. Without it, anyview
            and tv take 16 or more as a volume.
        bin: Average so many detector columns, and in a cone beam as many rows.
        slices: Only these slices, as "200:264", a slice or a range.
        region: Only these rows and columns of the image, as "100:356,0:256" or as two slices.
        preview: Read only a small copy, for a quick look at low resolution.
        take_views: Keep so many evenly spread views, or on a helix so many in each turn.
        photons: The photons a ray in the open beam. The default is the source's, or estimated.
        electronic_noise: The variance of the electronic noise, in counts squared.
        views: The number of views that the scan has.
        size: The image's longer side in pixels, over the same field.
        arc, start_angle, pixel_size, detector_count, detector_spacing, detector_offset: These
            override the geometry's keys of the same names.

    Returns:
        The `Scan`.

    >>> import ctcli
    >>> _ = ctcli.simulate("sample", "parallel", views=90, size=64, output="scan.npy")
    >>> ctcli.load_scan("scan.npy", take_views=30).geometry.views
    30
    """
    flags = changed_keywords(load_scan, locals())
    flags |= {
        key: anchored(flags[key]) for key in flags.keys() & {"geometry", "flat", "dark", "angles"}
    }
    return read_now(scan_of(anchored(source), flags))


def open_scan(
    source: str | Measurement, flags: dict[str, Any], data: ScanData | None = None
) -> Scan:
    """The scan of a source. `data` is what reading it with these flags gives, if that is known."""
    scan = object.__new__(Scan)
    scan._open(source, flags, data)
    return scan


def read_now(scan: Scan) -> Scan:
    """The scan, once its data have been read. Until it is needed, only its headers are."""
    scan._outline = scan._data
    return scan


def outline_of(scan: Scan) -> ScanData:
    """What is known of a scan without reading its data."""
    return scan._outline


def flags_of(source: Any) -> dict[str, Any]:
    """The flags with which a scan was loaded. Anything else that stands for a scan has none."""
    reading = source._reading if isinstance(source, Scan) else Reading()
    return {key: getattr(reading, key) for key in reading.model_fields_set}


def scan_of(source: Any, flags: dict[str, Any]) -> Scan:
    """The scan that a path, an array or a Scan gives when it is read with these flags."""
    if isinstance(source, str | PathLike):
        return open_scan(str(source), flags)
    if not isinstance(source, Scan):
        return open_scan(Measurement("the scan", stack_of(source, "the scan")), flags)
    # Views are taken after the repairs, so another number of them needs no second reading.
    before = flags_of(source)
    others = (flags.keys() | before.keys()) & Reading.model_fields.keys() - {"take_views"}
    same = all(flags.get(key) is before.get(key) for key in others)
    known = source._data if same and not source._data.simulated else None
    with inputs.continuing(source._inputs):
        return open_scan(source._source, flags, known)


def prepared_scan(scan: Scan, repair: str) -> Prepared:
    """The scan as it is solved: repaired and binned, but still with all of its views."""
    return prepare(scan._data, repair, True, scan._reading.bin)
