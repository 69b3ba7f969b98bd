"""Put the slices and the volumes that anyview trains on in one folder, all in HU."""

import argparse
from pathlib import Path

import nibabel
import numpy as np
import tifffile


def in_hu(values: np.ndarray) -> np.ndarray:
    """An 8-bit volume, with its background as air and its densest parts as bone."""
    low, high = np.percentile(values, [20, 99.9])
    return (((values - low) / (high - low)).clip(min=0) * 2000 - 1000).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ct/train and volumes/train")
    parser.add_argument("out", type=Path)
    given = parser.parse_args()
    given.out.mkdir(parents=True)
    (given.out / "slices").symlink_to((given.data / "ct/train").resolve())
    for path in sorted((given.data / "volumes/train").iterdir()):
        if path.suffix == ".tif":
            image = nibabel.Nifti1Image(in_hu(tifffile.imread(path)).T, np.eye(4))
            nibabel.save(image, given.out / f"{path.stem}.nii")
        else:
            (given.out / path.name).symlink_to(path.resolve())


if __name__ == "__main__":
    main()
