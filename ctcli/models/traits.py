"""What a method declares of itself: the scans that it takes, and what it costs."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Cost:
    """The arrays that a method holds at once in a volume, and its work at the default settings."""

    volumes: float = 11
    sinograms: float = 14
    iterations: int = 200
    pairs: float = 1.0  # of a forward and a back projection, in each iteration
    passes: float = 0.0  # of a U-Net over the volume, in each iteration
    qualities: dict[str, float] = field(default_factory=dict)  # factors on the time


@dataclass(frozen=True)
class Traits:
    """A decorator for a method's function or class. The defaults suit a user's own method."""

    cost: Cost = field(default_factory=Cost)
    takes_volumes: bool = True
    needs_circle: bool = False  # it makes up views between those of a circle
    takes_first_guess: bool = False  # it begins at `Problem.start()`, and has no FBP in it
    is_direct: bool = False  # it inverts by a formula, and never compares its image with the data
    streams_views: bool = False  # it is FDK, which needs only a few views in memory at a time

    def __call__(self, method: T) -> T:
        declaring: Any = method
        declaring.traits = self
        return method
