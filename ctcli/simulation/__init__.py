"""From images in HU to the line integrals that a scanner would measure."""

from ctcli.simulation.grids import attenuation_of, geometry_for, resize
from ctcli.simulation.protocols import FineProjector, forward_model
from ctcli.simulation.scans import noisy, simulate, volume_attenuation, warn_of_truncation

__all__ = [
    "FineProjector",
    "attenuation_of",
    "forward_model",
    "geometry_for",
    "noisy",
    "resize",
    "simulate",
    "volume_attenuation",
    "warn_of_truncation",
]
