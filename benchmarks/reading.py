"""How long ctcli takes to read a scan's frames as sinograms, beside each format's own library.

    python -m benchmarks.reading [--views 360] [--size 1024]

The frames are 16-bit counts with Poisson noise, and lie in the page cache. TIFF (uncompressed),
PNG, raw and .npy are a file a view, and MRC is one file. Both sides do the same job: they open the
scan and make every detector row's sinogram, in order, as a contiguous (views, columns) array.

- `library` reads all frames into one array in memory, with tifffile, Pillow, numpy.fromfile,
  numpy.load or mrcfile, and copies each sinogram out of it.
- `ctcli` goes through `open_measurement` and `Stack.transposed`, as `reconstruct` does.
- `frames only` is the library reading the frames and dropping them, with no sinograms made.

Each time is the best of three, in a new process, without the imports. Memory is the most that
NumPy and Python hold during one more read by ctcli, of the scan and of one with half of its views.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import mrcfile
import numpy as np
import tifffile
from PIL import Image

from ctcli.flags.frames import RawFrames
from ctcli.io.measurement import Choice
from ctcli.io.scans import open_measurement

WRITERS = {
    "tif": tifffile.imwrite,
    "png": lambda path, frame: Image.fromarray(frame).save(path, compress_level=1),
    "raw": lambda path, frame: frame.tofile(path),
    "npy": np.save,
}
READERS = {
    "tif": tifffile.imread,
    "png": lambda path: np.asarray(Image.open(path)),
    "raw": lambda path: np.fromfile(path, np.uint16),
    "npy": np.load,
}


def write(folder: Path, kind: str, views: int, size: int) -> Path:
    noisy = np.random.default_rng(0).poisson(20_000, (size, size)).astype(np.uint16)
    frames = (np.roll(noisy, view) for view in range(views))
    if kind == "mrc":
        with mrcfile.new_mmap(folder / "scan.mrc", (views, size, size), mrc_mode=6) as file:
            for view, frame in enumerate(frames):
                file.data[view] = frame
        return folder / "scan.mrc"
    for view, frame in enumerate(frames):
        WRITERS[kind](folder / f"view_{view:05}.{kind}", frame)
    return folder


def frames_only(path: Path, kind: str, size: int) -> Iterator[np.ndarray]:
    if kind == "mrc":
        return iter(mrcfile.read(path))
    return (READERS[kind](file).reshape(size, size) for file in sorted(path.iterdir()))


def library(path: Path, kind: str, size: int) -> Iterator[np.ndarray]:
    if kind == "mrc":
        with mrcfile.open(path) as file:
            scan = file.data
    else:
        scan = np.empty((len(list(path.iterdir())), size, size), np.uint16)
        for view, frame in enumerate(frames_only(path, kind, size)):
            scan[view] = frame
    return (scan[:, row].copy() for row in range(size))


def ctcli(path: Path, kind: str, size: int) -> Iterator[np.ndarray]:
    choice = Choice(raw=RawFrames.of(f"uint16:{size}x{size}") if kind == "raw" else None)
    return iter(open_measurement(str(path), True, choice).data.transposed())


def seconds(reader, *scan) -> tuple[float, int]:
    """The best time, and a checksum of what was read."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        checksum = sum(int(array[-1, n % array.shape[1]]) for n, array in enumerate(reader(*scan)))
        times.append(time.perf_counter() - began)
    return min(times), checksum


def megabytes(*scan) -> float:
    next(ctcli(*scan))  # the format's module is imported
    tracemalloc.start()
    for _ in ctcli(*scan):
        pass
    return tracemalloc.get_traced_memory()[1] / 1e6


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--views", type=int, default=360)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--formats", nargs="+", default=[*WRITERS, "mrc"])
    given = parser.parse_args()
    print("| format | library, s | ctcli, s | ratio | frames only, s | MB | MB, half the views |")
    print("|---|---|---|---|---|---|---|")
    for kind in given.formats:
        with tempfile.TemporaryDirectory() as folder:
            scan = write(Path(folder), kind, given.views, given.size), kind, given.size
            (theirs, expected), (ours, found), (bare, _) = (
                apart(seconds, reader, *scan) for reader in (library, ctcli, frames_only)
            )
            assert found == expected, f"{kind}: the sinograms differ"
            whole = apart(megabytes, *scan)
        with tempfile.TemporaryDirectory() as folder:
            path = write(Path(folder), kind, given.views // 2, given.size)
            half = apart(megabytes, path, kind, given.size)
        cells = f"{theirs:.2f} | {ours:.2f} | {ours / theirs:.2f} | {bare:.2f}"
        print(f"| {kind} | {cells} | {whole:.0f} | {half:.0f} |", flush=True)


if __name__ == "__main__":
    main()
