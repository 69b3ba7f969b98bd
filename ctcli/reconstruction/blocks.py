"""Reading some rows of some views, from a scan that may be read only a row at a time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ctcli.imaging.by_view import ByView
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io.spool import Spool


class Blocks:
    """A scan's values, or its `variances`. Each row is read once, and kept in a spool."""

    def __init__(self, scan: ScanData, variances: bool = False) -> None:
        self.scan, self._spooled = scan, set[int]()
        self._stored = scan.variance if variances else scan.source
        self._row: Callable[[int], Array] = (variances and scan.variance) or scan.read

    @cached_property
    def _spool(self) -> Spool:
        # A helix may be of any length, so its spool is never held in memory.
        return Spool(self.scan.geometry.data_shape, on_disk=self.scan.geometry.is_helix)

    def read(self, rows: range, views: slice) -> Array:
        """The block (rows, views, columns)."""
        if isinstance(self._stored, ByView):
            return self._stored.block(slice(rows.start, rows.stop), views)
        for row in sorted(set(rows) - self._spooled):
            self._spool.write(self._row(row)[None], row)
            self._spooled.add(row)
        return np.asarray(self._spool.read(slice(rows.start, rows.stop), views))
