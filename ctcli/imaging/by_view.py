"""A scan that is stored a view to a file, so that a few views cost little to read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ctcli.imaging.volume import Array

Reader = Callable[[int], NDArray[np.generic]]


@dataclass(frozen=True)
class ByView:
    """A reader of sinograms, which can also read some views without the others.

    `page` reads the projection with one of the numbers in `views`. `by_row` makes a reader of
    sinograms from a reader of projections and their number.
    """

    page: Callable[[int], Array]
    views: NDArray[np.intp]
    by_row: Callable[[Reader, int], Reader]

    @cached_property
    def _rows(self) -> Reader:
        return self.by_row(lambda place: self.page(int(self.views[place])), len(self.views))

    def __call__(self, row: int) -> NDArray[np.generic]:
        return self._rows(row)

    def only(self, views: NDArray[np.intp]) -> "ByView":
        """The reader for some of its views."""
        return ByView(self.page, self.views[views], self.by_row)

    def block(self, rows: slice, views: slice) -> Array:
        """Some rows of some views, as (rows, views, columns)."""
        return np.stack([self.page(view)[rows] for view in self.views[views].tolist()], axis=1)
