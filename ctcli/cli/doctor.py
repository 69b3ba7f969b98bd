"""The `ctcli doctor` command, which checks and times each device and backend."""

import time

import typer

from ctcli.base.rows import Row
from ctcli.cli import options
from ctcli.cli.tables import print_rows

_REPEATS = 3


def doctor(
    json: options.Json = False, csv: options.Csv = False, threads: options.Threads = None
) -> None:
    """Check every device and projector backend here, and time it."""
    options.load_torch(threads)
    import torch

    import ctcli
    from ctcli.base import runtime
    from ctcli.projector import selection

    devices = [torch.device("cpu")]
    devices += [torch.device("cuda", n) for n in range(torch.cuda.device_count())]
    devices += [torch.device("mps")] * torch.backends.mps.is_available()
    geometry = ctcli.Geometry.load(detector="flat")

    def seconds(projector: ctcli.Projector, image: torch.Tensor) -> float:
        began = time.perf_counter()
        projector.T(projector(image)).cpu()
        return time.perf_counter() - began

    rows: list[Row] = []
    for device in devices:
        for name in [name for name in selection.HOMES if name != "numba" or device.type == "cpu"]:
            missing = selection.unavailable(name, device)
            fault = speed = None
            if not missing:
                # The CPU's kernels for other orbits are compiled only when a scan needs them.
                kernels = ["slices", "circle"] if device.type == "cpu" else selection.KERNELS
                for kernel in (k for k in kernels if name in selection.KERNELS[k][1]):
                    fault = fault or selection.self_check(name, device, kernel)
                fault = fault or runtime.device_fault(device)
            if not (missing or fault or (name == "triton" and device.type == "cpu")):
                projector = ctcli.Projector(geometry, name)
                image = torch.ones(geometry.image_size, device=device)
                speed = round(1000 * min(seconds(projector, image) for _ in range(_REPEATS)), 1)
            check = "unavailable" if missing else "failed" if fault else "passed"
            row = {"device": str(device), "backend": name, "check": check}
            rows.append(row | {"milliseconds": speed, "note": missing or fault})
    caption = [
        f"ctcli {ctcli.__version__}, torch {torch.__version__}. Times are a forward plus a back "
        "projection, 512 x 512 at 64 views."
    ]
    caption += [f"{device}: {runtime.describe(device)}" for device in devices]
    print_rows(rows, json, csv, "\n".join(caption))
    if any(row["check"] == "failed" for row in rows):
        raise typer.Exit(1)
