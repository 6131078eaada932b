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
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, models, overload, register_model

from envs.arrays import Array
from envs.compiling import compiled

LANES = 8  # more gain nothing, and push a large feeder out of the cache
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    """So many float64 values."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width


lanes, one_lane = Lanes(LANES), Lanes(1)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


class _OneLaneArray(types.Array):
    """A work array whose last axis has one entry. A kernel is compiled for it separately."""

    def __init__(self) -> None:
        super().__init__(types.float64, 3, "C", name="OneLaneArray")


register_model(_OneLaneArray)(models.ArrayModel)


@intrinsic
def _as_one_lane(_: Any, work: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return _OneLaneArray()(work), generate


@compiled()
def work_array(buses: int, rows: int) -> Array:
    """Return zeros of shape (buses, rows, LANES) that start on a cache line."""
    size = buses * rows * LANES
    padded = np.zeros(size + 8)
    start = (8 - np.int64(padded.ctypes.data) // 8 % 8) % 8
    return padded[start : start + size].reshape(buses, rows, LANES)


def fitted_array(buses: int, rows: int, alone: bool | None) -> Array:
    """Inside a kernel, return a `work_array` if `alone` is None, and else one with a single lane.

    A single scenario runs through that about a third faster.
    """
    raise NotImplementedError


@overload(fitted_array)
def _fitted_array(buses, rows, alone):  # type: ignore[no-untyped-def]
    if alone == types.none:
        return lambda buses, rows, alone: work_array(buses, rows)
    return lambda buses, rows, alone: _as_one_lane(np.zeros((buses, rows, 1)))


def _lanes_of(work: Any) -> Lanes:
    return one_lane if isinstance(work, _OneLaneArray) else lanes


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    rows = builder.extract_value(array.shape, 1)
    place = builder.add(builder.mul(arguments[1], rows), arguments[2])
    vector = context.get_value_type(_lanes_of(signature.args[0]))
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [place])


@intrinsic
def get(_: Any, work: Any, bus: Any, row: Any) -> Any:
    """Return work[bus, row, :] of a work array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes_of(work)(work, types.intp, types.intp), generate


@intrinsic
def put(_: Any, work: Any, bus: Any, row: Any, values: Any) -> Any:
    """Set work[bus, row, :], as for `get`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.none(work, types.intp, types.intp, _lanes_of(work)), generate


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


def broadcast(builder: Any, value: Any, width: int = LANES) -> Any:
    """Emit the code that puts one float in every lane."""
    one = builder.insert_element(ir.VectorType(value.type, width)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), width)(None))


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """Return an intrinsic's signature and code. Beside lanes, a number stands for all of them."""
    result = next((kind for kind in kinds if isinstance(kind, Lanes)), types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(signature.args, arguments, strict=True)
        wide = [x if kind == result else broadcast(builder, x, result.width) for kind, x in given]
        return emit(builder, *wide)

    return result(*(result if kind == result else types.float64 for kind in kinds)), generate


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
        return builder.uitofp(builder.fcmp_ordered(instruction, left, right), left.type)

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _elementwise(emit, left, right)

    @overload(python_operator)
    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        real = all(isinstance(kind, Lanes | types.Float | types.Integer) for kind in (left, right))
        if real and (isinstance(left, Lanes) or isinstance(right, Lanes)):
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.lt, "<")
_define(operator.le, "<=")
_define(operator.eq, "==")
