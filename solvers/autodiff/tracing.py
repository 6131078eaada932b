"""Arrays that record the scalar operations done on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, SQRT, LOG, TANH, ARCSINH, FLOOR = range(11)
ROUND = 11  # unlike the floor, it passes a gradient straight through
GIVEN = -1  # an input, or an entry of a table
UFUNCS: tuple[np.ufunc, ...] = (
    np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum,
    np.sqrt, np.log, np.tanh, np.arcsinh, np.floor, np.rint,
)  # fmt: skip


class Term:
    """One scalar: an operation on two terms or numbers. A unary one has its operand twice."""

    __slots__ = ("left", "operation", "right")

    def __init__(self, operation: int = GIVEN, left: Any = None, right: Any = None) -> None:
        self.operation, self.left, self.right = operation, left, right

    def __add__(self, other: Any) -> Any:
        return _apply(ADD, self, other)

    def __mul__(self, other: Any) -> Any:
        return _apply(MULTIPLY, self, other)

    def __bool__(self) -> bool:
        raise TypeError("a traced function cannot branch on its inputs")

    __radd__, __rmul__ = __add__, __mul__  # numpy's matrix product needs these four


def _apply(operation: int, *operands: Any) -> Any:
    """Return the result as a term or, where it is known already, as a number."""
    left, right = operands[0], operands[-1]
    if not isinstance(left, Term):
        if not isinstance(right, Term):
            return float(UFUNCS[operation](*map(float, operands)))
        if operation in (ADD, MULTIPLY):
            left, right = right, left
    if not isinstance(right, Term):
        if operation == MULTIPLY and right == 0:
            return 0.0
        if operation <= DIVIDE and right == (operation >= MULTIPLY):
            return left
    return Term(operation, left, right)


_ELEMENTWISE: dict[Any, Any] = {
    ufunc: np.frompyfunc(partial(_apply, operation), ufunc.nin, 1)
    for operation, ufunc in enumerate(UFUNCS)
} | {
    np.add: np.frompyfunc(partial(_apply, ADD), 2, 1, identity=0.0),
    np.negative: np.frompyfunc(partial(_apply, SUBTRACT, 0.0), 1, 1),
    np.matmul: np.matmul,
}


class Traced(np.ndarray):
    """An array of terms and numbers. It takes `UFUNCS`, `@`, indexing and concatenation."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc not in _ELEMENTWISE or "out" in options:
            raise TypeError(f"{ufunc.__name__} cannot be traced, and nor can work in place")
        operation: Callable[..., Any] = getattr(_ELEMENTWISE[ufunc], method)
        result = operation(*(np.asarray(each, object) for each in inputs), **options)
        return np.asarray(result, object).view(Traced)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return super().__array_function__(function, types, arguments, options).view(Traced)


def unknowns(*shape: int) -> Any:
    """Return an array of new terms."""
    terms = [Term() for _ in range(int(np.prod(shape)))]
    return np.array(terms, object).reshape(shape).view(Traced)
