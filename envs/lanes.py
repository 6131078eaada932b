"""A numba type for LANES floats that add, subtract, multiply and divide as one.

The sweeps run many scenarios side by side. Plain inner loops would do, but a bus and its
parent are rows of the same array, so the compiler fears an overlap and will not vectorise.
This type says it outright, and LLVM fits it to whatever vector unit the machine has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from envs.arrays import Array
from envs.compiling import compiled

LANES = 8  # more gain nothing, and push a large feeder out of the cache
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    """LANES float64 values."""


lanes = Lanes("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, VECTOR)


@compiled()
def work_array(buses: int, rows: int) -> Array:
    """Return zeros of shape (buses, rows, LANES) that start on a cache line."""
    size = buses * rows * LANES
    padded = np.zeros(size + 8)
    start = (8 - np.int64(padded.ctypes.data) // 8 % 8) % 8
    return padded[start : start + size].reshape(buses, rows, LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    rows = builder.extract_value(array.shape, 1)
    place = builder.add(builder.mul(arguments[1], rows), arguments[2])
    return builder.gep(builder.bitcast(array.data, VECTOR.as_pointer()), [place])


@intrinsic
def get(_: Any, work: Any, bus: Any, row: Any) -> Any:
    """Return work[bus, row, :] of a C-ordered array whose last axis has LANES entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return lanes(work, types.intp, types.intp), generate


@intrinsic
def put(_: Any, work: Any, bus: Any, row: Any, values: Any) -> Any:
    """Set work[bus, row, :], as for `get`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.none(work, types.intp, types.intp, lanes), generate


def broadcast(builder: Any, value: Any) -> Any:
    """Emit the code that puts one float in every lane."""
    one = builder.insert_element(VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(python_operator: Any, instruction: str) -> None:
    """Give `Lanes` an operator; a plain number on either side stands for all lanes."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = zip(signature.args, arguments, strict=True)
            vectors = [
                value if kind == lanes else broadcast(builder, value) for kind, value in given
            ]
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return lanes(
            *(lanes if kind == lanes else types.float64 for kind in (left, right))
        ), generate

    @overload(python_operator)
    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        real = all(isinstance(kind, Lanes | types.Float | types.Integer) for kind in (left, right))
        if real and lanes in (left, right):
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
