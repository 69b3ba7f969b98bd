"""HDF5: the Data Exchange and NeXus layouts of synchrotron scans, or plainly named arrays."""

from ctcli.io.hdf5.layouts import read

__all__ = ["read"]
