"""From a model's name and options to something that reconstructs."""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctcli.base import limits, progress
from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise, ray_variance
from ctcli.io import digests
from ctcli.models import plugin, registry
from ctcli.models.own_network import Keywords, OwnNetwork
from ctcli.models.plugin import OwnModel
from ctcli.models.problem import Hints, Problem
from ctcli.models.traits import Traits
from ctcli.models.weights import files, shipped
from ctcli.models.weights.training_range import TrainingRange
from ctcli.projector import Projector
from ctcli.projector.sampling import Sampling


@dataclass(frozen=True)
class Method:
    """A classical or learned method, from an operator and a sinogram to attenuation per mm."""

    name: str
    solve: Callable[[Problem], Tensor]
    traits: Traits = field(default_factory=Traits)
    trained_for: TrainingRange | None = None
    identity: str = ""  # differs wherever two methods can give different images
    options: dict[str, Any] = field(default_factory=dict)  # those that the user gave
    configuration: str = ""  # of a published network's weights
    weights: Path | None = None
    own: OwnModel | None = None  # the function or module, if the user wrote it
    is_repeatable: bool = True  # `identity` tells it from others, as it cannot an object in Python
    capacity: float = 1.0  # a network's parameters, as a multiple of those that its costs are for
    with_uncertainty: bool = False  # each image is to come with its expected error

    def __call__(self, projector: Projector, sinogram: Tensor, noise: Noise | None) -> Tensor:
        """Reconstruct a batch of sinograms. With no `noise`, it is estimated."""
        return self.with_variance(projector, sinogram, ray_variance(sinogram, noise))

    @torch.no_grad()
    def with_variance(
        self, projector: Projector, sinogram: Tensor, variance: Tensor, hints: Hints | None = None
    ) -> Tensor:
        """Reconstruct a batch of sinograms whose rays' variances are given."""
        if self.trained_for is None:
            problem = Problem.of(projector, sinogram, variance, hints)
            return problem.attenuation(self.solve(problem))
        problem = Problem.of(projector, sinogram, variance, hints)
        if problem.hints.real_detector and not self.traits.knows_detectors:
            problem = problem.distrusted()
        problem = replace(problem, excess_views=self.trained_for.excess_views(projector.sampling))
        return problem.attenuation(self.solve(problem)).clamp(min=0)

    @property
    def learned(self) -> bool:
        return self.trained_for is not None

    @property
    def takes(self) -> list[str]:
        """The names of its options."""
        function = self.solve.func if isinstance(self.solve, partial) else self.solve
        return list(inspect.signature(getattr(function, "forward", function)).parameters)[1:]

    def with_options(self, **options: Any) -> "Method":
        """The method with these options, checked. Those that are None are left out."""
        given = {key: value for key, value in options.items() if value is not None}
        given = {key: str(v) if isinstance(v, str) else v for key, v in given.items()}  # no enums
        if given.get("quality") == "default":
            del given["quality"]
        for key, value in given.items():
            if key not in self.takes:
                takes = ", ".join(f"--{option}" for option in self.takes) or "no such options"
                raise InputError(f"--{key} does not apply to {self.name}, which takes {takes}.")
            if key in ("iterations", "strength") and not 0 < value < 1e9:
                raise InputError(f"--{key} {value}: expected a number above 0.")
        return replace(self, solve=partial(self.solve, **given), options=self.options | given)

    def weights_digest(self) -> str | None:
        """The SHA-256 of its weights file or of a module's parameters, if it has either."""
        return (
            digests.of_file(self.weights)["sha256"]
            if self.weights
            else _parameters_digest(self.own)
        )

    def labels(self) -> dict[str, str | None]:
        """What a table says of it, beyond its name."""
        return {"weights": self.configuration or None}

    def slices_at_once(self, geometry: Geometry, device: torch.device) -> int:
        """How many slices to solve together. On the CPU, a network is fastest on one."""
        stack = limits.stack_size(geometry.image_shape, geometry.data_shape)
        if not self.learned:
            return stack
        return 1 if device.type == "cpu" else max(1, stack // 4)

    def check_takes(self, sampling: Sampling) -> None:
        """Refuse a scan that the method cannot take."""
        if sampling.is_volume and not self.traits.takes_volumes:
            raise InputError(
                f"{self.name} is a network for slices, and cannot take a cone beam or another "
                "volume. Use --model anyview or tv."
            )
        if self.traits.needs_circle and not sampling.is_circle:
            raise InputError(f"{self.name} needs a plain circle. Use --model fbp, anyview or tv.")
        if self.learned and (sampling.views < 3 or min(sampling.image_size) < 8):
            raise InputError(
                f"{self.name} needs at least 3 views and 8 pixels a side. Use --model tv."
            )

    def check(self, sampling: Sampling, noise: Noise | None) -> None:
        """Refuse a scan that the method cannot take, and warn of one that it has not learned."""
        self.check_takes(sampling)
        if self.trained_for and (differences := self.trained_for.outside(sampling, noise)):
            entry = shipped.entries().get(default_model())
            fits = entry and not TrainingRange(**entry["trained_for"]).outside(sampling, noise)
            # The default model scales to its scan, so a small image alone is no cause for doubt.
            is_small = max(sampling.image_size) < self.trained_for.image_size[0]
            is_harmless = is_small and len(differences) == 1 and self.name == default_model()
            if is_harmless:
                progress.say(
                    f"this image is small for {self.name}, which does little harm: "
                    f"{differences[0]}."
                )
            else:
                better = default_model() if fits else "tv"
                warn(
                    f"this scan is outside what {self.name} was trained for: "
                    f"{', '.join(differences)}. --model {better} fits it."
                )


Model = str | PathLike[str] | OwnModel | Method


def default_model() -> str:
    """The model that is used where none is named."""
    return "anyview" if "anyview" in shipped.entries() else "tv"


def load_method(
    model: Model | None, device: torch.device, weights: Path | None = None, **options: Any
) -> Method:
    """A method by its name, by its weights, or as the user's own function or module."""
    if weights is not None and str(weights) == shipped.SHIPPED and not weights.exists():
        weights = None
    if isinstance(model, str | PathLike) and weights is None and _is_weights(os.fspath(model)):
        weights, model = Path(model), None
    if isinstance(model, Method):
        method = model
    elif plugin.is_own(model):
        method = _own(model, device, weights)
    else:
        method = _registered(None if model is None else str(model), device, weights)
    return method.with_options(**options)


def _is_weights(word: str) -> bool:
    named = word.lower().endswith(".safetensors") or (Path(word) / files.NAME).is_file()
    return named and word.lower() not in registry.MODELS


def _own(model: Any, device: torch.device, weights: Path | None) -> Method:
    name, own = plugin.name_of(model), plugin.find(model)
    loaded = files.load(weights, model) if weights else None
    if loaded:
        own = loaded.network.placed(device).stored
    elif isinstance(own, type) and plugin.is_module(own):
        own = OwnNetwork(Keywords(), model).stored
        if list(own.parameters()):
            warn(f"{name} has the parameters that it was built with. Pass --weights from a run.")
    built = loaded.digest if loaded else _parameters_digest(own)
    return Method(
        name,
        plugin.as_solver(own, name),
        trained_for=loaded.header.trained_for if loaded else None,
        identity=f"{name} {plugin.source_digest(name)} {built}",
        weights=loaded.path if loaded else None,
        own=own,
        is_repeatable=isinstance(model, str),
    )


def _parameters_digest(model: OwnModel | None) -> str | None:
    return files.digest(model.state_dict()) if isinstance(model, torch.nn.Module) else None


def _registered(name: str | None, device: torch.device, weights: Path | None) -> Method:
    installed = weights is None
    if weights is None:
        name, entry = registry.find(name or default_model())
        if not entry.learned:
            return Method(name, entry.load(), entry.load().traits, identity=name)
        weights = shipped.verified_path(name)
    loaded = files.load(weights)
    header, network = loaded.header, loaded.network.placed(device).requires_grad_(False)
    if name is not None and registry.find(name)[0] != header.model:
        raise InputError(
            f"{weights}: the weights are for {header.model}, not {name}. Leave out --model."
        )
    size = shipped.SIZE if installed else header.configuration
    return Method(
        header.model,
        network,
        network.traits,
        header.trained_for,
        loaded.digest,
        configuration="" if registry.MODELS[header.model].kind == "ours" else size,
        weights=loaded.path,
        capacity=1.0 if installed else _capacity(header.model, network),
    )


def _capacity(name: str, network: torch.nn.Module) -> float:
    count = sum(parameter.numel() for parameter in network.parameters())
    return max(count / int(shipped.entries().get(name, {}).get("parameters", count)), 1.0)


def load_methods(
    models: Model | Sequence[Model] | None,
    weights: Path | None,
    device: torch.device,
    quality: str | None,
    volumes: bool = False,
    also: Model | None = None,
) -> dict[str, Method]:
    """The methods in a list, each under its label. Text may hold commas, and the word `all`.

    `weights` serve the network that they are for, and `quality` the methods that take one.
    The model `also` is added at the end, unless the list has it. A run of the user's own module
    is loaded into the class of its name in the list, which then needs no row of its own.
    """
    extra = [] if also is None else list(_each(also, volumes))
    if also is not None and len(extra) != 1:
        raise InputError("--against must name one model.")
    own = _owner_of(weights, [*_each(models or [], volumes), *extra])
    trained = load_method(own, device, weights) if weights else None
    if models is None:
        models = ["fbp", "tv", trained.name if trained else default_model()]
    methods: dict[str, Method] = {}
    listed = [*map(_spelled, _each(models, volumes))]
    listed += [model for model in map(_spelled, extra) if model not in listed]
    runs = [model for model in listed if isinstance(model, str) and _is_weights(model)]
    classes = {run: _owner_of(Path(run), listed, by_name=True) for run in runs}
    for model in listed:
        if trained and model == (trained.name if own is None else own):
            method = trained
        elif isinstance(model, str) and classes.get(model) is not None:
            method = load_method(classes[model], device, Path(model))
        elif isinstance(model, str | type) and model in classes.values() and model not in extra:
            continue
        else:
            method = load_method(model, device)
        label = model if isinstance(model, str) else plugin.short_name(method.name)
        while label in methods and not isinstance(model, str):
            label += "'"
        methods[label] = method.with_options(quality=quality if "quality" in method.takes else None)
    if not methods or (trained and own is None and trained.name not in methods):
        among = f", and {trained.name} among them, which {weights} is for" if trained else ""
        raise InputError(f"--model must name a model{among}.")
    return methods


def label_in(methods: dict[str, Method], model: Model) -> str:
    """The label that `load_methods` gave one of its models."""
    (model,) = map(_spelled, _each(model, False))
    if isinstance(model, str | PathLike):
        return os.fspath(model)
    named = plugin.short_name(model.name if isinstance(model, Method) else model)
    same = [label for label in methods if label.rstrip("'") == named]
    return next((label for label in same if methods[label].own is model), same[0])


def _spelled(model: Model) -> Model:
    """A registered model by its proper name, and any other as it is."""
    is_name = isinstance(model, str) and not (":" in model or _is_weights(model))
    return registry.find(str(model))[0] if is_name else model


def _owner_of(weights: Path | None, models: list[Any], by_name: bool = False) -> Any:
    """The user's model that weights are for: the one with their class's name, or the only one."""
    own = [model for model in models if plugin.is_own(model) and not isinstance(model, Method)]
    if not (own and weights and weights.exists()):
        return None
    name = files.read(weights)[0].model
    named = [model for model in own if plugin.short_name(model) == plugin.short_name(name)]
    found = named or (own if len(own) == 1 and not by_name else [])
    return found[0] if found and plugin.is_own(name) else None


def _each(models: Any, volumes: bool) -> Iterator[Model]:
    for model in models if isinstance(models, list | tuple) else [models]:
        if not (isinstance(model, str | PathLike | Method) or callable(model)):
            raise InputError("--model must be a name, a function or a module, or a list of those.")
        if not isinstance(model, str):
            yield os.fspath(model) if isinstance(model, PathLike) else model
            continue
        for word in filter(None, map(str.strip, model.split(","))):
            yield from _available(volumes) if word.lower() == "all" else [word]


def _available(volumes: bool) -> list[str]:
    return [
        name
        for name, entry in registry.MODELS.items()
        if (not entry.learned or name in shipped.entries())
        and (not volumes or entry.load().traits.takes_volumes)
    ]
