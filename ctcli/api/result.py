"""`ctcli.Result`."""

import io
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.api.arguments import PathName, WindowLike, changed_keywords, output_name
from ctcli.base import inputs
from ctcli.base.errors import InputError
from ctcli.base.spelling import spelled
from ctcli.flags.solving import Writing
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Array, Placement, Volume
from ctcli.io.images import Destination
from ctcli.measured.verdict.grades import Verdict
from ctcli.reconstruction import settings_files


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A reconstruction with its verdict and its record. A notebook shows it as a picture.

    Attributes:
        image: The array (slices, rows, columns), in `units`.
        uncertainty: Each voxel's expected error as one standard deviation, in the image's shape and
            units. It is None unless `solve` was asked for it.
        units: `hu`, or `mu` for attenuation per mm.
        geometry: The geometry of the views and elements that were used, with the whole grid.
            That of the whole scan is `record["geometry"]`.
        placement: Where the slices lie, in DICOM's patient coordinates.
        verdict: `good`, `doubtful` or `bad`. It is empty after a dry run or a shard.
        causes: The words for what lowered the verdict, such as `truncation`.
        repaired: The flaws that were taken out of the scan.
        suspected: The flaws that the data hint at, and that were left in.
        unchecked: The checks that cannot judge this scan.
        misfit: How far the image's projections are from the data, as a share of the data.
        explanation: The verdict in sentences, with what to try.
        record: All that made the image, as its file's header has it.
        plan: The `shape`, `chunks`, `memory_gb`, `disk_gb` and `seconds` that were planned. After a
            run, `solved` counts the chunks that it solved itself.

    >>> import ctcli
    >>> result = ctcli.solve(ctcli.simulate("sample", views=32, size=64), "tv")
    >>> result
    <Result of tv: (1, 64, 64) in hu, good>
    >>> result.causes, result.record["model"]
    ([], 'tv')
    """

    arrays: dict[str, Array]
    geometry: Geometry
    record: dict[str, Any]
    _verdict: Verdict | None
    _scan: ScanData
    _inputs: inputs.Inputs = field(default_factory=dict)
    plan: dict[str, Any] = field(default_factory=dict)

    @property
    def _judged(self) -> Verdict:
        if self._verdict is None:
            raise InputError("a dry run or a shard makes no image. Its result has only a `plan`.")
        return self._verdict

    @property
    def image(self) -> Array:
        if self._judged and "image" not in self.arrays:
            raise InputError(
                "the image went to the output, and was not kept in memory. Read it with "
                "load_images, or leave out --output."
            )
        return self.arrays["image"]

    @property
    def uncertainty(self) -> Array | None:
        return self.arrays.get("uncertainty")

    @property
    def units(self) -> str:
        return str(self.record["settings"]["units"])

    @property
    def placement(self) -> Placement:
        return self._scan.placed()

    @property
    def verdict(self) -> str:
        return self._verdict.grade if self._verdict else ""

    @property
    def causes(self) -> list[str]:
        return list(self.record.get("causes", ()))

    @property
    def repaired(self) -> list[str]:
        return list(self.record.get("repaired", ()))

    @property
    def suspected(self) -> list[str]:
        return list(self.record.get("suspected", ()))

    @property
    def unchecked(self) -> list[str]:
        return list(self.record.get("unchecked", ()))

    @property
    def misfit(self) -> float:
        return self._judged.misfit

    @property
    def explanation(self) -> str:
        return spelled(str(self._judged))

    def save(
        self,
        output: PathName,
        *,
        force: bool = False,
        window: WindowLike | None = None,
        like: PathName | None = None,
        series: str | int | None = None,
        dtype: str | None = None,
    ) -> None:
        """Write the image with its record. The name picks the format.

        Args:
            output: A .npy, .nii, .nii.gz, .nrrd, .mha, .mhd, .mrc, .h5, .vgi, .tif, .png or .dcm.
                `out/{slice}.tif` is a TIFF a slice, and a name that ends in / a DICOM series.
            force: Replace an existing output.
            window: How PNG and DICOM are shown: (low, high) in the image's units, or a name.
            like: A DICOM series whose patient, study and frame of reference the output takes.
            series: Which series of `like`, where there are several.
            dtype: `uint8` or `uint16`, to store the window's range as integers. With no window,
                that is the image's own range.

        >>> import ctcli
        >>> ctcli.solve(ctcli.simulate("sample", size=64), "tv").save("head.nii.gz")
        >>> ctcli.load_images("head.nii.gz").shape
        (1, 64, 64)
        """
        how = Writing.of(self._shown() | changed_keywords(Result.save, locals()))
        # These two shape the stored values, so a run that is repeated from the file needs them.
        stored = how.model_dump(mode="json", include={"window", "dtype"}, exclude_none=True)
        settings = self.record["settings"] | (stored if how.dtype else {})
        name, text = output_name(output), json.dumps(self.record | {"settings": settings})
        with inputs.continuing(self._inputs):
            destination = Destination(
                name, how.force, self.units, how.window, how.like, how.series, how.dtype
            )
            destination.write(self._scan, self.record["model"], self.image, lambda: text)

    def save_settings(self, output: PathName, *, force: bool = False) -> None:
        """Write the record as YAML, from which `solve` repeats the run.

        Args:
            output: The file's name.
            force: Replace an existing file.

        >>> import ctcli
        >>> scan = ctcli.simulate("sample", size=64)
        >>> ctcli.solve(scan, "tv", iterations=50).save_settings("run.yaml")
        >>> ctcli.solve(scan, settings="run.yaml").record["settings"]["iterations"]
        50
        """
        with inputs.continuing(self._inputs):
            settings_files.write(Path(output), self.record, force)

    def as_images(self) -> Volume:
        """The image in HU, as `load_images` would give it.

        >>> import ctcli
        >>> ctcli.solve(ctcli.simulate("sample", size=64), "tv", units="mu").as_images().unit
        'hu'
        """
        (slices, rows, columns), name = self.image.shape, self.record["model"]
        place = self.geometry.pixel_size, self.placement
        read: Callable[[int], Array] = self.image.__getitem__
        if self.units == "mu":
            read = lambda index: to_hu(self.image[index].astype(float), self._scan.water)  # noqa: E731
        return Volume(name, (slices, rows, columns), read, *place, unit="hu")

    def _shown(self) -> dict[str, Any]:
        return {key: self.record["settings"].get(key) for key in ("window", "dtype")}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)

    def __repr__(self) -> str:
        shape = self._scan.result_shape
        causes = f" ({', '.join(self.causes)})" * bool(self.causes)
        verdict = (self.verdict or "no image") + causes
        return f"<Result of {self.record['model']}: {shape} in {self.units}, {verdict}>"

    def _repr_png_(self) -> bytes | None:
        from ctcli.io import png

        if "image" not in self.arrays:
            return None
        shown = Destination(
            "picture.png", units=self.units, window=Writing.of(self._shown()).window
        )
        png.write(picture := io.BytesIO(), shown.layout(self._scan, "", str), self.image)
        return picture.getvalue()
