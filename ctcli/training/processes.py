"""The processes of one run under torchrun. Without it, there is one."""

import importlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import safetensors.torch
import torch
from torch import Tensor, distributed, nn


@dataclass(frozen=True)
class Processes:
    """This process's place among those that train together."""

    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        """Whether this is the process that writes and validates."""
        return self.rank == 0

    def seed(self, number: int) -> None:
        """Seed PyTorch on the CPU and on this process's device, and on no other."""
        torch.default_generator.manual_seed(number)
        if self.device.type == "cuda":
            with torch.cuda.device(self.device):
                torch.cuda.manual_seed(number)
        elif self.device.type == "mps":
            torch.mps.manual_seed(number)

    def own_random_numbers(self) -> AbstractContextManager[None]:
        """Restore the generators that `seed` changes when the block ends."""
        if self.device.type == "cpu":
            return torch.random.fork_rng([])
        return torch.random.fork_rng([self.device], device_type=self.device.type)

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        # Phases and pooled stages each leave some parameters out of a step.
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def all_max(self, *values: float) -> list[float]:
        """Return each value's maximum over the processes, so that all decide alike."""
        if self.size == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
        return tensor.tolist()

    def gather(self, tensors: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """Collect every process's tensors, as safetensors because torch would pickle them."""
        if self.size == 1:
            return [tensors]
        data = safetensors.torch.save(
            {
                name: t.cpu().clone(memory_format=torch.contiguous_format)
                for name, t in tensors.items()
            }
        )
        lengths = self.all_max(*(len(data) * (rank == self.rank) for rank in range(self.size)))
        padded = torch.frombuffer(bytearray(data.ljust(int(max(lengths)))), dtype=torch.uint8).to(
            self.device
        )
        parts = [torch.empty_like(padded) for _ in lengths]
        distributed.all_gather(parts, padded)
        return [
            safetensors.torch.load(p.cpu().numpy().tobytes()[: int(n)])
            for p, n in zip(parts, lengths, strict=True)
        ]


def launched_rank() -> int | None:
    """The rank that torchrun gave this process, or None if it trains alone."""
    # Some clusters set WORLD_SIZE for every job. Only torchrun sets RANK beside it.
    alone = "RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", "1")) == 1
    return None if alone else int(os.environ["RANK"])


@contextmanager
def process_group(device: torch.device) -> Iterator[Processes]:
    """Join torchrun's other processes for the length of the block."""
    if launched_rank() is None:
        yield Processes(device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    # Imported once a group exists, this module holds it in default arguments. The group's threads
    # then outlive it, and one that frees a tensor while Python exits aborts the process.
    importlib.import_module("torch.distributed.nn")
    is_callers = distributed.is_initialized()
    if not is_callers:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Processes(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        if not is_callers:
            distributed.destroy_process_group()
