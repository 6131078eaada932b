"""A numba type for LANES complex numbers, and what the kernels need beyond arithmetic.

A work array of them has shape (rows, 2, LANES): the real parts, then the imaginary ones.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, make_attribute_wrapper, models, overload, register_model

from envs.lanes import LANES, VECTOR, broadcast, lanes

FUSED = ["contract"]


class ComplexLanes(types.Type):
    """LANES complex128 values."""


complex_lanes = ComplexLanes("ComplexLanes")


@register_model(ComplexLanes)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: ComplexLanes) -> None:
        super().__init__(manager, kind, [("real", lanes), ("imag", lanes)])


make_attribute_wrapper(ComplexLanes, "real", "real")
make_attribute_wrapper(ComplexLanes, "imag", "imag")


def _widened(kind: Any) -> Any:
    if kind in (lanes, complex_lanes):
        return kind
    return types.complex128 if isinstance(kind, types.Complex) else types.float64


def _parts(builder: Any, signature: Any, arguments: Any) -> Iterator[list[Any]]:
    """Yield each argument as one vector if it is real, and as two if it is complex."""
    for kind, value in zip(signature.args, arguments, strict=True):
        real = kind in (lanes, types.float64)
        parts = [value] if real else [builder.extract_value(value, part) for part in range(2)]
        yield [part if part.type == VECTOR else broadcast(builder, part) for part in parts]


def _emitting(result: Any, emit: Callable[..., list[Any]], *kinds: Any) -> Any:
    """Return an intrinsic's signature and code, which `emit` makes from the arguments' parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = emit(builder, *_parts(builder, signature, arguments))
        return parts[0] if result == lanes else cgutils.make_anonymous_struct(builder, parts)

    return result(*map(_widened, kinds)), generate


def _add(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return [builder.fadd(a, b, flags=FUSED) for a, b in zip(left, right, strict=True)]


def _subtract(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return [builder.fsub(a, b, flags=FUSED) for a, b in zip(left, right, strict=True)]


def _multiply(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=FUSED) for a in left for b in right]
    if len(terms) <= 2:
        return terms
    return _subtract(builder, terms[:1], terms[3:]) + _add(builder, terms[1:2], terms[2:3])


def _define(python_operator: Any, emit: Callable[..., list[Any]]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _emitting(complex_lanes, emit, left, right)

    @overload(python_operator)
    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if complex_lanes in (left, right) or {left, right} == {lanes, types.complex128}:
            return lambda left, right: apply(left, right)


_define(operator.add, _add)
_define(operator.sub, _subtract)
_define(operator.mul, _multiply)


@intrinsic
def join(_: Any, real: Any, imag: Any) -> Any:
    """Return real + j imag. A plain number stands for all lanes."""
    return _emitting(complex_lanes, lambda _, real, imag: real + imag, real, imag)


@intrinsic
def less_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """Return total - first * second, all complex, in four fused operations and not six."""

    def emit(builder: Any, total: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        total = _subtract(builder, total, _multiply(builder, a[:1], b))
        return _subtract(builder, total, _multiply(builder, a[1:], [builder.fneg(b[1]), b[0]]))

    return _emitting(complex_lanes, emit, total, first, second)


@intrinsic
def conj(_: Any, value: Any) -> Any:
    """Return the complex conjugate."""
    return _emitting(complex_lanes, lambda builder, z: [z[0], builder.fneg(z[1])], value)


@intrinsic
def squared(_: Any, value: Any) -> Any:
    """Return the squared magnitude."""

    def emit(builder: Any, z: list[Any]) -> list[Any]:
        return _add(builder, *(_multiply(builder, [part], [part]) for part in z))

    return _emitting(lanes, emit, value)


@intrinsic
def root(_: Any, value: Any) -> Any:
    """Return the square root of real lanes."""

    def emit(builder: Any, x: list[Any]) -> list[Any]:
        kind, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.sqrt.v{LANES}f64"
        return [builder.call(cgutils.get_or_insert_function(builder.module, kind, name), x)]

    return _emitting(lanes, emit, value)


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    """Return the larger of two real values in each lane, and the second if either is NaN."""

    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(">", *a, *b), *a, *b)]

    return _emitting(lanes, emit, first, second)


@intrinsic
def where(_: Any, flag: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes whose flag is above zero, and `other` in the rest."""

    def emit(builder: Any, flag: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        mask = builder.fcmp_ordered(">", flag[0], VECTOR(None))
        return [builder.select(mask, *both) for both in zip(a, b, strict=True)]

    return _emitting(chosen, emit, flag, chosen, other)


def _cells(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """Yield the address of each lane's entry in a column of a C-ordered matrix."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    rows, columns = cgutils.unpack_tuple(builder, matrix.shape)
    last = builder.sub(rows, rows.type(1))
    for lane in range(LANES):
        row = builder.add(arguments[1], rows.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        yield builder.gep(matrix.data, [builder.add(builder.mul(row, columns), arguments[2])])


@intrinsic
def gather(_: Any, matrix: Any, first: Any, column: Any) -> Any:
    """Return matrix[first : first + LANES, column]. Lanes past the end repeat the last row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = VECTOR(None)
        for lane, cell in enumerate(_cells(context, builder, signature, arguments)):
            vector = builder.insert_element(vector, builder.load(cell), ir.IntType(32)(lane))
        return vector

    if matrix.layout == "C" and matrix.dtype == types.float64:
        return lanes(matrix, types.intp, types.intp), generate


@intrinsic
def scatter(_: Any, matrix: Any, first: Any, column: Any, values: Any) -> Any:
    """Undo `gather`. Lanes past the end must equal that of the last row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane, cell in enumerate(_cells(context, builder, signature, arguments)):
            builder.store(builder.extract_element(arguments[3], ir.IntType(32)(lane)), cell)

    if matrix.layout == "C" and matrix.dtype == types.float64:
        return types.none(matrix, types.intp, types.intp, lanes), generate


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    work = context.make_array(signature.args[0])(context, builder, arguments[0])
    entries = builder.bitcast(work.data, ir.LiteralStructType([VECTOR, VECTOR]).as_pointer())
    return builder.gep(entries, [arguments[1]])


@intrinsic
def load(_: Any, work: Any, row: Any) -> Any:
    """Return one row of a work array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_entry(context, builder, signature, arguments), align=8)

    return complex_lanes(work, types.intp), generate


@intrinsic
def store(_: Any, work: Any, row: Any, values: Any) -> Any:
    """Set one row of a work array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _entry(context, builder, signature, arguments), align=8)

    return types.none(work, types.intp, complex_lanes), generate
