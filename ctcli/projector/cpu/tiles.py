"""Moving pixels between images and a tile, 16 × 16 at a time in vector registers.

A tile is a few rows of up to 16 images, interleaved so that one ray's indices and weights serve
all of them, with a cell of zeros at each end of a row. A lane's image may be turned or mirrored:
its strides are (origin, down, right) into a flat array, and one of the last two is ±1.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ctcli.projector.cpu.compiled import inline, subroutine

BLOCK = 16
_TILE_LINES = 8448  # cache lines: about half a megabyte
_VECTOR, _ORDER = ir.VectorType(ir.FloatType(), BLOCK), ir.VectorType(ir.IntType(32), BLOCK)
_SIXTEEN = (0,) * BLOCK


def _mover(rearrange: Any, add: bool) -> Any:
    """An intrinsic that reads `len(count)` vectors, rearranges them, and stores or adds them."""

    @intrinsic
    def move(
        _: Any, target: Any, to: Any, to_step: Any, source: Any, at: Any, at_step: Any, count: Any
    ) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def pointers(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
                data = context.make_array(kind)(context, builder, array).data
                steps = (builder.mul(step, step.type(n)) for n in range(len(count)))
                places = (builder.gep(data, [builder.add(first, offset)]) for offset in steps)
                return [builder.bitcast(place, _VECTOR.as_pointer()) for place in places]

            loaded = [builder.load(p, align=4) for p in pointers(source, *args[3:6])]
            vectors = rearrange(builder, loaded)
            for pointer, vector in zip(pointers(target, *args[:3]), vectors, strict=True):
                total = builder.fadd(vector, builder.load(pointer, align=4)) if add else vector
                builder.store(total, pointer, align=4)

        whole = types.int64
        return types.void(target, whole, whole, source, whole, whole, count), build

    return move


def _zipped(builder: Any, vectors: list[Any]) -> list[Any]:
    """Interleave the vectors, which for 16 of them is a transposition."""
    half = len(vectors) // 2
    orders = [
        _ORDER([start + n // 2 + n % 2 * BLOCK for n in range(BLOCK)]) for start in (0, BLOCK // 2)
    ]
    for _ in range(half.bit_length()):
        pairs = list(zip(vectors[:half], vectors[half:], strict=False))
        vectors = [builder.shuffle_vector(a, b, order) for a, b in pairs for order in orders]
    return vectors


def _unzipped(builder: Any, vectors: list[Any]) -> list[Any]:
    half = len(vectors) // 2
    orders = [_ORDER(list(range(start, 2 * BLOCK, 2))) for start in (0, 1)]
    for _ in range(half.bit_length()):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=False))
        vectors = [builder.shuffle_vector(a, b, order) for order in orders for a, b in pairs]
    return vectors


def _mirrored(builder: Any, vectors: list[Any]) -> list[Any]:
    return [builder.shuffle_vector(v, v, _ORDER(list(reversed(range(BLOCK))))) for v in vectors]


_copy, _add = (_mover(lambda _, vectors: vectors, add) for add in (False, True))
_copy_mirrored, _add_mirrored = (_mover(_mirrored, add) for add in (False, True))
_copy_zipped, _add_zipped = (_mover(_zipped, add) for add in (False, True))
_copy_unzipped = _mover(_unzipped, False)


@inline
def shape(columns: int, width: int) -> tuple[int, int]:
    """A tile's rows and cells a row. An odd count of cache lines spreads columns over the cache."""
    lines = ((columns + 2) * width + 15) // 16 | 1
    return min(max(_TILE_LINES // lines // BLOCK, 1), 8) * BLOCK, lines * 16 // width


@subroutine
def pack(
    image: Any,
    strides: Any,
    tile: Any,
    top: int,
    rows: int,
    columns: int,
    pitch: int,
    blocks: Any,
    lanes: Any,
) -> None:
    """Interleave some rows of the images into a tile. `blocks` has room for a block a lane."""
    width, last, area = len(lanes), BLOCK - 1, BLOCK * BLOCK
    for above in range(0, rows, BLOCK):
        for left in range(0, columns, BLOCK):
            cell = (above * pitch + left + 1) * width
            whole = above + BLOCK <= rows and left + BLOCK <= columns
            for lane in range(width):
                down, right, block = strides[lane, 1], strides[lane, 2], lane * area
                corner = strides[lane, 0] + (top + above) * down + left * right
                if not whole:
                    for i in range(min(BLOCK, rows - above)):
                        for j in range(min(BLOCK, columns - left)):
                            tile[np.uint64(cell + (i * pitch + j) * width + lane)] = image[
                                np.uint64(corner + i * down + j * right)
                            ]
                elif right == 1:
                    _copy(blocks, block, BLOCK, image, corner, down, _SIXTEEN)
                elif right == -1:
                    _copy_mirrored(blocks, block, BLOCK, image, corner - last, down, _SIXTEEN)
                else:
                    back = last if down < 0 else 0
                    start = block + back * BLOCK
                    _copy_zipped(blocks, start, down * BLOCK, image, corner - back, right, _SIXTEEN)
            for i in range(BLOCK if whole else 0):
                _copy_zipped(tile, cell + i * pitch * width, BLOCK, blocks, i * BLOCK, area, lanes)


@subroutine
def unpack(
    image: Any,
    strides: Any,
    tile: Any,
    top: int,
    rows: int,
    columns: int,
    pitch: int,
    blocks: Any,
    lanes: Any,
) -> None:
    """The transpose of `pack`: add a tile to its images."""
    width, last, area = len(lanes), BLOCK - 1, BLOCK * BLOCK
    for above in range(0, rows, BLOCK):
        for left in range(0, columns, BLOCK):
            cell = (above * pitch + left + 1) * width
            whole = above + BLOCK <= rows and left + BLOCK <= columns
            for i in range(BLOCK if whole else 0):
                _copy_unzipped(
                    blocks, i * BLOCK, area, tile, cell + i * pitch * width, BLOCK, lanes
                )
            for lane in range(width):
                down, right, block = strides[lane, 1], strides[lane, 2], lane * area
                corner = strides[lane, 0] + (top + above) * down + left * right
                if not whole:
                    for i in range(min(BLOCK, rows - above)):
                        for j in range(min(BLOCK, columns - left)):
                            image[np.uint64(corner + i * down + j * right)] += tile[
                                np.uint64(cell + (i * pitch + j) * width + lane)
                            ]
                elif right == 1:
                    _add(image, corner, down, blocks, block, BLOCK, _SIXTEEN)
                elif right == -1:
                    _add_mirrored(image, corner - last, down, blocks, block, BLOCK, _SIXTEEN)
                else:
                    back = last if down < 0 else 0
                    start = block + back * BLOCK
                    _add_zipped(image, corner - back, right, blocks, start, down * BLOCK, _SIXTEEN)
