"""What a method declares of itself: the scans that it takes, and what it costs."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Cost:
    """The arrays that a method holds at once, and its work at the default settings.

    Memory counts in copies of the volume and of the rays, with the data among them.
    """

    volumes: float = 11
    sinograms: float = 14
    iterations: int = 200
    pairs: float = 1.0  # of a forward and a back projection, in each iteration
    passes: float = 0.0  # of a U-Net over the volume, in each iteration
    qualities: dict[str, float] = field(default_factory=dict)  # factors on the time
    planes: float = 0  # a network's features, in copies of the slices that it takes at a time
    on_a_gpu: float = 0  # further volumes, where no compiled kernel works in place
    kept_values: int = 0  # the most that it keeps of what it would otherwise compute again
    refined_pixels: int = 0  # up to so many, it may solve a slice on a finer grid
    slice_pairs: float | None = None  # in place of `pairs`, on a slice
    real_passes: float = 1.0  # times the passes, over a volume from a real detector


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
