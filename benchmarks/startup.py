"""One simulated slice from the shell, beside `python -c "import torch"` in the same run."""

import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.common import arguments, show

COMMANDS = {
    "import torch": ["-c", "import torch"],
    "ctcli --help": ["-m", "ctcli", "--help"],
    **{
        f"ctcli reconstruct --model {model}": [
            "-m",
            "ctcli",
            "reconstruct",
            "scan.npy",
            "x.npy",
            "--force",
            "--model",
            model,
        ]
        for model in ("fbp", "mist", "anyview")
    },
}


def main() -> None:
    arguments(__doc__).parse_args()
    times: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:

        def seconds(words: list[str]) -> float:
            began = time.perf_counter()
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - began

        seconds(["-m", "ctcli", "simulate", "sample", "scan.npy", "--views", "64"])
        for _ in range(6):  # in turns, so that a busy moment is shared out
            for name, words in COMMANDS.items():
                times[name].append(seconds(words))
    medians = {name: statistics.median(values[1:]) for name, values in times.items()}
    unit = medians["import torch"]
    show(
        [
            {"command": name, "seconds": f"{t:.2f}", "times import torch": f"{t / unit:.2f}"}
            for name, t in medians.items()
        ]
    )


if __name__ == "__main__":
    main()
