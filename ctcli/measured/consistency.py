"""Conditions that the views of any object meet, if the detector sees all of it.

In a parallel beam every view has the same sum, and its centre of mass swings about the axis as a
sinusoid (Helgason, 1965; Ludwig, 1966). A fan beam has the same conditions in another form. With
fan angle γ, a view's sum of p exp(iγ) is the object's Cauchy transform at the source, so it is a
power series in exp(-iβ) of the view angle β, whose terms fall as (radius / source distance)^k.
"""

import math
from collections.abc import Iterable

import numpy as np

from ctcli.geometry import Floats, Geometry

_SMALLEST_TERM = 2e-4  # a share of the series: later ones are lost in any scan's noise
_MOMENTS = 4  # higher ones weigh the air's noise too much
_DRAWS = 32
_ARC_FACTORS = np.linspace(0.86, 1.14, 29)
_ARC_PROOF = 0.25  # another arc must cut the moments' squared residual to this share
_LEAST_MOMENT_ERROR = 1e-3  # a share of the object's size: rounding and sampling give less


def harmonics(angles: Floats, orders: Iterable[float]) -> Floats:
    """The terms of a harmonic fit: the columns cos(k angle) and sin(k angle) for each order k."""
    return np.stack([wave(k * angles) for k in orders for wave in (np.cos, np.sin)], axis=1)


class Consistency:
    """The consistency conditions of one 2D geometry, for sinograms of (..., views, columns)."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, views = geometry, geometry.views
        angles, fan = np.radians(geometry.view_angles()), geometry.fan_angles()
        distances = geometry.ray_distances() / geometry.ray_spacing
        self._reach = float(np.abs(distances).max())
        ones, zeros = np.ones(views), np.zeros(views)
        if geometry.beam == "parallel":
            self._weights = np.stack([np.ones_like(distances), distances / self._reach])
            self._lever = self._reach
            terms = [(ones, zeros), (zeros, np.cos(angles)), (zeros, np.sin(angles))]
        else:
            self._lever = geometry.source_distance / geometry.ray_spacing
            self._weights = np.stack([np.cos(fan), np.sin(fan)]) * np.gradient(fan) * self._lever
            count = math.ceil(math.log(_SMALLEST_TERM) / math.log(self._reach / self._lever))
            waves = [np.exp(-1j * k * angles) * unit for k in range(1, count) for unit in (1, 1j)]
            terms = [(ones, zeros), *((wave.real, wave.imag) for wave in waves)]
        # The last term is what a wrong centre adds.
        self._terms = np.array([np.concatenate(term) for term in [*terms, (zeros, ones)]]).T
        self._inverse = np.linalg.pinv(self._terms, 1e-9)
        self.freedom = 2 * views - self._terms.shape[1]

    def _moments(self, sinogram: Floats) -> Floats:
        moments = np.moveaxis(sinogram @ self._weights.T, -1, -2)
        return moments.reshape(*moments.shape[:-2], -1)

    def mass(self, sinogram: Floats) -> float:
        """The mean sum of a view."""
        return float((sinogram @ self._weights[0]).mean())

    def residuals(self, sinogram: Floats) -> Floats:
        """The inconsistent part of each view's sum and first moment, as (..., 2, views)."""
        return self._inconsistent(self._moments(sinogram))

    def _inconsistent(self, moments: Floats) -> Floats:
        left = moments - moments @ self._inverse.T @ self._terms.T
        return left.reshape(*left.shape[:-1], 2, -1)

    def shifts_by_chance(self) -> tuple[Floats, Floats]:
        """Draws of random errors in the views' sums: their residuals, and the shifts they give.

        A fan's series ties the two together, and strongly so where the views are few.
        """
        errors = np.random.default_rng(0).normal(size=(_DRAWS, self.geometry.views))
        left = self._inconsistent(np.concatenate([errors, 0 * errors], axis=1))
        return left[:, 0], left[:, 1] * self._lever

    def shifts(self, sinogram: Floats) -> Floats:
        """How far each view's centre of mass is from its consistent position, in elements."""
        return self.residuals(sinogram)[1] * self._lever / self.mass(sinogram)

    def center_error(self, sinogram: Floats) -> tuple[float, float]:
        """The axis's offset from the geometry's centre, and its uncertainty, both in elements.

        The second figure takes the residuals as systematic, so it does not fall with more views.
        """
        scale = self._lever / self.mass(sinogram)
        sums, moments = np.sqrt(np.mean(self.residuals(sinogram) ** 2, axis=1))
        scatter = math.hypot(moments, sums * self._reach / self._lever / 4)
        gain = np.linalg.norm(self._inverse[-1]) * self.geometry.views**0.5
        return float(self._inverse[-1] @ self._moments(sinogram) * scale), scatter * gain * scale


def arc_factor(sinogram: Floats, geometry: Geometry) -> float:
    """The factor by which the moments show a parallel scan's arc to be wrong, or else 1.

    The n-th moment of the views holds only the harmonics n, n - 2 and so on of the angle. Over half
    a turn, that shows a wrong arc far more sharply than an image's fit does.
    """
    places = (np.arange(geometry.detector_count) - geometry.center) / geometry.detector_count * 2
    orders, angles = range(1, _MOMENTS + 1), np.radians(geometry.view_angles())
    powers = np.stack([places**order for order in range(_MOMENTS + 1)])
    moments = powers @ sinogram.T / sinogram.sum(axis=1).clip(min=1e-30)
    size = float(np.sqrt(moments[2].mean().clip(min=1e-30)))  # puts every moment on one scale

    def left(factor: float) -> float:
        own, shifted = [], []
        for order in orders:
            terms = harmonics(angles, factor * np.arange(order % 2, order + 1, 2))
            # A centre that is a little off adds a share of the moment below.
            pair = np.stack([moments[order], order * moments[order - 1]], 1) / (order * size**order)
            rest = pair - terms @ np.linalg.lstsq(terms, pair, 1e-9)[0]
            own.append(rest[:, 0])
            shifted.append(rest[:, 1])
        fit = np.linalg.lstsq(np.concatenate(shifted)[:, None], np.concatenate(own))
        return float(fit[1].sum())

    stated, best = left(1.0), min(_ARC_FACTORS, key=left)
    notable = stated > _LEAST_MOMENT_ERROR**2 * len(angles)
    return float(best) if notable and left(best) < _ARC_PROOF * stated else 1.0
