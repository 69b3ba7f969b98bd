"""Stacks of uncompressed planes in files, and stacks that are made from other stacks."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from io import FileIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import inputs
from ctcli.base.errors import InputError, reading
from ctcli.io.costs import Cost
from ctcli.io.measurement import Stack, Values
from ctcli.io.spool import Direct, read_rows

Shape = tuple[int, int, int]


def in_file(path: Path, kind: str, shape: Shape, dtype: np.dtype[Any], offset: int) -> Stack:
    """Planes that follow each other from `offset` on in a file.

    They are read and never mapped, because a cap on memory counts the whole of a mapped file.
    """
    line, name = shape[2] * dtype.itemsize, str(path)
    inputs.add(path)

    def fill(plane: int, row: int, out: Values) -> None:
        with reading(name, kind), FileIO(name) as file:
            read_rows(file, offset + (plane * shape[1] + row) * line, shape[1] * line, out)

    return Stack(shape, Direct(shape, dtype, fill), dtype=dtype)


def joined(parts: Sequence[tuple[Path, Stack]]) -> Stack:
    """The planes of several files, one file after the other."""
    (first_path, first), stacks = parts[0], [stack for _, stack in parts]
    for path, stack in parts:
        if stack.shape[1:] != first.shape[1:]:
            raise InputError(
                f"{path}: it is {stack.shape[1:]}, and {first_path.name} is {first.shape[1:]}. "
                "Move one away."
            )
    if len(parts) == 1:
        return first
    starts = [0, *accumulate(stack.shape[0] for stack in stacks)]
    shape = (starts[-1], *first.shape[1:])
    direct = [stack.read for stack in stacks if isinstance(stack.read, Direct)]

    def read(index: int) -> Values:
        part = bisect_right(starts, index) - 1
        return stacks[part].read(index - starts[part])

    def fill(plane: int, row: int, out: Values) -> None:
        part = bisect_right(starts, plane) - 1
        while len(out):
            count = starts[part + 1] - plane
            direct[part].fill(plane - starts[part], row, out[:count])
            out, plane, part = out[count:], plane + count, part + 1

    def cost(planes: int) -> Cost:
        return sum((stack.whole_cost() for stack in stacks), Cost())

    is_direct = len(direct) == len(stacks) and len({part.dtype for part in direct}) == 1
    types = {stack.dtype for stack in stacks if stack.dtype is not None}
    passing = any(stack.uncopied for stack in stacks)
    return Stack(
        shape,
        Direct(shape, direct[0].dtype, fill) if is_direct else read,
        dtype=np.result_type(*types) if types else None,
        cost=cost,
        uncopied=joined([(path, stack.for_pass()) for path, stack in parts]) if passing else None,
    )


def permuted(stack: Stack, axes: tuple[int, ...]) -> Stack:
    """The stack with its axes in another order, as `numpy.transpose` gives it."""
    if axes[0] == 2:
        return permuted(_each_transposed(stack), tuple((0, 2, 1)[axis] for axis in axes))
    if axes[0] == 1:
        stack = stack.transposed()
    return stack if axes[2] == 2 else _each_transposed(stack)


def _each_transposed(stack: Stack) -> Stack:
    return stack.rearranged(np.transpose)


def mirrored(stack: Stack, rows: bool, columns: bool) -> Stack:
    """A stack of (rows, views, columns) with its rows or its columns in reverse, and no copy."""
    count, down, across = stack.shape[0], -1 if rows else 1, -1 if columns else 1
    if not (rows or columns):
        return stack
    if stack.stored:
        return mirrored(stack.stored[0], rows, columns).valued(stack.stored[1])

    def expect(wanted: range) -> None:
        stack.expect(range(count - wanted.stop, count - wanted.start) if rows else wanted)

    return replace(
        stack,
        read=lambda row: stack.read(range(count)[::down][row])[:, ::across].copy(),
        expect=expect,
        swapped=stack.swapped and stack.swapped.rearranged(lambda page: page[::down, ::across]),
        uncopied=None,
    )
