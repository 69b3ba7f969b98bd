"""Scoring finished images against a reference."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.evaluation.metrics import Scoring
from ctcli.evaluation.pictures import Pictures
from ctcli.imaging.units import to_attenuation, to_hu
from ctcli.imaging.volume import Placement, Volume
from ctcli.simulation.grids import resize, resize_stack

_PLACE_TOLERANCE = 0.1  # pixels


def compare(
    reference: Volume,
    images: list[Volume],
    scoring: Scoring,
    device: torch.device,
    pictured: int | None,
    pictures: list[Pictures],
) -> Iterator[Row]:
    """A row of scores for each slice of each image. Slice `pictured` goes to `pictures`."""
    images = [_matched(reference, _turned_like(reference, image)) for image in images]
    for index, truth in enumerate(reference):
        if index == pictured:
            spacing = reference.pixel_size or (1.0, 1.0)
            pictures.append(Pictures(f"{reference.name}, slice {index}", [truth], [spacing]))
        for image in images:
            values = image.read(index)
            scores = scoring(*(torch.from_numpy(array).to(device) for array in (truth, values)))
            if index == pictured:
                pictures[-1].images[image.name] = [values], f"{scores['psnr']:.2f} dB"
            yield {"image": image.name, "slice": index, **scores}


def shrunk(reference: Volume, size: int, slices: int) -> Volume:
    """The reference as `simulate --size` resamples it. Only a cone beam gives fewer `slices`."""
    old, slices = reference.shape[1:], min(slices, len(reference))
    rows, columns = (max(1, round(side * size / max(old))) for side in old)
    sizes, placement = reference.pixel_size, reference.placement
    if sizes:
        before, sizes = sizes, (sizes[0] * old[0] / rows, sizes[1] * old[1] / columns)
        placement = placement and placement.regridded((old, before), ((rows, columns), sizes))

    def smaller(index: int) -> torch.Tensor:
        image = torch.from_numpy(to_attenuation(reference.read(index)))
        return resize(image[None], (rows, columns))[0].clamp(min=0)

    whole = None
    if slices < len(reference):
        whole = resize_stack(torch.stack([*map(smaller, range(len(reference)))]), slices)
    return replace(
        reference,
        shape=(slices, rows, columns),
        source=lambda index: to_hu(smaller(index) if whole is None else whole[index]).numpy(),
        pixel_size=sizes,
        placement=placement and placement.resliced(slices),
    )


def _turned_like(reference: Volume, image: Volume) -> Volume:
    """The image with its axes in the reference's directions, which NIfTI may have reversed."""
    if not (reference.placement and image.placement and image.pixel_size):
        return image
    turn = np.round(reference.placement.axes @ image.placement.axes.T, 3)
    permutes_axes = np.isin(turn, (-1, 0, 1)).all() and abs(np.linalg.det(turn)) >= 0.5
    if not permutes_axes or (turn == np.eye(2)).all():
        return image
    across, down = turn.sum(axis=0).astype(int)
    order, swapped = int(np.round(np.linalg.det(turn))), turn[0, 0] == 0
    sides = (np.array(image.shape[:0:-1]) - 1) * image.pixel_size[::-1]
    far = sides * (np.array([across, down]) < 0)
    positions = (np.array(image.placement.positions) + far @ image.placement.axes)[::order]

    def read(index: int) -> np.ndarray:
        values = image.source(range(len(image))[::order][index])[::down, ::across]
        return values.T if swapped else values

    placement = Placement(positions=positions.tolist(), orientation=reference.placement.orientation)
    shape, sizes = image.shape, image.pixel_size
    if swapped:
        shape, sizes = (shape[0], shape[2], shape[1]), sizes[::-1]
    return replace(image, shape=shape, source=read, pixel_size=sizes, placement=placement)


def _matched(reference: Volume, image: Volume) -> Volume:
    def refuse(what: str) -> InputError:
        return InputError(
            f"{image.name} does not match {reference.name}: {what}. Reconstruct on the "
            "reference's grid, or pass the --size that the image was made with."
        )

    if image.shape != reference.shape:
        raise refuse(f"its shape is {image.shape}, not {reference.shape}")
    slack = _PLACE_TOLERANCE / max(image.shape[1:])
    own, wanted = image.pixel_size, reference.pixel_size
    if own and wanted and not np.allclose(own, wanted, rtol=slack, atol=0):
        raise refuse("its pixels are {:.5g} x {:.5g} mm, not {:.5g} x {:.5g}".format(*own, *wanted))
    if image.placement and reference.placement:
        if not np.allclose(image.placement.axes, reference.placement.axes, atol=1e-3):
            raise refuse("its slices have another orientation")
        shifts = np.subtract(image.placement.positions, reference.placement.positions)
        distance = np.linalg.norm(shifts, axis=1).max()
        if distance > _PLACE_TOLERANCE * min(reference.pixel_size or (1.0,)):
            raise refuse(f"its slices lie up to {distance:.3g} mm from the reference's positions")
    return image
