"""Write the images in tests/golden again, after a change to them that is meant.

Run it as `python -m tools.write_golden`. It says how far each image has moved.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from ctcli import Geometry
from tests import cone, golden

ROOT = Path(__file__).parents[1]
SCANS = golden.FOLDER / "scans"

# The rays are about a pixel apart, so that no scan is binned or solved on a finer grid.
FAN = """\
beam: fan
detector: curved
detector_count: 96
detector_spacing: 7.5
source_to_center: 595
source_to_detector: 1085.6
views: 16
image_size: 64
pixel_size: 4
"""
# With fewer than 16 slices, anyview would see a measured volume in one plane only.
CONE = """\
beam: cone
detector_count: 56
detector_rows: 24
detector_spacing: 6
source_to_center: 250
source_to_detector: 500
views: 20
image_size: 36
pixel_size: 3
slice_count: 18
"""
BODIES = [
    (0.02, (42, 34, 23), (3, -2, 1)),
    (0.012, (12, 8, 8), (-16, 9, 7)),
    (-0.012, (6, 12, 6), (18, -6, -8)),
]


def ctcli(folder: Path, words: str) -> None:
    """Run this checkout's command in float32."""
    subprocess.run(
        [sys.executable, "-m", "ctcli", *words.split()],
        cwd=folder,
        env=os.environ | {"CTCLI_PRECISION": "float32", "PYTHONPATH": str(ROOT)},
        stdout=subprocess.DEVNULL,
        check=True,
    )


def measured(geometry: Geometry) -> np.ndarray:
    """Exact line integrals, with a real detector's blurred noise, rings and drift."""
    random = np.random.default_rng(0)
    y = cone.measured(BODIES, geometry, photons=1e12)
    rows, views, columns = y.shape
    noise = gaussian_filter(random.normal(size=y.shape), (0.8, 0, 0.8))
    rings = random.normal(0, 0.02, (rows, 1, columns))
    drift = random.normal(0.04, 0.03, (1, views, 1))
    return y + 0.004 * np.exp(y / 2) * noise / noise.std() + rings + drift


def write_scans(folder: Path) -> None:
    (folder / "fan.yaml").write_text(FAN)
    (folder / "cone.yaml").write_text(CONE)
    geometry = Geometry.load(folder / "cone.yaml")
    np.save(folder / "bodies.npy", cone.solid(BODIES, geometry).numpy())
    np.save(folder / "measured.npy", measured(geometry))
    ctcli(folder, "simulate phantom slice.npy --geometry fan.yaml --size 64 --photons 1e5")
    ctcli(
        folder,
        "simulate bodies.npy simulated.npy --geometry cone.yaml --input-units mu --photons 2e4",
    )
    SCANS.mkdir(exist_ok=True)
    for name in ("cone.yaml", "slice.json", "simulated.json"):
        shutil.copyfile(folder / name, SCANS / name)
    for name in ("slice.npy", "simulated.npy", "measured.npy"):  # in half the bytes
        np.save(SCANS / name, np.load(folder / name).astype(np.float16))


def write_image(folder: Path, name: str) -> None:
    ctcli(folder, golden.command(name))
    image, path = np.load(folder / "out.npy"), golden.path_of(name)
    steps = np.round(image * golden.STEPS_PER_HU)
    if not np.abs(steps).max() < 2**15:
        sys.exit(f"{name}: its values do not fit into 16 bits.")
    if path.exists() and (before := golden.expected(name)).shape == image.shape:
        moved = np.abs(steps / golden.STEPS_PER_HU - before)
        print(f"{name} moved by {moved.mean():.2f} HU on average, and {moved.max():.1f} at most.")
    else:
        print(f"{name} is new.")
    path.parent.mkdir(exist_ok=True)
    np.save(path, steps.astype("<i2"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"from {', '.join(golden.CASES)}. Default: all.")
    parser.add_argument("--scans", action="store_true", help="generate the scans again first")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - golden.CASES.keys():
        parser.error(f"there is no image called {', '.join(sorted(unknown))}.")
    if arguments.scans and arguments.names:
        parser.error("new scans change every image, so name none.")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.scans:
            write_scans(Path(folder))
        shutil.copytree(SCANS, folder, dirs_exist_ok=True)
        for name in arguments.names or golden.CASES:
            write_image(Path(folder), name)


if __name__ == "__main__":
    main()
