"""A factor row held in vector registers, for Numba.

A loop over a rank known only at run time spends longer starting and finishing than computing.
Here the padded rank is part of the type, so LLVM emits a few vector instructions for whatever
processor it finds. Kernels take it as `lanes`, a tuple with one entry for every vector. A row is
several vectors, not one wide one, which LLVM would break into scalars unless its width were a
power of two.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument


def lane_width() -> int:
    """Floats in a vector, by the features that Numba compiles for. Empty ones mean portable code.

    Cached code indexes tables by this width, so it may depend on nothing but the cache's key.
    """
    chosen = getattr(config, "CPU_FEATURES", None)
    features = codegen.get_host_cpu_features() if chosen is None else chosen
    return 16 if "+avx512f" in features else 8


LANE = lane_width()
_VECTOR = ir.VectorType(ir.FloatType(), LANE)
_FAST = ("reassoc", "contract", "nsz")


def lanes_for(columns: int) -> tuple[int, ...]:
    """Small ranks share one width, to compile less."""
    return (0,) * -(-max(columns, 16) // LANE)


def aligned_zeros(rows: int, lanes: tuple[int, ...]) -> np.ndarray:
    """A float32 table whose rows start on vector boundaries."""
    size = rows * LANE * len(lanes)
    raw = np.zeros(size + 16, np.float32)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + size].reshape(rows, LANE * len(lanes))


class Row(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Row{count}")


@register_model(Row)
class RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        super().__init__(manager, row, ir.ArrayType(_VECTOR, row.count))


def _addresses(context: Any, builder: Any, signature: Any, args: Any, count: int) -> list[Any]:
    """Of the vectors of row args[1] in the table args[0]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    index = builder.mul(index, index.type(count * LANE))
    vectors = builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())
    return [builder.gep(vectors, [index.type(k)]) for k in range(count)]


def _pack(builder: Any, vectors: Iterable[Any]) -> Any:
    return cgutils.pack_array(builder, list(vectors))


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANE)(None))


def _add_to(builder: Any, address: Any, vector: Any) -> None:
    builder.store(builder.fadd(builder.load(address, align=4), vector, flags=_FAST), address, 4)


@intrinsic
def filled(typing: Any, value: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pack(builder, [_spread(builder, args[0])] * len(lanes))

    return Row(len(lanes))(types.float32, lanes), emit


@intrinsic
def load(typing: Any, table: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _addresses(context, builder, signature, args, len(lanes))
        return _pack(builder, (builder.load(each, align=4) for each in addresses))

    return Row(len(lanes))(table, index, lanes), emit


@intrinsic
def store(typing: Any, table: Any, index: Any, row: Any) -> Any:
    """table[index] = row"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for k, address in enumerate(_addresses(context, builder, signature, args, row.count)):
            builder.store(builder.extract_value(args[2], k), address, 4)
        return context.get_dummy_value()

    return types.none(table, index, row), emit


@intrinsic
def accumulate(typing: Any, table: Any, index: Any, row: Any) -> Any:
    """table[index] += row"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for k, address in enumerate(_addresses(context, builder, signature, args, row.count)):
            _add_to(builder, address, builder.extract_value(args[2], k))
        return context.get_dummy_value()

    return types.none(table, index, row), emit


def _elementwise(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, row) for row in args), strict=True)
        return _pack(builder, (getattr(builder, operation)(*pair, flags=_FAST) for pair in pairs))

    return emit


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), _elementwise("fmul")


@intrinsic
def plus(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), _elementwise("fadd")


@intrinsic
def add_tile(
    typing: Any, gram: Any, design: Any, count: Any, row: Any, column: Any, tile: Any, lanes: Any
) -> Any:
    """Add a tile of Z'Z to `gram`, from (row, column) on, where Z is design[:count].

    `tile` has a tuple for each of its rows, with an entry for each vector. Its sums stay in
    registers. Both tables are as wide as `lanes`.
    """
    height, vectors = len(tile), len(tile[0])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, rows = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1)
        )
        count, row, column = args[2:5]

        def entry(table: Any, down: Any, across: Any, further: int) -> Any:
            start = builder.add(builder.mul(down, down.type(LANE * len(lanes))), across)
            return builder.gep(table.data, [builder.add(start, start.type(further))])

        def vector(*place: Any) -> Any:
            return builder.bitcast(entry(*place), _VECTOR.as_pointer())

        places = list(itertools.product(range(height), range(vectors)))
        sums = {place: cgutils.alloca_once_value(builder, _VECTOR(None)) for place in places}
        with cgutils.for_range(builder, count) as loop:
            across = [
                builder.load(vector(rows, loop.index, column, k * LANE), align=4)
                for k in range(vectors)
            ]
            for r in range(height):
                down = _spread(builder, builder.load(entry(rows, loop.index, row, r)))
                for k in range(vectors):
                    _add_to(builder, sums[r, k], builder.fmul(down, across[k], flags=_FAST))
        for r, k in places:
            address = vector(out, row, column, (r * len(lanes) + k) * LANE)
            _add_to(builder, address, builder.load(sums[r, k]))
        return context.get_dummy_value()

    return types.none(gram, design, types.intp, types.intp, types.intp, tile, lanes), emit


@intrinsic
def total(typing: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        summed, *others = cgutils.unpack_tuple(builder, args[0])
        for vector in others:
            summed = builder.fadd(summed, vector, flags=_FAST)
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANE}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.FloatType()(-0.0), summed], fastmath=_FAST)

    return types.float32(row), emit
