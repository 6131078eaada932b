"""A numba type for LANES floats that add, subtract, multiply and divide as one.

The power flows and the tapes run many scenarios side by side. Plain inner loops would do, but an
operand and its result are rows of the same array, so the compiler fears an overlap and will not
vectorise. This type says it outright, and LLVM fits it to whatever vector unit the machine has.
"""

import operator
from collections.abc import Callable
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


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    entry = context.get_value_type(_entry_type(signature.args[0]))
    return builder.gep(builder.bitcast(array.data, entry.as_pointer()), [arguments[1]])


def _entry_type(values: Any) -> Any:
    return types.float64 if values.ndim == 1 else lanes


@intrinsic
def read(_: Any, values: Any, place: Any) -> Any:
    """Return values[place]: a float of a vector, or lanes of a C-ordered (places, LANES) array.

    A kernel that keeps to `read`, `write` and `choose` thus serves one scenario, or LANES of them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_entry(context, builder, signature, arguments), align=8)

    return _entry_type(values)(values, types.intp), generate


@intrinsic
def write(_: Any, values: Any, place: Any, entry: Any) -> Any:
    """Set values[place], as for `read`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _entry(context, builder, signature, arguments), align=8)

    return types.none(values, types.intp, _entry_type(values)), generate


def broadcast(builder: Any, value: Any) -> Any:
    """Emit the code that puts one float in every lane."""
    one = builder.insert_element(VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """Return an intrinsic's signature and code. Beside lanes, a number stands for all of them."""
    result = lanes if lanes in kinds else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(signature.args, arguments, strict=True)
        return emit(builder, *(x if kind == result else broadcast(builder, x) for kind, x in given))

    return result(*(lanes if kind == lanes else types.float64 for kind in kinds)), generate


@intrinsic
def choose(_: Any, flag: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` where `flag` is not zero, and `other` where it is: floats, or lanes."""

    def emit(builder: Any, flag: Any, chosen: Any, other: Any) -> Any:
        return builder.select(builder.fcmp_unordered("!=", flag, flag.type(None)), chosen, other)

    return _elementwise(emit, flag, chosen, other)


def _define(python_operator: Any, instruction: str) -> None:
    """Give `Lanes` an operator. A comparison gives 1 or 0 in each lane."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        if instruction.isalpha():
            return getattr(builder, instruction)(left, right, flags=["contract"])
        return builder.uitofp(builder.fcmp_ordered(instruction, left, right), VECTOR)

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _elementwise(emit, left, right)

    @overload(python_operator)
    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        real = all(isinstance(kind, Lanes | types.Float | types.Integer) for kind in (left, right))
        if real and lanes in (left, right):
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.lt, "<")
_define(operator.le, "<=")
_define(operator.eq, "==")
