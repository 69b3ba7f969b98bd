"""Time and peak memory of whole commands on 40 and on 400 slices of 512 x 512."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.common import arguments, show
from ctcli.imaging import phantom
from ctcli.imaging.volume import Placement
from ctcli.io import images

COUNTS = (40, 400)


def measure(command: str, folder: str) -> tuple[float, float]:
    """Seconds, and MB at the peak."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "ctcli", *command.split()],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"ctcli {command} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--model", default="anyview")
    model, head = parser.parse_args().model, phantom.head()
    commands = [
        "simulate {n}/ {n}.npy --force",
        f"reconstruct {{n}}.npy out{{n}}/ --force --model {model}",
        "evaluate {n}/ out{n}/",
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, *COUNTS):
            layout = images.Layout(
                (count, 512, 512),
                (0.5, 0.5),
                Placement.centred(count, ((512, 512), (0.5, 0.5))),
                "phantom",
                0,
            )
            images.write(
                f"{folder}/{count}/", layout, (np.roll(head, n % 7, axis=1) for n in range(count))
            )
        for command in commands:
            _, few, many = (measure(command.format(n=count), folder) for count in (1, *COUNTS))
            cells = {
                f"{n} slices": f"{seconds:.1f} s, {peak:.0f} MB"
                for n, (seconds, peak) in zip(COUNTS, (few, many), strict=True)
            }
            rows.append(
                {
                    "command": command.format(n="N").replace(" --force", ""),
                    **cells,
                    "time ratio": f"{many[0] / few[0]:.1f}",
                }
            )
    show(rows)


if __name__ == "__main__":
    main()
