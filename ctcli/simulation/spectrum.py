"""Line integrals through water, bone and titanium, as a tube with a spectrum measures them.

The attenuation comes from xraydb, which has the tables of Elam, Ravel and Sieber (2002). The tube
follows Kramers' law behind its filters, and the detector adds up the photons' energy.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ctcli.geometry import Floats
from ctcli.imaging.units import WATER

# Each material's density in g/cm³, and its elements' shares of the mass. Bone is ICRU 44's.
_BONE = {"H": 0.034, "C": 0.155, "N": 0.042, "O": 0.435, "Mg": 0.003, "P": 0.103, "Ca": 0.228}
_MATERIALS = {
    "water": (1.0, {"H": 0.1119, "O": 0.8881}),
    "bone": (1.92, _BONE),
    "titanium": (4.51, {"Ti": 1.0}),
    "aluminium": (2.70, {"Al": 1.0}),
}
_FILTER = 10.0  # mm of aluminium, which stands for the anode, the window and a body filter
_ENERGIES, _LOWEST_KEV = 24, 15.0
_USUAL_KVP, _USUAL_BODY = 120.0, 250.0  # kV, and mm of water
_SOFTEST_BONE = 1.1  # times water: a voxel that is denser is a mix of water and bone
_LONGEST_WATER = 2000.0  # mm


def _attenuation(material: str, kev: Floats) -> Floats:
    """A material's attenuation per mm."""
    import xraydb

    density, shares = _MATERIALS[material]
    parts = (share * xraydb.mu_elam(element, 1e3 * kev) for element, share in shares.items())
    return np.asarray(density * sum(parts) / 10)


def _signal(kvp: float) -> tuple[Floats, Floats]:
    """Some energies in keV, and each one's share of the open beam's signal."""
    edges = np.linspace(_LOWEST_KEV, kvp, _ENERGIES + 1)
    kev = (edges[1:] + edges[:-1]) / 2
    signal = (kvp - kev) * np.exp(-_FILTER * _attenuation("aluminium", kev))
    return kev, signal / signal.sum()


@cache
def _at_reference(material: str) -> float:
    """A material's value in the images, per mm. They are taken to come from a usual body scan."""
    kev, signal = _signal(_USUAL_KVP)
    signal = signal * np.exp(-_USUAL_BODY * _attenuation("water", kev))
    return WATER * float(
        signal @ _attenuation(material, kev) / (signal @ _attenuation("water", kev))
    )


@cache
def _tube(kvp: float) -> tuple[Floats, Floats]:
    """Each energy's share of the signal, and the attenuation as (energies, materials).

    The attenuation is a multiple of the material's value in the images.
    """
    kev, signal = _signal(kvp)
    names = "water", "bone", "titanium"
    return signal, np.stack([_attenuation(n, kev) / _at_reference(n) for n in names], axis=1)


def _measured(kvp: float, integrals: list[Tensor]) -> Tensor:
    """Minus the logarithm of the signal, from each material's line integrals in the images."""
    total = None
    for share, factors in zip(*_tube(kvp), strict=True):
        term = np.log(share) - sum(float(f) * p for f, p in zip(factors, integrals, strict=False))
        total = term if total is None else torch.logaddexp(total, term)
    assert total is not None
    return -total


def _as_water(kvp: float, measured: Tensor) -> Tensor:
    """The line integrals of the water that would give these signals, as a scanner reports them."""
    paths = WATER * _LONGEST_WATER * torch.linspace(0, 1, 2048, dtype=torch.float64) ** 2
    signals = _measured(kvp, [paths])
    straight = np.interp(measured.cpu().numpy(), (signals - signals[0]).numpy(), paths.numpy())
    return torch.from_numpy(straight).to(measured)


def line_integrals(
    project: Callable[[Tensor], Tensor],
    attenuation: Tensor,
    metal: Tensor | None,
    kvp: float | None,
) -> Tensor:
    """Project an image, in which a share `metal` of each voxel is replaced by titanium.

    With a spectrum, the result is corrected for the hardening of water, as a medical scanner's is.
    What bone and metal harden beyond that stays in.
    """
    tissue, titanium = attenuation, []
    if metal is not None:
        tissue, titanium = attenuation * (1 - metal), [_at_reference("titanium") * project(metal)]
    if kvp is None:
        return sum(titanium, project(tissue))
    dense, least = _at_reference("bone"), _SOFTEST_BONE * WATER
    bone = ((attenuation - least) / (dense - least) * dense).clamp(min=0).minimum(attenuation)
    bone = bone if metal is None else bone * (1 - metal)
    return _as_water(kvp, _measured(kvp, [project(tissue - bone), project(bone), *titanium]))
