"""The general formats that hold one array, which may be a scan or images.

Each format's module has `read(path) -> Stored`, and is imported only when it is needed.
"""

from importlib import import_module
from pathlib import Path

from ctcli.base.errors import reading
from ctcli.io.folders import suffix
from ctcli.io.npy import is_pickle, pickle_refusal
from ctcli.io.readers.stored import Stored

FORMATS = {
    ending: name
    for name, endings in {
        "tiff": (".tif", ".tiff"),
        "npy": (".npy", ".npy.gz"),
        "png": (".png",),
        "nifti": (".nii", ".nii.gz"),
        "nrrd": (".nrrd", ".nhdr"),
        "metaimage": (".mha", ".mhd"),
        "mrc": (".mrc", ".mrcs", ".st", ".ali", ".rec"),
    }.items()
    for ending in endings
}
HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5")
PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def format_of(path: Path) -> str | None:
    """The format that a file's name stands for, if it is one of these."""
    return FORMATS.get(suffix(path))


def read(path: Path) -> Stored:
    """The array in a file, with what its header says."""
    return import_module(f"{__name__}.{format_of(path)}").read(path)


def refuse_pickle(path: Path) -> None:
    """Refuse a file of no known format if its name or its first bytes are a pickle's."""
    with reading(path, "input"), path.open("rb") as file:
        if suffix(path) in PICKLES or (is_pickle(file.read(2)) and suffix(path) != ".raw"):
            raise pickle_refusal(path)
