"""Any view in plain tensor operations. `free/faces.py` has the model."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.backend import Rays
from ctcli.projector.cone import slabs
from ctcli.projector.free.faces import FAVOUR, Faces
from ctcli.projector.taps import Taps

_SAMPLES_AT_ONCE = 2**23
# Catmull and Rom's four weights, by the powers of the fraction.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class TorchFree(Rays):
    """A face at a time, it sums slices onto the face and resamples that onto the detector."""

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.asarray(array, np.float32), device=self.device)

    @cached_property
    def _faces(self) -> Faces:
        return Faces.of(self.geometry)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, Tensor, Tensor, Tensor]:
        faces, rows = self._faces, np.arange(self.geometry.detector_rows)[:, None]
        steps = np.stack(np.broadcast_arrays(1.0, *faces.views.profile(), rows), axis=-1)
        tensors = map(self._tensor, (steps.reshape(-1, 4), faces.bases(), faces.warps()))
        return faces.sources(), *tensors  # type: ignore[return-value]

    def _shears(self, n: int) -> Iterator[tuple[slice, Taps, Taps]]:
        """Runs of slices across a face's axis, with their interpolation along b and along c."""
        faces, (source, *others) = self._faces, self._tables[0][n]
        sizes = np.delete(self.geometry.image_shape, faces.axis[n]).tolist()
        at_once = _SAMPLES_AT_ONCE // int(np.maximum(faces.size[n], sizes).prod())
        for run in slabs.runs(range(*faces.slices[n]), at_once):
            depths = np.abs(np.array(run) - source)
            b, c = (
                torch.from_numpy(start + np.outer(depths, low + faces.pitch[n] * np.arange(count)))
                for start, low, count in zip(others, faces.low[n], faces.size[n], strict=True)
            )
            yield (
                slice(run.start, run.stop),
                Taps.linear(b[:, :, None], -2, sizes[0], self.device),
                Taps.linear(c[:, None], -1, sizes[1], self.device),
            )

    def _warp(self, n: int) -> Taps:
        """The cubic from a face's flat (p, q) samples to its view's flat elements."""
        faces, (_, steps, bases, warps) = self._faces, self._tables
        rays, (w, p, q) = steps @ bases[faces.view[n]], (steps @ warps[n]).T
        (width, height), per = faces.size[n].tolist(), 1 / w.clamp(min=1e-6)
        p, q = p * per, q * per
        own = (rays.abs() * self._tensor(FAVOUR)).argmax(1) == int(faces.axis[n])
        inside = own & (w > 0) & (p >= 1) & (p < width - 2) & (q >= 1) & (q < height - 2)
        length = (rays * self._tensor(faces.spacing)).norm(dim=1) * per * inside
        p, q = (torch.where(inside, place, 1) for place in (p, q))
        powers = torch.arange(4, device=self.device)
        along, down = (place.frac()[:, None] ** powers @ self._tensor(_CUBIC) for place in (p, q))
        first = (p.long() - 1) * height + q.long() - 1
        taps = [
            (first + i * height + j, length * along[:, i] * down[:, j])
            for i, j in product(range(4), repeat=2)
        ]
        return Taps(taps, -1, width * height)

    def project(self, image: Tensor) -> Tensor:
        faces, out = self._faces, image.new_zeros(len(image), *self.geometry.data_shape)
        for n, (view, axis) in enumerate(
            zip(faces.view.tolist(), faces.axis.tolist(), strict=True)
        ):
            slices = image.movedim(axis + 1, 1)
            plane = image.new_zeros(len(image), *faces.size[n].tolist())
            for run, along_b, along_c in self._shears(n):
                plane += along_c(along_b(slices[:, run])).sum(1)
            out[:, :, view] += self._warp(n)(plane.flatten(1)).view_as(out[:, :, view])
        return out

    def backproject(self, sinogram: Tensor) -> Tensor:
        faces, out = self._faces, sinogram.new_zeros(len(sinogram), *self.geometry.image_shape)
        for n, (view, axis) in enumerate(
            zip(faces.view.tolist(), faces.axis.tolist(), strict=True)
        ):
            plane = self._warp(n).transposed(sinogram[:, :, view].flatten(1))
            plane, slices = plane.view(-1, 1, *faces.size[n].tolist()), out.movedim(axis + 1, 1)
            for run, along_b, along_c in self._shears(n):
                copies = plane.expand(-1, run.stop - run.start, -1, -1)
                slices[:, run] += along_b.transposed(along_c.transposed(copies))
        return out
