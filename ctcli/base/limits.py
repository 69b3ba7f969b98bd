"""What bounds memory: the sizes past which a header is refused, and the slices held at once."""

import math

from ctcli.base.errors import InputError

IMAGE_SIDE = 8192
VIEWS = 100_000
DETECTORS = 32_768
RAYS = 2**25
HELIX_RAYS = 2**27  # in a detector row, of which a piece of the helix reads only its own
SLICES = 100_000
LOADED_BYTES = 4 * 2**30
BUFFER_BYTES = 2**27  # a scratch array past this goes to a temporary file
TEXT_BYTES = 16 * 2**20
TEXT_VALUES = 500_000
NESTING = 16
FOLDER_DEPTH = 16
BEST_DEFLATE = 1032  # no zip or gzip file unpacks to more than this many times its size


def stack_size(*shapes: tuple[int, ...]) -> int:
    """How many slices to work on together, where each needs arrays of these shapes."""
    return max(1, min(16, 16 * 512 * 512 // max(map(math.prod, shapes))))


def check_image(name: object, slices: int, rows: int, columns: int) -> None:
    """Refuse a stack of images past the limits."""
    _check_slices(name, slices, rows, columns)
    if max(rows, columns) > IMAGE_SIDE:
        raise InputError(
            f"{name}: images of {rows} x {columns} pixels are past the limit of {IMAGE_SIDE} "
            "a side. Crop or bin them."
        )


def check_sinogram(
    name: object, slices: int, views: int, detectors: int, is_helix: bool = False
) -> None:
    """Refuse a stack of sinograms past the limits."""
    _check_slices(name, slices, views, detectors)
    rays = HELIX_RAYS if is_helix else RAYS
    if views > VIEWS or detectors > DETECTORS or views * detectors > rays:
        raise InputError(
            f"{name}: {views} views of {detectors} detectors are past the limits ({VIEWS} views, "
            f"{DETECTORS} detectors, {rays} rays a slice). Bin the scan."
        )


def _check_slices(name: object, *shape: int) -> None:
    if min(shape) < 1:
        raise InputError(f"{name}: the array is empty (shape {shape}). Export it again.")
    if shape[0] > SLICES:
        raise InputError(f"{name}: {shape[0]} slices are past the limit of {SLICES}. Split it.")


def check_loaded(name: object, size: int) -> None:
    """Refuse more bytes than a format that is read whole may unpack to."""
    if size > LOADED_BYTES:
        raise InputError(
            f"{name}: it unpacks to {size / 2**30:.3g} GiB, past the limit of "
            f"{LOADED_BYTES // 2**30} GiB for this "
            "format. Save it as .npy or HDF5, which are read a slice at a time."
        )
