"""A traced function as a list of scalar operations, run forward and in reverse."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from envs.arrays import Array, Indices, check_shape
from envs.autodiff.tracing import (
    ADD,
    ARCSINH,
    DIVIDE,
    KEEP,
    LESS,
    LOG,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    SQRT,
    SUBTRACT,
    TANH,
    Term,
    unknowns,
)
from envs.compiling import compiled

kernel = compiled(error_model="numpy")


class Tape:
    """Maps a batch of input vectors, each at some step, to output vectors.

    Its values lie in one vector: the inputs, the step's row of the tables, the constants, and
    then the result of each operation.
    """

    def __init__(self, function: Callable[..., Array], width: int, tables: Sequence[Array]) -> None:
        """Trace `function(inputs, *rows)`.

        Args:
            function: Takes inputs of shape (1, width) and one row of each table, and returns
                outputs of shape (1, size).
            tables: Figures that depend on the step, which is their first axis.
        """
        given = [unknowns(1, width), *(unknowns(*table.shape[1:]) for table in tables)]
        outputs = function(*given).ravel().tolist()
        same, terms, constants = _in_order(outputs)
        values = [term for array in given for term in array.ravel().tolist()] + constants + terms
        place = {value: number for number, value in enumerate(values)}
        code = [(place[same[term.left]], place[same[term.right]]) for term in terms]
        runs = [(kind, len(list(run))) for kind, run in groupby(term.operation for term in terms)]
        self._steps = np.arange(len(tables[0]))[:, None]
        self.width, self.size = width, len(outputs)
        self._program = (
            np.array(code, np.uint32).reshape(-1, 2),
            np.array(runs, np.int64).reshape(-1, 2),
            np.hstack(
                [table.reshape(len(table), table[0].size) for table in tables], dtype=float
            ).copy(),
            np.array(constants, float),
            np.array([place[same[output]] for output in outputs], np.uint32),
        )

    def __call__(self, inputs: Array, steps: int | Indices) -> Array:
        """Return the outputs, (batch, size), at one step for all or at one for each."""
        found = np.empty((len(inputs), self.size))
        _evaluate(*self._program, self._checked(inputs, steps), inputs, found)
        return found

    def pull_back(self, inputs: Array, steps: int | Indices, gradient: Array) -> Array:
        """Turn a gradient by the outputs into one by the inputs."""
        check_shape("the gradient", gradient, (len(inputs), self.size))
        return _pull_back(*self._program, self._checked(inputs, steps), inputs, gradient)

    def _checked(self, inputs: Array, steps: int | Indices) -> Indices:
        """Return the steps as an array. One beyond the tables raises `IndexError`."""
        check_shape("the tape's input", inputs, (len(inputs), self.width))
        if isinstance(steps, np.ndarray):
            check_shape("steps", steps, (len(inputs),))
        return self._steps[steps]


def _in_order(outputs: list[Any]) -> tuple[dict[Any, Any], list[Term], list[float]]:
    """Return the first equal of each value, the operations that the outputs need, and constants.

    Operations of one depth and kind come together, so that they run in one loop with no branch.
    """
    same: dict[Any, Any] = {}
    depth: dict[Any, int] = {}
    known: dict[tuple[Any, ...], Term] = {}
    stack = list(outputs)
    while stack:
        term = stack[-1]
        if not isinstance(term, Term) or term.left is None:
            same[term], depth[stack.pop()] = term, 0
        elif term.left in same and term.right in same:
            left, right = same[term.left], same[term.right]
            first = same[stack.pop()] = known.setdefault((term.operation, left, right), term)
            depth[first] = 1 + max(depth[left], depth[right])
        else:
            stack += [operand for operand in (term.left, term.right) if operand not in same]
    terms = sorted(known.values(), key=lambda term: (depth[term], term.operation))
    return same, terms, [value for value in depth if not isinstance(value, Term)]


@kernel
def _run(code: Indices, runs: Indices, table_row: Array, inputs: Array, values: Array) -> None:
    """`code` holds each operation's two operands, and `runs` each run's kind and length."""
    for i in range(len(inputs)):
        values[i] = inputs[i]
    for i in range(len(table_row)):
        values[len(inputs) + i] = table_row[i]
    results, end = values[len(values) - len(code) :], np.uint64(0)
    for run in range(len(runs)):
        operation, start, end = runs[run, 0], end, end + np.uint64(runs[run, 1])
        if operation == ADD:
            for n in range(start, end):
                results[n] = values[code[n, 0]] + values[code[n, 1]]
        elif operation == MULTIPLY:
            for n in range(start, end):
                results[n] = values[code[n, 0]] * values[code[n, 1]]
        elif operation == SUBTRACT:
            for n in range(start, end):
                results[n] = values[code[n, 0]] - values[code[n, 1]]
        elif operation == DIVIDE:
            for n in range(start, end):
                results[n] = values[code[n, 0]] / values[code[n, 1]]
        elif operation == MINIMUM:
            for n in range(start, end):
                a, b = values[code[n, 0]], values[code[n, 1]]
                results[n] = a if a <= b else b
        elif operation == MAXIMUM:
            for n in range(start, end):
                a, b = values[code[n, 0]], values[code[n, 1]]
                results[n] = a if a >= b else b
        elif operation == LESS:
            for n in range(start, end):
                results[n] = values[code[n, 0]] < values[code[n, 1]]
        elif operation == KEEP:
            for n in range(start, end):
                results[n] = values[code[n, 0]] if values[code[n, 1]] else 0.0
        else:
            for n in range(start, end):
                results[n] = _unary(operation, values[code[n, 0]])


@kernel
def _unary(operation: int, a: float) -> Any:
    if operation == SQRT:
        return np.sqrt(a)
    if operation == LOG:
        return np.log(a)
    if operation == TANH:  # these two forms take half as long as the library's
        return 1 - 2 / (np.exp(2 * a) + 1)
    if operation == ARCSINH:
        return np.copysign(np.log(abs(a) + np.sqrt(a * a + 1)), a)
    return np.floor(a)


@kernel
def _work(code: Indices, table: Array, constants: Array, width: int) -> Array:
    first = width + table.shape[1]
    values = np.empty(first + len(constants) + len(code))
    for i in range(len(constants)):
        values[first + i] = constants[i]
    return values


@kernel
def _evaluate(
    code: Indices, runs: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices,
    inputs: Array, found: Array,
) -> None:  # fmt: skip
    values = _work(code, table, constants, inputs.shape[1])
    for row in range(len(inputs)):
        _run(code, runs, table[steps.flat[row % steps.size]], inputs[row], values)
        for i in range(len(outputs)):
            found[row, i] = values[outputs[i]]


@kernel
def _pull_back(
    code: Indices, runs: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices,
    inputs: Array, gradient: Array,
) -> Array:  # fmt: skip
    """Each scenario runs forward again first, which is quicker than keeping all its values."""
    values, found = _work(code, table, constants, inputs.shape[1]), np.empty(inputs.shape)
    grads, first = np.empty(len(values)), np.uint64(len(values) - len(code))
    for row in range(len(inputs)):
        _run(code, runs, table[steps.flat[row % steps.size]], inputs[row], values)
        grads.fill(0.0)
        for i in range(len(outputs)):
            grads[outputs[i]] += gradient[row, i]
        end = len(code)
        for run in range(len(runs) - 1, -1, -1):
            operation, start = runs[run, 0], end - runs[run, 1]
            for back in range(end - 1, start - 1, -1):
                n = np.uint64(back)
                left, right, grad = code[n, 0], code[n, 1], grads[first + n]
                if grad == 0:  # as in a branch that was not chosen, where a value may be infinite
                    continue
                result, a, b = values[first + n], values[left], values[right]
                if operation == ADD:
                    grads[left] += grad
                    grads[right] += grad
                elif operation == MULTIPLY:
                    grads[left] += grad * b
                    grads[right] += grad * a
                elif operation == SUBTRACT:
                    grads[left] += grad
                    grads[right] -= grad
                elif operation in (MINIMUM, MAXIMUM):
                    grads[left if result == a else right] += grad
                elif operation == DIVIDE:
                    grads[left] += grad / b
                    grads[right] -= grad * result / b
                elif operation == SQRT:
                    grads[left] += grad / (2 * result)
                elif operation == LOG:
                    grads[left] += grad / a
                elif operation == TANH:
                    grads[left] += grad * (1 - result * result)
                elif operation == ARCSINH:
                    grads[left] += grad / np.sqrt(a * a + 1)
                elif operation == KEEP and b:
                    grads[left] += grad
            end = start
        for i in range(inputs.shape[1]):
            found[row, i] = grads[i]
    return found
