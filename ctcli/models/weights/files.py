"""A weights file: safetensors whose header says which network it is and what it was trained for."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ctcli.base.errors import InputError, reading, warn
from ctcli.base.settings import Settings, check_version, validate
from ctcli.base.textfile import Document, parse_json
from ctcli.io import atomic
from ctcli.models import plugin, registry
from ctcli.models.network import Network
from ctcli.models.own_network import Keywords, OwnNetwork
from ctcli.models.weights.training_range import TrainingRange

FORMAT_VERSION = 2  # which adds a user's own module
NAME = "weights.safetensors"  # in a run's folder
_KEY = "ctcli"


class Run(Settings):
    """One stretch of training that went into a set of weights."""

    command: str
    minutes: float
    steps: int
    slices: int
    hardware: str


class Header(Settings):
    """What a weights file says about its network."""

    model: str
    configuration: str
    network: dict[str, Any]
    trained_for: TrainingRange
    runs: tuple[Run, ...] = ()


@dataclass(frozen=True)
class Weights:
    """A loaded network, with a digest that differs wherever its images can."""

    header: Header
    network: Network
    digest: str
    path: Path


class _Uninitialised(torch.overrides.TorchFunctionMode):
    """Leaves out random initial values. Even on no device, they make torch import its compiler."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "").endswith(("normal_", "uniform_")):
            return args[0] if args else kwargs["tensor"]
        return func(*args, **(kwargs or {}))


def digest(tensors: dict[str, Tensor]) -> str:
    """The SHA-256 of some tensors and their names."""
    total = hashlib.sha256()
    for name in sorted(tensors):
        values = tensors[name].cpu().reshape(-1).view(torch.uint8)
        total.update(name.encode() + values.numpy().tobytes())
    return total.hexdigest()


def pack(tensors: dict[str, Tensor], values: dict[str, Any]) -> bytes:
    """Tensors and JSON values as a safetensors file, with a checksum."""
    tensors = {
        name: t.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, t in tensors.items()
    }
    return safetensors.torch.save(
        tensors, {_KEY: json.dumps({**values, "sha256": digest(tensors)})}
    )


def unpack(path: Path, kind: str) -> tuple[dict[str, Tensor], Document]:
    """The tensors and values of `pack`, checked."""
    with reading(path, f"safetensors {kind}"), safetensors.safe_open(path, "pt") as file:
        text = (file.metadata() or {}).get(_KEY)
        if text is None:
            raise InputError(
                f"{path}: `ctcli train` did not write this file, so it names no model."
            )
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    document = parse_json(text, path)
    if document.values.pop("sha256", None) != digest(tensors):
        raise InputError(
            f"{path}: the {kind} file is damaged (its SHA-256 does not match). Copy it again."
        )
    return tensors, document


def version_for(model: str) -> int:
    """The oldest format version that can store this model's weights or its checkpoint."""
    return 2 if plugin.is_own(model) else 1


def save(path: Path, header: Header, network: Network) -> None:
    """Write a network's weights file."""
    values = {"format_version": version_for(header.model), **header.model_dump(mode="json")}
    atomic.write_bytes(path, pack(network.stored.state_dict(), values))


def read(path: Path) -> tuple[Header, dict[str, Tensor]]:
    """The header and the tensors of a weights file or of a run's folder. Nothing is built."""
    path = _file(path)
    tensors, document = unpack(path, "weights")
    check_version(document, FORMAT_VERSION)
    if "progress" in document.values:
        raise InputError(f"{path}: this is a checkpoint. Pass the weights.safetensors beside it.")
    return validate(Header, document), tensors


def load(path: Path, own: str | plugin.OwnModel | None = None) -> Weights:
    """The network in a weights file or in a run's folder, checked against its header.

    A user's module must be given as `own`. The header's name for it is never imported.
    """
    path = _file(path)
    header, tensors = read(path)
    document = Document(str(path), {"network": header.network})
    if own is not None and not plugin.is_own(header.model):
        raise InputError(f"{path}: the weights are for {header.model}, not {plugin.name_of(own)}.")
    network: Network
    if own is not None:
        with torch.random.fork_rng([]):
            network = OwnNetwork(validate(Keywords, document, ("network",)), own)
        network.adopt(tensors)
        if plugin.short_name(own) != plugin.short_name(header.model):
            warn(
                f"{path}: these weights were trained as {header.model[:100]}, and are loaded into "
                f"{plugin.name_of(own)}."
            )
    elif plugin.is_own(header.model):
        raise InputError(
            f"{path}: the weights are for your own module {header.model[:100]}. Name its class "
            "too: as --model with --weights, or in one --model list with its runs."
        )
    else:
        network = _registered(path, header, document, tensors)
    return Weights(header, network.eval(), digest(tensors) + repr(network.config), path)


def _file(path: Path) -> Path:
    return path / NAME if path.is_dir() else path


def _registered(
    path: Path, header: Header, document: Document, tensors: dict[str, Tensor]
) -> Network:
    entry = registry.MODELS.get(header.model)
    if entry is None or not entry.learned:
        raise InputError(
            f"{path}: the weights are for '{header.model}', which is no network of this ctcli. "
            "Upgrade it."
        )
    kind = entry.load()
    config = validate(kind.CONFIG, document, ("network",))
    with torch.device("meta"), _Uninitialised():  # nothing is allocated on the header's word alone
        network: Network = kind(config)
    expected = {name: (t.shape, t.dtype) for name, t in network.stored.state_dict().items()}
    if expected != {name: (tensor.shape, tensor.dtype) for name, tensor in tensors.items()}:
        raise InputError(
            f"{path}: the tensors do not fit the {header.model} that the header describes. Train "
            "it again."
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(
            f"{path}: the weights are not finite. Train again at a lower learning rate."
        )
    network.stored.load_state_dict(tensors, assign=True)
    return network
