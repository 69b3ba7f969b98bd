"""A forward plus a back projection, 512 x 512 at 64 views, beside other CPU projectors
in one run.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.astra_peer import Astra
from benchmarks.common import arguments, median_seconds, show
from ctcli import Geometry, Projector
from ctcli.imaging import phantom

STACK = 32
Pair = Callable[[torch.Tensor], object]


def ours(geometry: Geometry) -> Pair:
    A = Projector(geometry)
    return lambda images: A.T(A(images))


def astra(geometry: Geometry, kind: str) -> Pair:
    peer = Astra(geometry, kind)
    return lambda images: [peer.backproject(peer.project(image)) for image in images.numpy()]


def others(geometry: Geometry, cache: str) -> Iterator[tuple[str, Pair]]:
    """Those that are installed."""
    angles, count = np.radians(geometry.view_angles()), geometry.detector_count
    with contextlib.suppress(ImportError):
        import svmbir

        shared = {
            "svmbir_lib_path": cache,
            "verbose": 0,
            "num_threads": torch.get_num_threads(),
            "roi_radius": 363,
        }
        yield (
            "svmbir",
            lambda x: svmbir.backproject(
                svmbir.project(x.numpy(), angles, count, **shared), angles, 512, 512, **shared
            ),
        )
    with contextlib.suppress(ImportError):
        import torchtomo

        beam = torchtomo.ParallelBeam(512, geometry.views, count, circle=False)
        yield "torchtomo", lambda x: [beam.adjoint(beam(part[:, None])) for part in x.split(8)]


def main() -> None:
    arguments(__doc__).parse_args()
    images = torch.from_numpy(phantom.head() / 1000 + 1).repeat(STACK, 1, 1)
    fan, parallel = Geometry.load(detector="flat"), Geometry.load("parallel")
    scattered = fan.replace(angles=np.random.default_rng(0).uniform(0, 360, fan.views))
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name, geometry in (
            ("fan", fan),
            ("fan, scattered angles", scattered),
            ("parallel", parallel),
        ):
            kinds = ("line", "strip") + ("linear",) * (geometry is parallel)
            fastest = min(
                kinds,
                key=lambda kind: median_seconds(partial(astra(geometry, kind), images[:1]), 1),
            )
            pairs = [(f"ASTRA ({fastest})", astra(geometry, fastest)), ("ctcli", ours(geometry))]
            baseline: list[float] = []
            for tool, pair in [*pairs, *(others(geometry, cache) if geometry is parallel else ())]:
                repeats = (25, 9) if tool == "ctcli" else (5, 1)
                times = [
                    median_seconds(partial(pair, images[:n]), r) / n
                    for n, r in zip((1, STACK), repeats, strict=True)
                ]
                baseline = baseline or times
                cells = [
                    f"{1000 * t:.1f} ms ({b / t:.1f}x)"
                    for t, b in zip(times, baseline, strict=True)
                ]
                rows.append(
                    {
                        "beam": name,
                        "projector": tool,
                        "one slice": cells[0],
                        f"a slice in a stack of {STACK}": cells[1],
                    }
                )
    show(rows)


if __name__ == "__main__":
    main()
