"""The processes of one run under torchrun. Without it, there is one."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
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

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        # Phases and pooled stages each leave some parameters out of a step.
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def all_max(self, *values: float) -> list[float]:
        """The same numbers in every process, so that all of them take the same decisions."""
        if self.size == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
        return tensor.tolist()

    def gather(self, tensors: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """Every process's tensors, sent as safetensors because torch would pickle them."""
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


@contextmanager
def process_group(device: torch.device) -> Iterator[Processes]:
    """Join torchrun's other processes for the length of the block."""
    # Some clusters set WORLD_SIZE for every job. Only torchrun sets RANK beside it.
    if "RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Processes(device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    # Imported once a group exists, this module holds it in default arguments. The group's threads
    # then outlive it, and one that frees a tensor while Python exits aborts the process.
    importlib.import_module("torch.distributed.nn")
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Processes(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
