"""Arrays that record the scalar operations done on them.

A comparison gives 1 or 0 and passes no gradient. `np.where` passes it to the entry that it chose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, LESS, KEEP = range(8)
SQRT, LOG, TANH, ARCSINH, FLOOR = range(8, 13)
GIVEN = -1  # an input, or an entry of a table
UFUNCS: dict[int, np.ufunc] = {
    ADD: np.add, SUBTRACT: np.subtract, MULTIPLY: np.multiply, DIVIDE: np.divide,
    MAXIMUM: np.maximum, MINIMUM: np.minimum, LESS: np.less,
    SQRT: np.sqrt, LOG: np.log, TANH: np.tanh, ARCSINH: np.arcsinh, FLOOR: np.floor,
}  # fmt: skip
# The right operand with which an operation returns its left one.
NEUTRAL = {ADD: 0, SUBTRACT: 0, MULTIPLY: 1, DIVIDE: 1, MAXIMUM: -np.inf, MINIMUM: np.inf}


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
        raise TypeError("a branch on an input cannot be traced: use np.where")

    __radd__, __rmul__ = __add__, __mul__  # numpy's matrix product needs these four


def _apply(operation: int, *operands: Any) -> Any:
    """Return the result as a term or, where it is known already, as a number."""
    left, right = operands[0], operands[-1]
    if not isinstance(left, Term):
        if not isinstance(right, Term):
            return float(UFUNCS[operation](*map(float, operands)))
        if operation in (ADD, MULTIPLY) or (operation in (MAXIMUM, MINIMUM) and np.isinf(left)):
            left, right = right, left
    if not isinstance(right, Term):
        if operation == MULTIPLY and right == 0:
            return 0.0
        if right == NEUTRAL.get(operation):
            return left
    return Term(operation, left, right)


def _negate(condition: Any) -> Any:
    return _apply(SUBTRACT, 1.0, condition)


def _keep(value: Any, condition: Term) -> Any:
    """Return the value where the condition holds, and otherwise 0, even if the value is NaN."""
    return Term(KEEP, value, condition) if isinstance(value, Term) or value else 0.0


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(condition, Term):
        return chosen if condition else otherwise
    return _apply(ADD, _keep(chosen, condition), _keep(otherwise, _is_zero(condition)))


def _is_zero(value: Term) -> Any:
    return _negate(_keep(1.0, value))


_ELEMENTWISE: dict[Any, Any] = {
    ufunc: np.frompyfunc(partial(_apply, operation), ufunc.nin, 1)
    for operation, ufunc in UFUNCS.items()
} | {
    np.add: np.frompyfunc(partial(_apply, ADD), 2, 1, identity=0.0),
    np.negative: np.frompyfunc(partial(_apply, SUBTRACT, 0.0), 1, 1),
    np.matmul: np.matmul,
    np.greater: np.frompyfunc(lambda a, b: _apply(LESS, b, a), 2, 1),
    np.greater_equal: np.frompyfunc(lambda a, b: _negate(_apply(LESS, a, b)), 2, 1),
    np.less_equal: np.frompyfunc(lambda a, b: _negate(_apply(LESS, b, a)), 2, 1),
    np.bitwise_and: np.frompyfunc(partial(_apply, MULTIPLY), 2, 1),
    np.bitwise_or: np.frompyfunc(partial(_apply, MAXIMUM), 2, 1),
    np.invert: np.frompyfunc(_negate, 1, 1),
}
_FUNCTIONS: dict[Any, Any] = {
    np.where: np.frompyfunc(_choose, 3, 1),
    np.clip: np.frompyfunc(lambda x, a, b: _apply(MINIMUM, _apply(MAXIMUM, x, a), b), 3, 1),
}


class Traced(np.ndarray):
    """An array of terms and numbers.

    It takes `UFUNCS`, `@`, `<`, `<=`, `>`, `>=`, `&`, `|`, `~`, `np.where`, `np.clip`, indexing
    and concatenation.
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc not in _ELEMENTWISE or "out" in options:
            raise TypeError(f"{ufunc.__name__} cannot be traced, and nor can work in place")
        return _on_terms(getattr(_ELEMENTWISE[ufunc], method), inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _on_terms(_FUNCTIONS[function], arguments, options)
        return super().__array_function__(function, types, arguments, options).view(Traced)


def _on_terms(operation: Callable[..., Any], inputs: Any, options: Any) -> Any:
    result = operation(*(np.asarray(each, object) for each in inputs), **options)
    return np.asarray(result, object).view(Traced)


def unknowns(*shape: int) -> Any:
    """Return an array of new terms."""
    terms = [Term() for _ in range(int(np.prod(shape)))]
    return np.array(terms, object).reshape(shape).view(Traced)
