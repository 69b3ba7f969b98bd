"""Which backend serves a device."""

import torch

from ctcli.projector.backend import Backend


def choose(name: str, device: torch.device) -> type[Backend]:
    from ctcli.projector.numba_backend import NumbaBackend

    return NumbaBackend
