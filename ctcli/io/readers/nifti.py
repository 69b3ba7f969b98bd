"""NIfTI in the order that it is stored in, because a scan's axes are not a patient's."""

import math
from pathlib import Path

from ctcli.base.errors import reading
from ctcli.imaging import units
from ctcli.io import nifti
from ctcli.io.npy import check_array
from ctcli.io.packed import in_gzip
from ctcli.io.readers.stored import Stored, check_shape, rescaled
from ctcli.io.spool import check_holds
from ctcli.io.stacks import in_file


def read(path: Path) -> Stored:
    """The array in a .nii or .nii.gz file. Its first index counts the columns."""
    with reading(path, "NIfTI"):
        header, zipped = nifti.read_header(path)
        sizes, dtype = [int(n) for n in header.get_data_shape()], header.get_data_dtype()
        if len(sizes) > 3 and sizes[2] == 1:  # views that are stored as time points
            del sizes[2]
        shape = check_array(path, check_shape(path, sizes), dtype)
        offset = max(int(header["vox_offset"]), header.single_vox_offset)
        needed = offset + math.prod(shape) * dtype.itemsize
        if not zipped:
            check_holds(needed, path.stat().st_size)
        stack = (in_gzip if zipped else in_file)(path, "NIfTI", shape, dtype, offset)
        stack = rescaled(stack, *header.get_slope_inter())
        scale = units.millimetres(header.get_xyzt_units()[0]) or 1.0
        spacing = tuple(scale * float(n) for n in header["pixdim"][1:4])
        return Stored(path, stack, spacing, unit=units.stated(*nifti.labels(path)[::-1]))
