"""The device, the threads and the precision that a run uses."""

import ctypes
import math
import os
import platform
import sys
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path

import torch

from ctcli.errors import InputError


def choose_device(name: str = "auto") -> torch.device:
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    if name == "auto":
        name = next(kind for kind, found in present.items() if found)
    if not present.get(name):
        raise InputError(f"--device {name}: PyTorch finds no such device here. Use --device cpu.")
    return torch.device(name)


def granted_cores() -> int:
    """The cores that this job was given: by its affinity, its container and its scheduler."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for variable in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS"):
        with suppress(KeyError, ValueError):
            counts.append(int(os.environ[variable]))
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = " ".join(Path("/sys/fs/cgroup", f).read_text() for f in files).split()
            counts.append(math.ceil(int(quota) / int(period)))
    return min(count for count in counts if count > 0)


def configure(threads: int | None = None) -> None:
    """Set up a process that belongs to ctcli. The Python API leaves these to its caller."""
    torch.set_num_threads(threads or granted_cores())
    if sys.platform == "linux":
        # glibc hands every large tensor back to the kernel, and faults its pages in again for
        # the next layer. Keeping them saves about a fifth of a network's time.
        with suppress(OSError, AttributeError):
            trim_threshold, mmap_threshold = -1, -3
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)
            ctypes.CDLL(None).mallopt(trim_threshold, 512 << 20)


@cache
def has_bfloat16(kind: str) -> bool:
    """Whether a device has instructions for it. Emulated, it is slower than float32."""
    if os.environ.get("CTCLI_PRECISION", "").lower() == "float32":
        return False
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return kind == "cpu" and probe is not None and bool(probe())


def describe(device: torch.device) -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
        )
    name = (
        torch.cuda.get_device_name(device)
        if device.type == "cuda"
        else f"{name}, threads: {torch.get_num_threads()}"
    )
    return f"{name}, {'bfloat16' if has_bfloat16(device.type) else 'float32'}"


def mixed_precision(device: torch.device) -> AbstractContextManager[object]:
    """For a network's layers only. Projections and data steps always stay in float32."""
    kind = "cuda" if device.type == "cuda" else "cpu"
    return torch.autocast(kind, torch.bfloat16, enabled=has_bfloat16(device.type))
