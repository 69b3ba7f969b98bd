"""Where every ray runs: the orbit, the detector and the image grid, and the keys that make them.

Coordinates are ASTRA's: x runs along the columns, y runs up against the rows, and the origin is
the image's centre. At angle t the detector runs along (cos t, sin t) and the source is at
source_to_center * (sin t, -cos t). In a cone beam, z runs along the slices and the detector's rows.
"""

from ctcli.geometry.axes import Axis, Detector, Floats, Grid
from ctcli.geometry.orbit import Orbit
from ctcli.geometry.scanner import Geometry, Length
from ctcli.geometry.table import Table
from ctcli.geometry.views import Views

__all__ = ["Axis", "Detector", "Floats", "Geometry", "Grid", "Length", "Orbit", "Table", "Views"]
