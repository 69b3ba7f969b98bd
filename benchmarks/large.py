"""Large scans: plans, memory, stated times, regions, previews and the solver's overhead."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
import torch

import ctcli
from benchmarks import cone_quality, cone_speed
from benchmarks.common import arguments, median_seconds, show
from benchmarks.lab_scans import Finished, reconstruct, scanner, write_frames
from ctcli.base.rows import Row
from ctcli.geometry.boxes import Box
from ctcli.projector import linear
from ctcli.reconstruction import tiling

WALNUT = {"beam": "cone", "detector_spacing": 0.4, "source_to_center": 210.66}
WALNUT |= {"source_to_detector": 553.74}
# The detector's side, its rows, the views, the limit in GB, and more flags.
MEMORY_CASES = [
    (256, 256, 50, 1, "--model tv"),
    (512, 512, 50, 1, "--model tv --shard 4/99"),
    (512, 512, 50, 2, "--model tv --shard 0/99"),
    (512, 512, 50, 4, "--model cgls"),
    (256, 256, 50, 1, "--model sart"),
    (256, 256, 50, 1.5, "--model admm-tv"),
    (256, 256, 50, 1.5, "--model art-tv"),
    (256, 256, 50, 1.5, "--model interp-fbp"),
    (256, 256, 50, 1, "--shard 1/99"),
    (256, 256, 50, 2, "--no-repair"),
    (512, 512, 50, 1, "--model fdk"),
    (1024, 1024, 50, 1, "--model fdk --shard 9/20"),
    (2000, 32, 900, 2, "--model fdk --shard 0/9"),
]
TIME_CASES = [
    (128, 128, 50, flags)
    for flags in ("", *(f"--model {name}" for name in ("tv", "sart", "cgls", "admm-tv", "art-tv")))
] + [(1024, 1024, 50, "--model fdk"), (256, 256, 50, "--model cgls --memory 0.8")]


def frames(scratch: Path, side: int, views: int, rows: int = 0, is_empty: bool = False) -> list:
    name = f"{side}x{views}" + f"x{rows}" * (rows not in (0, side)) + "e" * is_empty
    return write_frames(scratch / name, scanner(side, views, rows), is_empty)


def planned_and_run(scan: list, scratch: Path, flags: str, **how: bool) -> tuple[dict, Finished]:
    output = scratch / f"out-{time.monotonic_ns()}" / "volume.npy"
    plan = reconstruct(scan, output, *flags.split(), "--dry-run")
    assert plan.row, plan.said
    done = reconstruct(scan, output, *flags.split(), **how)
    assert done.row, done.said
    subprocess.run(["rm", "-r", output.parent], check=True)
    return plan.row, done


def plans(data: Path, scratch: Path) -> list[Row]:
    """The time of a dry run, and of a refusal."""
    start = median_seconds(lambda: subprocess.run([sys.executable, "-c", "import torch"]), 3)
    rows = []
    for views, memory in ((100, 8), (100, 0.7), (1600, 8), (1600, 0.7)):
        words = frames(scratch, 2000, views, is_empty=True), scratch / "out.png", "--dry-run"
        runs = sorted((reconstruct(*words, "--memory", memory) for _ in range(3)), key=seconds_of)
        answer = "{chunks} chunks".format(**runs[1].row) if runs[1].row else "refused"
        ratio = f"{runs[1].seconds / start:.1f}"
        rows.append({"views": views, "memory": memory, "answer": answer, "imports of torch": ratio})
    return rows


def seconds_of(done: Finished) -> float:
    return done.seconds


def memory(data: Path, scratch: Path, cases: list = MEMORY_CASES) -> list[Row]:
    """Each command's peak beside its limit, and beside what its dry run stated."""
    rows = []
    for side, height, views, limit, flags in cases:
        scan = frames(scratch, side, views, height)
        plan, done = planned_and_run(scan, scratch, f"{flags} --memory {limit}", is_cut_short=True)
        rows.append(
            {"scan": f"{views} views of {height} × {side}", "flags": flags, "limit": f"{limit:g}"}
            | {"chunks": plan["chunks"], "stated": f"{plan['memory_gb']:.2f}"}
            | {
                "peak": f"{done.gigabytes:.2f}",
                "share": f"{done.gigabytes / plan['memory_gb']:.0%}",
            }
        )
        print(rows[-1], file=sys.stderr)
    return rows


def first_chunk(data: Path, scratch: Path) -> list[Row]:
    """The default model's first chunk of a real detector's scan, with its surroundings."""
    return memory(data, scratch, [(2000, 2000, 100, 8, "--shard 0/9999")])


def times(data: Path, scratch: Path) -> list[Row]:
    """Whole commands beside the time that their dry runs stated."""
    rows = []
    for side, height, views, flags in TIME_CASES:
        plan, done = planned_and_run(frames(scratch, side, views, height), scratch, flags)
        rows.append(
            {"scan": f"{views} views of {side}²", "flags": flags}
            | {"stated": f"{plan['seconds']:.0f}", "taken": f"{done.seconds:.0f}"}
        )
    return rows


