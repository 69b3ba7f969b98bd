"""What a method declares of itself: the scans that it takes, and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Cost:
    """The arrays that a method holds at once, and its work at the default settings.

    Memory counts in copies of the image and of the rays, with the data and their variances among
    them. A pair is a forward and a back projection, and a pass is one of anyview's U-Net.
    """

    volumes: float = 11
    sinograms: float = 14
    iterations: int = 200
    pairs: float = 1.0  # in each iteration
    passes: float = 0.0  # in each iteration
    first_pairs: float = 0.0  # before the first iteration
    qualities: dict[str, float] = field(default_factory=dict)  # factors on the time
    depth: Callable[[float], float] | None = None  # a factor on the iterations, by pixels a view
    planes: float = 0.0  # a network's features, in copies of the slices that it takes at a time
    on_a_gpu: float = 0.0  # further volumes, where no compiled kernel works in place
    subsets: int = 0  # it keeps an image for each of so many subsets of the views,
    kept_values: int = 0  # up to so many values in all
    upsampling: int = 1  # it makes up views, to at most so many times the measured ones
    finest_side: int = 0  # it may solve a slice again on a finer grid, up to so many pixels a side


@dataclass(frozen=True)
class Traits:
    """A decorator for a method's function or class. The defaults suit a user's own method."""

    cost: Cost = field(default_factory=Cost)
    slice_cost: Cost | None = None  # on slices, if that differs
    takes_volumes: bool = True
    joins_rows: bool = False  # it gains by taking a parallel beam's rows as a volume
    needs_circle: bool = False  # it makes up views between those of a circle
    takes_first_guess: bool = False  # it begins at `Problem.start()`, and has no FBP in it
    knows_detectors: bool = False  # a network that allows for a real detector's errors itself
    is_direct: bool = False  # it inverts by a formula, and never compares its image with the data
    streams_views: bool = False  # it is FDK, which needs only a few views in memory at a time

    @classmethod
    def for_slices(cls, features: float, sinograms: float, pairs: float, passes: float) -> "Traits":
        """Those of a network that takes no volumes, at the size of its compact configuration."""
        return cls(Cost(3, sinograms, 1, pairs, passes, planes=features), takes_volumes=False)

    def __call__(self, method: T) -> T:
        declaring: Any = method
        declaring.traits = self
        return method
