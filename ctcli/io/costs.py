"""What reading an array takes in temporary files and in memory, as its header tells."""

from dataclasses import dataclass

from ctcli.base import limits


@dataclass(frozen=True)
class Cost:
    """The bytes that are `copied` to temporary files, and those `held` in memory for good."""

    copied: int = 0
    held: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.copied + other.copied, self.held + other.held)

    @classmethod
    def of_spool(cls, size: int) -> "Cost":
        """The cost of a `Spool` of so many bytes."""
        return cls(held=size) if size <= limits.BUFFER_BYTES else cls(copied=size)

    @classmethod
    def of_bands(cls, row_bytes: int, rows: int) -> "Cost":
        """The cost of `Bands` over so many rows, where a row of all planes has `row_bytes`."""
        return cls(held=row_bytes * min(rows, band_rows(row_bytes)))


def band_rows(row_bytes: int) -> int:
    """The most rows that are read ahead, where a row of all planes has `row_bytes`."""
    return max(1, limits.BUFFER_BYTES // 4 // row_bytes)


def no_cost(planes: int) -> Cost:
    """The cost of planes that are read where they lie."""
    return Cost()
