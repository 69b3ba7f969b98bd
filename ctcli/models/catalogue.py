"""Every model's name and home. It imports none of them, so listing them costs nothing."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ctcli.errors import InputError


@dataclass(frozen=True)
class Entry:
    kind: str
    home: str  # module:name, below ctcli.models
    summary: str

    @property
    def learned(self) -> bool:
        return self.kind != "classical"

    def load(self) -> Any:
        module, name = self.home.split(":")
        return getattr(import_module(f"ctcli.models.{module}"), name)


MODELS = {
    "fbp": Entry("classical", "fbp:fbp", "filtered back projection"),
    "interp-fbp": Entry("classical", "fbp:interp_fbp", "FBP of interpolated views"),
    "sart": Entry("classical", "sart:sart", "algebraic, a view at a time"),
    "cgls": Entry("classical", "cgls:cgls", "least squares, by conjugate gradients"),
    "tv": Entry("classical", "tv:tv", "total variation, by preconditioned FISTA"),
    "admm-tv": Entry("classical", "admm_tv:admm_tv", "total variation, by ADMM"),
    "art-tv": Entry("classical", "art_tv:art_tv", "algebraic sweeps and TV descent"),
    "fbpconvnet": Entry("baseline", "fbpconvnet:FbpConvNet", "a U-Net after FBP"),
    "learn": Entry("baseline", "learn:Learn", "unrolled gradient descent"),
    "admm-svnet": Entry("paper", "admm_svnet:AdmmSvnet", "unrolled ADMM with U-Nets"),
    "admm-transnet": Entry(
        "paper", "admm_transnet:AdmmTransnet", "unrolled ADMM with transformers"
    ),
    "transitnet": Entry("paper", "transitnet:TransItNet", "linear attention, learned consistency"),
    "ddptransformer": Entry(
        "paper", "ddptransformer:DdpTransformer", "a transformer in each domain"
    ),
    "mist": Entry("paper", "mist:Mist", "MIST-net: both domains, then a Swin transformer"),
    "anyview": Entry("ours", "anyview:AnyView", "one unrolled network for any scan"),
}


def find(name: str) -> tuple[str, Entry]:
    key = name.strip().lower()
    if key not in MODELS:
        raise InputError(f"unknown model '{name}'. The models are {', '.join(MODELS)}.")
    return key, MODELS[key]
