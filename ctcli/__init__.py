"""CT images from few X-ray views. Research software, not a medical device.

The public names are loaded on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctcli.geometry import Geometry
    from ctcli.projector import Projector
    from ctcli.reconstruction import reconstruct

__version__ = "0.1.0"
__all__ = ["Geometry", "Projector", "reconstruct"]

_HOMES = {"Geometry": "geometry", "Projector": "projector", "reconstruct": "reconstruction"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctcli' has no attribute '{name}'")
    return getattr(import_module(f"ctcli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
