"""Explicit vectors for Numba, whose own vectoriser does not find these loops.

Arrays hold `lanes` float32 values a cell. A Pair is two neighbouring cells in one vector, which is
what linear interpolation reads. `lanes` is a tuple whose length is the lane count, so that the
count is part of a kernel's type and each width is compiled and cached apart. LLVM splits a vector
that is wider than the processor's.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
FRACTION_BITS = 32


class Pair(types.Type):
    """Numba's type for two cells in one vector."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Pair({lanes})")


@register_model(Pair)
class _PairModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pair) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, 2 * kind.lanes))


def _pointer(
    context: Any, builder: Any, kind: Any, array: Any, cell: Any, lanes: int, cells: int
) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    address = builder.gep(data, [builder.mul(cell, cell.type(lanes))])
    return builder.bitcast(address, ir.VectorType(_FLOAT, lanes * cells).as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(order))(order))


def _splat(builder: Any, value: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(_FLOAT, 1)(ir.Undefined), value, _INT(0))
    return _shuffle(builder, single, [0] * width)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Make a pair with one value in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _splat(builder, args[0], 2 * len(lanes))

    return Pair(len(lanes))(types.float32, lanes), build


@intrinsic
def hat(_: Any, position: Any, lanes: Any) -> Any:
    """The weights (1 - f, f), where f is the fraction of a fixed-point position."""
    count, unit = len(lanes), 2.0**-FRACTION_BITS

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.and_(args[0], args[0].type(2**FRACTION_BITS - 1))
        fraction = _splat(builder, builder.sitofp(bits, _FLOAT), 2 * count)
        slope = fraction.type([-unit] * count + [unit] * count)
        return _fused(builder, fraction, slope, fraction.type([1.0] * count + [0.0] * count))

    return Pair(count)(types.int64, lanes), build


@intrinsic
def load(_: Any, array: Any, cell: Any, lanes: Any) -> Any:
    """Load cells `cell` and `cell + 1`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], len(lanes), 2)
        return builder.load(pointer, align=4)

    return Pair(len(lanes))(array, types.int64, lanes), build


@intrinsic
def load_at(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load a pair from any index of a flat array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], 1, 2 * len(lanes))
        return builder.load(pointer, align=4)

    return Pair(len(lanes))(array, types.int64, lanes), build


@intrinsic
def store_at(_: Any, array: Any, index: Any, pair: Any) -> Any:
    """Write a pair at any index of a flat array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], 1, 2 * pair.lanes)
        builder.store(args[2], pointer, align=4)

    return types.void(array, types.int64, pair), build


@intrinsic
def four(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Make a vector of four values."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_FLOAT, 4)(ir.Undefined)
        for index, value in enumerate(args):
            vector = builder.insert_element(vector, value, _INT(index))
        return vector

    return Pair(2)(*(types.float32,) * 4), build


@intrinsic
def lane(_: Any, pair: Any, index: Any) -> Any:
    """Read one value of a vector."""
    signature = types.float32(pair, types.int64)
    return signature, lambda context, builder, signature, args: builder.extract_element(*args)


@intrinsic
def load_twice(_: Any, array: Any, cell: Any, lanes: Any) -> Any:
    """Load one cell into both halves of a pair."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], len(lanes), 1)
        return _shuffle(builder, builder.load(pointer, align=4), list(range(len(lanes))) * 2)

    return Pair(len(lanes))(array, types.int64, lanes), build


@intrinsic
def store(_: Any, array: Any, cell: Any, pair: Any) -> Any:
    """Write cells `cell` and `cell + 1`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], pair.lanes, 2)
        builder.store(args[2], pointer, align=4)

    return types.void(array, types.int64, pair), build


@intrinsic
def add_halves(_: Any, array: Any, cell: Any, first: Any, second: Any) -> Any:
    """Add both halves of two pairs to one cell."""
    count = first.lanes

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        both = builder.fadd(args[2], args[3])
        low, high = (_shuffle(builder, both, list(range(s, s + count))) for s in (0, count))
        pointer = _pointer(context, builder, array, args[0], args[1], count, 1)
        total = builder.fadd(builder.load(pointer, align=4), builder.fadd(low, high))
        builder.store(total, pointer, align=4)

    return types.void(array, types.int64, first, second), build


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute a × b + c in every lane."""
    return a(a, b, c), lambda context, builder, signature, args: _fused(builder, *args)


@intrinsic
def divide(_: Any, a: Any, b: Any) -> Any:
    """Compute a / b in every lane."""
    return a(a, b), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def root(_: Any, pair: Any) -> Any:
    """Compute the square root in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{2 * pair.lanes}f32"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, args)

    return pair(pair), build


@intrinsic
def blend(_: Any, left: Any, right: Any, lanes: Any) -> Any:
    """Make a pair with `left` in its first half and `right` in its second."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = ir.VectorType(_FLOAT, 2)(ir.Undefined)
        for index in (0, 1):
            both = builder.insert_element(both, args[index], _INT(index))
        return _shuffle(builder, both, [0] * len(lanes) + [1] * len(lanes))

    return Pair(len(lanes))(types.float32, types.float32, lanes), build


@intrinsic
def transpose_block(
    _: Any, target: Any, at: Any, target_pitch: Any, source: Any, start: Any, source_pitch: Any
) -> Any:
    """Copy 8 × 8 values between flat arrays, with rows and columns swapped."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pointer(kind: Any, first: int, row: int, column: int, width: int) -> Any:
            array, origin, pitch = args[first : first + 3]
            index = builder.add(builder.mul(pitch, pitch.type(row)), pitch.type(column))
            return _pointer(context, builder, kind, array, builder.add(origin, index), 1, width)

        def mixed(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(_INT, 8)(order))

        for column in (0, 4):  # rows n and n + 4 share a vector, so no shuffle crosses its halves
            quads = [builder.load(pointer(source, 3, row, column, 4), align=4) for row in range(8)]
            a, b, c, d = (mixed(quads[row], quads[row + 4], list(range(8))) for row in range(4))
            for half, zipped in enumerate(
                ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
            ):
                pair = mixed(a, b, zipped), mixed(c, d, zipped)
                for row, order in enumerate(
                    ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
                ):
                    place = pointer(target, 0, column + 2 * half + row, 0, 8)
                    builder.store(mixed(*pair, order), place, align=4)

    whole = types.int64
    return types.void(target, whole, whole, source, whole, whole), build


@intrinsic
def copy_16(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """Copy 16 values between any places in flat arrays."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = builder.load(_pointer(context, builder, source, args[2], args[3], 1, 16), align=4)
        builder.store(values, _pointer(context, builder, target, args[0], args[1], 1, 16), align=4)

    return types.void(target, types.int64, source, types.int64), build
