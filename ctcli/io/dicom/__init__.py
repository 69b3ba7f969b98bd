"""DICOM: finding series and projections, decoding them, and writing derived images."""

import sys
from importlib import import_module

# pydicom imports GDCM wherever it is installed, and GDCM fails with an AttributeError if a folder
# named `dl` is on Python's path. ctcli does not use it, so one that fails is marked as absent.
try:
    import_module("gdcm")
except ImportError:
    pass
except Exception:
    sys.modules["gdcm"] = None  # type: ignore[assignment]
