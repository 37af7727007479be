"""A factor row held in vector registers, for Numba.

A loop over a rank known only at run time spends longer starting and finishing than computing.
Here the padded rank is part of the type, so LLVM emits a few vector instructions for whatever
processor it finds. Kernels take it as `lanes`, a tuple with one entry for every eight floats.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
LANE = 8
_FAST = ("reassoc", "contract", "nsz")


def lanes_for(columns: int) -> tuple[int, ...]:
    """Small ranks share one width, to compile less."""
    return (0,) * max(2, -(-columns // LANE))


def aligned_zeros(rows: int, lanes: tuple[int, ...]) -> np.ndarray:
    """A float32 table whose rows start on vector boundaries."""
    size = rows * LANE * len(lanes)
    raw = np.zeros(size + 16, np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + size].reshape(rows, LANE * len(lanes))


class Row(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.vector = ir.VectorType(ir.FloatType(), width)
        super().__init__(name=f"Row{width}")


@register_model(Row)
class RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        super().__init__(manager, row, row.vector)


def _address(context: Any, builder: Any, signature: Any, args: Any, row: Row) -> Any:
    """Of row args[1] in the table args[0]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, index.type(row.width))])
    return builder.bitcast(start, row.vector.as_pointer())


def _broadcast(builder: Any, scalar: Any, row: Row) -> Any:
    first = builder.insert_element(row.vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), row.width)(None))


@intrinsic
def filled(typing: Any, value: Any, lanes: Any) -> Any:
    row = Row(LANE * len(lanes))
    return row(types.float32, lanes), lambda _, builder, __, args: _broadcast(builder, args[0], row)


@intrinsic
def load(typing: Any, table: Any, index: Any, lanes: Any) -> Any:
    row = Row(LANE * len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, row), align=4)

    return row(table, index, lanes), emit


@intrinsic
def accumulate(typing: Any, table: Any, index: Any, row: Any) -> Any:
    """table[index] += row"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, row)
        builder.store(
            builder.fadd(builder.load(address, align=4), args[2], flags=_FAST), address, 4
        )
        return context.get_dummy_value()

    return types.none(table, index, row), emit


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _, builder, __, args: builder.fmul(*args, flags=_FAST)


@intrinsic
def plus(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _, builder, __, args: builder.fadd(*args, flags=_FAST)


@intrinsic
def total(typing: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lane(start: int) -> Any:
            picks = ir.VectorType(ir.IntType(32), LANE)(list(range(start, start + LANE)))
            return builder.shuffle_vector(args[0], args[0], picks)

        summed = lane(0)
        for start in range(LANE, row.width, LANE):
            summed = builder.fadd(summed, lane(start), flags=_FAST)
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), summed.type])
        name = f"llvm.vector.reduce.fadd.v{LANE}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.FloatType()(-0.0), summed], fastmath=_FAST)

    return types.float32(row), emit
