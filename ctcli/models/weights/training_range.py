"""What a set of weights was trained for, and whether a scan lies inside that."""

from ctcli.base.settings import Count, Positive, Settings
from ctcli.imaging.noise import Noise
from ctcli.projector.sampling import Sampling

_LEEWAY = 1.2


class TrainingRange(Settings):
    """The scans that a set of weights has seen."""

    views: tuple[Count, Count]
    image_size: tuple[Count, Count]
    beams: tuple[str, ...]
    least_arc: Positive  # degrees; a parallel beam that sees every direction counts as 360
    uneven_angles: bool
    least_photons: Positive | None  # None: trained with no noise

    def outside(self, sampling: Sampling, noise: Noise | None) -> list[str]:
        """Each way in which a scan differs, as a phrase."""
        found = []
        if not self.views[0] <= sampling.views <= self.views[1]:
            found.append(f"{sampling.views} views (trained for {_range(self.views)})")
        if not self.image_size[0] <= max(sampling.image_size) <= self.image_size[1]:
            found.append(
                f"{max(sampling.image_size)} pixels a side (trained for {_range(self.image_size)})"
            )
        if sampling.beam not in self.beams:
            found.append(f"a {sampling.beam} beam (trained for {' and '.join(self.beams)})")
        if (arc := sampling.arc) < 0.97 * self.least_arc:
            found.append(f"an arc of {arc:.0f} degrees (trained for {self.least_arc:.0f} or more)")
        if not self.uneven_angles and sampling.is_uneven:
            found.append("uneven angles (trained for even ones)")
        if noise and noise.photons and noise.photons < (self.least_photons or 1e8):
            trained = f"{self.least_photons:g} or more" if self.least_photons else "no noise"
            found.append(f"{noise.photons:g} photons (trained for {trained})")
        return found

    def excess_views(self, sampling: Sampling) -> float:
        """How many times more views a scan has for its width than training had, or else 1."""
        densest = _LEEWAY * self.views[1] / self.image_size[1]
        return max(sampling.views / max(sampling.image_size) / densest, 1.0)


def _range(ends: tuple[int, int]) -> str:
    return str(ends[0]) if ends[0] == ends[1] else f"{ends[0]} to {ends[1]}"
