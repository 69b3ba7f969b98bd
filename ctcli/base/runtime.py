"""The device, the threads and the precision that a run uses."""

import os
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path

import torch
from torch.nn import functional

from ctcli.base import allocator, machine
from ctcli.base.errors import InputError, warn


def choose_device(name: str = "auto") -> torch.device:
    """The device of that name, checked. `auto` is the best one that works."""
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    wanted = next(kind for kind, found in present.items() if found) if name == "auto" else name
    if not present.get(re.sub(r":\d+$", "", wanted)):
        raise InputError(f"--device {name}: PyTorch finds no such device here. Use --device cpu.")
    if wanted != "cpu" and (fault := device_fault(torch.device(wanted))):
        if name != "auto":
            raise InputError(f"--device {name}: {fault}. Use --device cpu.")
        warn(f"the CPU is used, because on {wanted} {fault}.")
        wanted = "cpu"
    return torch.device(wanted)


@contextmanager
def computing(device: str, threads: int | None) -> Iterator[torch.device]:
    """Choose the device, and use so many CPU threads until the block ends."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield choose_device(device)
    finally:
        torch.set_num_threads(before)


# What the methods ask of a device beyond arithmetic. MPS has no FFT before macOS 14.
_OPERATIONS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "the FFT": lambda x: torch.fft.irfft(torch.fft.rfft(x, 24) * 2, 24),
    "the 2D FFT": lambda x: torch.fft.ifft2(torch.fft.fft2(x)).abs(),
    "convolution": lambda x: functional.conv2d(
        functional.pad(x, (1, 1, 1, 1), mode="replicate"), x[..., :3, :3]
    ),
    "transposed convolution": lambda x: functional.conv_transpose2d(x, x[..., :2, :2], stride=2),
    "pooling": lambda x: functional.max_pool2d(functional.avg_pool2d(x, 2), 3, 1),
    "attention": lambda x: functional.scaled_dot_product_attention(x, x, x),
    "normalisation": lambda x: functional.gelu(functional.layer_norm(x, x.shape[-1:])),
    "sorting": lambda x: x.sort().values.cumsum(-1) - x.median(),
    "hypot": lambda x: torch.hypot(x, x.flip(-1)).lerp(x, 0.5),
    "index_add": lambda x: x.index_add(-1, torch.arange(16, device=x.device) // 2, x),
}


def device_fault(device: torch.device) -> str | None:
    """The first operation that a device lacks or gets wrong, or None."""
    given = torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    for name, operation in _OPERATIONS.items():
        try:
            result = operation(given.to(device)).cpu()
        except (RuntimeError, TypeError) as error:
            return f"{name} fails ({' '.join(str(error).split())[:120]})"
        if not torch.allclose(result, operation(given), rtol=0.01, atol=0.01):
            return f"{name} gives other values than on the CPU"
    return None


def free_memory(device: torch.device) -> float:
    """The bytes that this job can still allocate on a device. PyTorch's cache counts as free."""
    if device.type != "cuda":
        return machine.free_memory()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def release_memory(device: torch.device, array_bytes: int) -> None:
    """Hand back what the allocators have kept, before work on arrays of this size."""
    if device.type == "cuda":
        torch.cuda.empty_cache()
    allocator.prepare_for(array_bytes)


def configure(threads: int | None = None) -> None:
    """Set up a process that belongs to ctcli. The Python API leaves these to its caller."""
    torch.set_num_threads(threads or machine.granted_cores())
    if _float32_only():  # CUDA would otherwise round a convolution's inputs to TF32
        torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    allocator.take_over()


def _float32_only() -> bool:
    return os.environ.get("CTCLI_PRECISION", "").lower() == "float32"


@cache
def has_bfloat16(kind: str) -> bool:
    """Whether a device has instructions for it. Emulated, it is slower than float32."""
    if _float32_only():
        return False
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return kind == "cpu" and probe is not None and bool(probe())


def trains_in_float16(kind: str) -> bool:
    """A GPU without bfloat16 does, with a scaled loss. CTCLI_PRECISION=float16 forces it."""
    forced = os.environ.get("CTCLI_PRECISION", "").lower() == "float16"
    return forced or (kind == "cuda" and not _float32_only() and not has_bfloat16(kind))


def describe(device: torch.device) -> str:
    """The hardware and the precision, for a caption."""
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


def layer_type(device: torch.device) -> torch.dtype:
    """What a network's layers compute in."""
    if torch.is_grad_enabled() and trains_in_float16(device.type):
        return torch.float16
    return torch.bfloat16 if has_bfloat16(device.type) else torch.float32


def mixed_precision(device: torch.device) -> AbstractContextManager[object]:
    """For a network's layers only. Projections and data steps always stay in float32."""
    kind = "cuda" if device.type == "cuda" else "cpu"
    if layer_type(device) == torch.float16:
        return torch.autocast(kind, torch.float16)
    return torch.autocast(kind, torch.bfloat16, enabled=has_bfloat16(device.type))
