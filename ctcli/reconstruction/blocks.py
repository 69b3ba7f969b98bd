"""Reading some rows of some views, from a scan that may be read only a row at a time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ctcli.imaging.by_view import ByView
from ctcli.imaging.noise import ray_variance
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io.spool import Spool


class Blocks:
    """A scan's values, and each ray's variance too if `with_variances` is set.

    A row is read and repaired whole. So that later blocks need not do that again, a temporary file
    keeps a `cache` of so many (rows, views).
    """

    def __init__(
        self, scan: ScanData, cache: tuple[int, int] = (0, 0), with_variances: bool = False
    ) -> None:
        self.scan, self.cache, self.with_variances = scan, cache, with_variances
        self._readers = (
            [scan.read, scan.variance] if with_variances and scan.variance else [scan.read]
        )
        self._views = range(0)  # those that the cache is for
        self._rows: dict[int, int] = {}  # the row in each of its places

    @property
    def is_by_view(self) -> bool:
        """Whether a few views cost little to read, where otherwise a few rows do."""
        return isinstance(self.scan.source, ByView)

    def expect(self, views: range) -> None:
        """Turn the cache to these views, and to as many beyond them as it has room for."""
        held, most, count = self._views, self.cache[1], self.scan.geometry.views
        if len(views) <= most and not (held.start <= views.start and views.stop <= held.stop):
            first = views.stop - most if views.start < held.start else views.start
            first = max(min(first, count - most), 0)
            self._views, self._rows = range(first, min(first + most, count)), {}

    def read(self, rows: Sequence[int], views: range) -> Array:
        """The block (1 or 2, rows, views, columns), of the values and then the variances."""
        scan, planes = self.scan, 1 + self.with_variances
        block = np.empty((planes, len(rows), len(views), scan.geometry.detector_count), np.float32)
        if self.is_by_view:
            stored = [part for part in (scan.source, scan.variance) if isinstance(part, ByView)]
            stored = stored[:planes]
            for out, part in zip(block, stored, strict=False):
                for place, view in enumerate(part.views[views.start : views.stop].tolist()):
                    out[:, place] = part.page(view)[list(rows)]
            known = len(stored)
        else:
            self.expect(views)
            for place, row in enumerate(rows):
                self._fill(block[:, place], row, views)
            known = len(self._readers)
        if known < planes:
            for values, out in zip(*block, strict=True):
                out[:] = ray_variance(torch.from_numpy(values)[None], scan.noise)[0].numpy()
        return block

    @cached_property
    def _spool(self) -> Spool:
        rows, views = self.cache
        shape = len(self._readers) * rows, views, self.scan.geometry.detector_count
        return Spool(shape, on_disk=True)

    def _fill(self, planes: Array, row: int, views: range) -> None:
        held, count = self._views, len(self._readers)
        if not (held.start <= views.start and views.stop <= held.stop):
            for out, read in zip(planes, self._readers, strict=False):
                out[:] = read(row)[views.start : views.stop]
            return
        place = row % self.cache[0]
        if self._rows.get(place) != row:
            for plane, read in enumerate(self._readers, count * place):
                self._spool.write(read(row)[None, held.start : held.stop], plane)
            self._rows[place] = row
        self._spool.fill(count * place, views.start - held.start, planes[:count])
