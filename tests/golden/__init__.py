"""Stored scans, and the images that the shipped weights make of them.

`python -m tools.write_golden` writes the images again. The scans are stored because random numbers
and their rounding differ between machines.
"""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
STEPS_PER_HU = 8  # the images are stored as 16-bit integers

NETWORKS = (
    "admm-svnet",
    "admm-transnet",
    "anyview",
    "dd-net",
    "ddptransformer",
    "fbpconvnet",
    "fista-net",
    "hdnet",
    "learn",
    "mist",
    "red-cnn",
    "swinir",
    "transitnet",
    "uformer",
)

# An image's name, and the scan and the flags that give it.
CASES = {
    **{f"slice-{model}": ("slice.npy", f"--model {model}") for model in ("tv", *NETWORKS)},
    "simulated-volume": ("simulated.npy", "--model anyview"),
    "measured-volume": ("measured.npy", "--model anyview --geometry cone.yaml"),
}


def command(name):
    """The arguments that write out.npy, in a copy of the folder `scans`."""
    scan, flags = CASES[name]
    return f"reconstruct {scan} out.npy {flags} --device cpu --force --json"


def path_of(name):
    return FOLDER / "images" / f"{name}.npy"


def expected(name):
    """In HU."""
    return np.load(path_of(name)) / STEPS_PER_HU
