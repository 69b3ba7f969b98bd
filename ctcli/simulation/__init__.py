"""From images in HU to the line integrals that a scanner would measure."""

from ctcli.simulation.grids import attenuation_of, geometry_for, resize, resize_stack
from ctcli.simulation.protocols import FineProjector, forward_model
from ctcli.simulation.scans import attenuation_of_slices, implants_in, simulate, warn_of_truncation

__all__ = [
    "FineProjector",
    "attenuation_of",
    "attenuation_of_slices",
    "forward_model",
    "geometry_for",
    "implants_in",
    "resize",
    "resize_stack",
    "simulate",
    "warn_of_truncation",
]
