"""Other orbits: speed beside RTK, a helix's quality and its growth with length, and alignment."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import ctcli
from benchmarks.common import arguments, median_seconds, show
from benchmarks.cone_speed import command, head, pair_seconds, scanner
from ctcli import Geometry, Projector, simulation
from ctcli.measured.calibration.tracking import without_motion

HEAD = "volumes/test/head.nii.gz"
ORBITS = {
    "a circle": {},
    "a helix": {"feed": 128, "arc": 720},
    "an axis that leans by 30°": {"axis_tilt": 30},
}


def speed(data: Path) -> None:
    """Forward plus back, 256³ at 64 views of 384². Our geometry is read from RTK's own file."""
    from benchmarks.rtk_peer import Rtk

    x, rows = torch.from_numpy(head(256) + 1000) * 2e-5, []
    grid = {key: value for key, value in scanner(256).to_dict().items() if "source" not in key}
    keys = ("detector_count", "detector_spacing", "image_size", "pixel_size", "slice_count")
    for name, orbit in ORBITS.items():
        peer = Rtk(scanner(256).replace(**orbit))
        with tempfile.TemporaryDirectory() as folder:
            peer.write(f"{folder}/geometry.xml")
            A = Projector(
                Geometry.load(f"{folder}/geometry.xml", **{key: grid[key] for key in keys})
            )
        theirs = peer.project(x.numpy())
        apart = np.linalg.norm(A(x).numpy() - theirs) / np.linalg.norm(theirs)
        pair = median_seconds(lambda peer=peer: peer.backproject(peer.project(x.numpy())), 1)
        ours = pair_seconds(A, x, 7)
        times = {"seconds": f"{ours:.2f}", "RTK's": f"{pair:.1f}", "faster": f"{pair / ours:.0f}×"}
        rows.append({"orbit": name, **times, "from RTK's projections": f"{apart:.2%}"})
    show(rows)


def quality(data: Path) -> None:
    """The test head on the helical preset, under the realistic protocol with 1e5 photons."""
    flags = {"geometry": "helical", "protocol": "realistic", "photons": 1e5}
    rows = ctcli.evaluate(data / HEAD, model=["fbp", "tv", "anyview"], views=[32, 64], **flags)
    show(
        [{key: row[key] for key in ("model", "views", "psnr", "seconds_per_slice")} for row in rows]
    )


def length(data: Path) -> None:
    """Whole commands on a helix, and on one that is ten times as long."""
    rows = []
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            images, scan, out = (Path(folder, name) for name in ("x.npy", "y.npy", "out.npy"))
            np.save(images, np.tile(head(96), (2 * copies, 1, 1)))
            helix = "--geometry", "helical", "--views", 16, "--pixel-size", 2, "--photons", 1e5
            command("simulate", images, scan, *helix)
            for model, *more in (("fbp",), ("tv", "--iterations", 10)):
                if copies == 1:  # the first run compiles the kernels
                    command("reconstruct", scan, out, "--force", "--model", model, *more)
                seconds, gb = command("reconstruct", scan, out, "--force", "--model", model, *more)
                cost = {"seconds": f"{seconds:.1f}", "GB": f"{gb:.2f}"}
                rows.append({"model": model, "length in mm": 384 * copies} | cost)
    show(sorted(rows, key=lambda row: row["model"]))


def align(data: Path) -> None:
    """The test head at 96 voxels a side from 30 views, with shifts that leave it in its place."""
    images, rows = ctcli.load_images(data / HEAD), []
    panel = {"detector_count": 144, "detector_rows": 108, "detector_spacing": 3.6, "views": 30}
    steady = Geometry(beam="cone", source_to_center=1000, source_to_detector=1500, **panel)
    for rms in (0, 0.5, 2):
        shifts = without_motion(np.random.default_rng(0).normal(0, rms, (30, 2)), steady)
        flags = {"size": 96, "photons": 1e5, "protocol": "realistic"}
        shaken = ctcli.simulate(images, steady.replace(shifts=shifts), **flags)
        g = shaken.geometry.with_parts(shaken.geometry.orbit.circle())
        truth = simulation.attenuation_of_slices(
            images, range(g.slice_count), g, torch.device("cpu")
        )
        row = {"jitter in elements RMS": str(rms)}
        for name, aligned in (("as it is", False), ("aligned", True)):
            result = ctcli.solve(ctcli.Scan(shaken.line_integrals, g), units="mu", align=aligned)
            error = np.mean((result.image - truth.numpy()) ** 2)
            row[name] = f"{10 * np.log10(float(truth.max()) ** 2 / error):.2f}"
        rows.append(row)
    show(rows)


def needle(data: Path) -> None:
    """Draw the measured tilt series without and with alignment, into needle.jpg."""
    from matplotlib.figure import Figure

    scan, flags = data / "measured/tilt-series/HAADF.mrc", {"bin": 2, "units": "mu"}
    aligned = ctcli.solve(scan, align=True, center="auto", **flags).image
    left = ctcli.solve(scan, "tv", rotate_frames=90, size=128, iterations=60, **flags).image
    figure, top = Figure((9, 2.9), layout="constrained"), np.percentile(aligned, 99.8)
    panels = {
        "tv, as measured": left[len(left) // 8 : -len(left) // 8 : len(left) // 128, 64, 16:112],
        "anyview, aligned": aligned[16:112, 64, 16:112],
        "from the side": aligned[16:112, 16:112, 64],
        "across": aligned[68, 16:112, 16:112],
    }
    for axes, (title, plane) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(plane, cmap="gray", vmin=0, vmax=top)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("needle.jpg", dpi=100)


def main() -> None:
    parts = {part.__name__: part for part in (speed, quality, length, align, needle)}
    parser = arguments(__doc__, "the folder of real data")
    parser.add_argument("part", choices=parts)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[given.part](given.data)


if __name__ == "__main__":
    main()