def region(data: Path, scratch: Path) -> list[Row]:
    """A region of 256³ off the axis of a scan of 1024², beside a whole scan of 256²."""
    part = "--region 300:556,450:706 --slices 500:756"
    whole, piece = (
        planned_and_run(frames(scratch, side, 50), scratch, flags)
        for side, flags in ((256, ""), (1024, part))
    )
    return [
        {"job": name, "stated": f"{plan['seconds']:.0f}", "taken": f"{done.seconds:.0f}"}
        | {"times the volume": f"{done.seconds / whole[1].seconds:.2f}"}
        | {"stated GB": f"{plan['memory_gb']:.2f}", "peak GB": f"{done.gigabytes:.2f}"}
        for name, (plan, done) in (("the volume", whole), ("the region", piece))
    ]


def preview(data: Path, scratch: Path) -> list[Row]:
    """The default model's preview of 360 views of 1024², beside reading them and RTK's pair."""
    from benchmarks.rtk_peer import Rtk

    scan = frames(scratch, 1024, 360)
    done = reconstruct(scan, scratch / "preview.png", "--preview")
    reading = median_seconds(lambda: [tifffile.imread(f).size for f in scan[0].iterdir()], 1)
    peer, x = Rtk(cone_speed.scanner(256)), np.ones((256,) * 3, np.float32)
    pair = median_seconds(lambda: peer.backproject(peer.project(x)), 1)
    seconds = {"preview": done.seconds, "reading": reading, "RTK's pair": pair}
    seconds["twice the reading and three pairs"] = 2 * reading + 3 * pair
    return [{key: f"{value:.1f}" for key, value in seconds.items()}]


def overhead(data: Path, scratch: Path) -> list[Row]:
    """`tv` on 256³ from 50 views, beside the time that it spends in the projector."""
    geometry, spent = cone_speed.scanner(256, 50), []
    scan = ctcli.simulate(cone_speed.head(256), geometry, photons=1e5, pixel_size=1)

    def timed(*given: object, run: object = linear._run) -> object:
        began, result = time.perf_counter(), run(*given)
        spent.append(time.perf_counter() - began)
        return result

    with mock.patch.object(linear, "_run", timed):
        began = time.perf_counter()
        ctcli.solve(scan, "tv")
        whole = time.perf_counter() - began
    row = {"whole job": whole, "projections": sum(spent), "ratio": whole / sum(spent)}
    return [{key: f"{value:.3g}" for key, value in row.items()}]


def _psnr(image: np.ndarray, truth: np.ndarray, peak: float) -> float:
    return float(10 * np.log10(peak**2 / np.mean((image - truth) ** 2, dtype=np.float64)))


def _parts(solve: partial, truth: np.ndarray) -> Row:
    """The PSNR of the whole and of one part, and what chunks and a region lose there."""
    whole, peak = solve(), float(np.ptp(truth))
    part = Box(*(range(n * 4 // 10, n * 7 // 10) for n in truth.shape))
    flags = {"slices": part.slices, "region": part[1:]}
    scores = [_psnr(whole.image[cut], truth[cut], peak) for cut in (..., part.cut)]
    row = {"whole": f"{scores[0]:.2f}"}
    row["region"] = f"{_psnr(solve(**flags).image, truth[part.cut], peak) - scores[1]:+.2f}"
    # These two are forced, since a volume this small would be cut so only with next to no memory.
    slices, rows, columns = truth.shape
    for name, sides, margins in (
        ("4 slabs", (-(-slices // 4), rows, columns), tiling.FULL_WIDTH),
        ("8 boxes", tuple(-(-n // 2) for n in truth.shape), tiling.MARGINS),
    ):
        with mock.patch.object(tiling.Tiler, "choose") as choose:
            choose.return_value = tiling.Tiling(slices, sides, margins)
            row[name] = f"{_psnr(solve().image, truth, peak) - scores[0]:+.2f}"
    return row


def quality(data: Path, scratch: Path) -> list[Row]:
    """Parts against the whole, from 40 views. The walnut's reference is FDK of all its views."""
    rows, scans = [], {}
    for path in sorted((data / "volumes/val").iterdir()):
        volume = cone_quality.load(path)
        scan = ctcli.simulate(volume, "cone", views=40, photons=1e5, protocol="realistic")
        scans[path.stem] = scan, volume.values
    walnut = partial(ctcli.load_scan, data / "measured/walnut_cone.npz", WALNUT, bin=2)
    scans["walnut"] = walnut(take_views=40), ctcli.solve(walnut(), "fdk").image
    for name, (scan, truth) in scans.items():
        rows.append({"object": name} | _parts(partial(ctcli.solve, scan, quality="fast"), truth))
        print(rows[-1], file=sys.stderr)
    return rows


PARTS = (plans, memory, first_chunk, times, region, preview, overhead, quality)


def main() -> None:
    parser = arguments(__doc__, "the folder of real data")
    parts = {part.__name__.replace("_", "-"): part for part in PARTS}
    parser.add_argument("part", choices=parts)
    parser.add_argument("scratch", type=Path, help="a folder for made-up scans, which are reused")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ctcli.CtWarning)
    with torch.no_grad():
        show(parts[given.part](given.data, given.scratch))


if __name__ == "__main__":
    main()
