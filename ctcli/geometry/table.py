"""Numbers with a line for each view."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctcli.geometry.axes import Floats


class Table:
    """An array that cannot change, so that a geometry can be compared and hashed.

    `numpy.array(table)` gives the numbers.
    """

    def __init__(self, values: Any) -> None:
        self.values: Floats = np.array(values, np.float64) + 0.0  # so that no zero has a sign
        self.values.flags.writeable = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.tobytes())

    def __repr__(self) -> str:
        return f"<{' x '.join(map(str, self.values.shape))} numbers>"

    def tolist(self) -> list[Any]:
        return list(self.values.tolist())

    def repeated(self, lines: int) -> "Table":
        """The table's lines over and over, up to this number."""
        return Table(self.values[np.arange(lines) % len(self)])

    def period(self, longest: int = 8) -> "Table":
        """The fewest first lines that give the whole table when they are repeated."""
        parts = (Table(self.values[:lines]) for lines in range(1, longest + 1))
        return next((part for part in parts if part.repeated(len(self)) == self), self)
