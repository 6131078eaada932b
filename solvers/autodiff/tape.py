"""A traced function as a list of scalar operations, run forward and in reverse."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled
from solvers.autodiff.tracing import (
    ADD,
    ARCSINH,
    DIVIDE,
    LOG,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    ROUND,
    SQRT,
    SUBTRACT,
    TANH,
    Term,
    unknowns,
)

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
        terms, constants = _in_order(outputs)
        values = [term for array in given for term in array.ravel().tolist()] + constants + terms
        place = {value: number for number, value in enumerate(values)}
        code = [(term.operation, place[term.left], place[term.right]) for term in terms]
        self._steps = np.arange(len(tables[0]))[:, None]
        self.size = len(outputs)
        self._program = (
            np.array(code, np.uint32).reshape(-1, 3),
            np.hstack(
                [table.reshape(len(table), table[0].size) for table in tables], dtype=float
            ).copy(),
            np.array(constants, float),
            np.array([place[output] for output in outputs], np.uint32),
        )

    def __call__(self, inputs: Array, steps: int | Indices) -> Array:
        """Return the outputs, (batch, size), at one step for all or at one for each."""
        return _evaluate(*self._program, self._steps[steps], inputs)

    def pull_back(self, inputs: Array, steps: int | Indices, gradient: Array) -> Array:
        """Turn a gradient by the outputs into one by the inputs."""
        return _pull_back(*self._program, self._steps[steps], inputs, gradient)


def _in_order(outputs: list[Any]) -> tuple[list[Term], list[float]]:
    """Return the operations that the outputs need, and their constants.

    Operations of one depth and kind come together, so that the processor can overlap them.
    """
    depth: dict[Any, int] = {}
    stack = list(outputs)
    while stack:
        term = stack[-1]
        if not isinstance(term, Term) or term.left is None:
            depth[stack.pop()] = 0
        elif term.left in depth and term.right in depth:
            depth[stack.pop()] = 1 + max(depth[term.left], depth[term.right])
        else:
            stack += [operand for operand in (term.left, term.right) if operand not in depth]
    terms = sorted((t for t in depth if depth[t]), key=lambda t: (depth[t], t.operation))
    return terms, [value for value in depth if not isinstance(value, Term)]


@kernel
def _run(code: Indices, table_row: Array, inputs: Array, values: Array) -> None:
    for i in range(len(inputs)):
        values[i] = inputs[i]
    for i in range(len(table_row)):
        values[len(inputs) + i] = table_row[i]
    results = values[len(values) - len(code) :]
    for n in range(len(code)):
        operation, a, b = code[n, 0], values[code[n, 1]], values[code[n, 2]]
        if operation == ADD:
            results[n] = a + b
        elif operation == MULTIPLY:
            results[n] = a * b
        elif operation == SUBTRACT:
            results[n] = a - b
        elif operation == MINIMUM:
            results[n] = a if a <= b else b
        elif operation == MAXIMUM:
            results[n] = a if a >= b else b
        elif operation == DIVIDE:
            results[n] = a / b
        elif operation == SQRT:
            results[n] = np.sqrt(a)
        elif operation == LOG:
            results[n] = np.log(a)
        elif operation == TANH:  # these two forms take half as long as the library's
            results[n] = 1 - 2 / (np.exp(2 * a) + 1)
        elif operation == ARCSINH:
            results[n] = np.copysign(np.log(abs(a) + np.sqrt(a * a + 1)), a)
        elif operation == ROUND:
            results[n] = np.rint(a)
        else:
            results[n] = np.floor(a)


@kernel
def _work(code: Indices, table: Array, constants: Array, width: int) -> Array:
    first = width + table.shape[1]
    values = np.empty(first + len(constants) + len(code))
    for i in range(len(constants)):
        values[first + i] = constants[i]
    return values


@kernel
def _evaluate(
    code: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices, inputs: Array
) -> Array:
    values = _work(code, table, constants, inputs.shape[1])
    found = np.empty((len(inputs), len(outputs)))
    for row in range(len(inputs)):
        _run(code, table[steps.flat[row % steps.size]], inputs[row], values)
        for i in range(len(outputs)):
            found[row, i] = values[outputs[i]]
    return found


@kernel
def _pull_back(
    code: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices, inputs: Array,
    gradient: Array,
) -> Array:  # fmt: skip
    """Each scenario runs forward again first, which is quicker than keeping all its values."""
    values, found = _work(code, table, constants, inputs.shape[1]), np.empty(inputs.shape)
    grads, first = np.empty(len(values)), len(values) - len(code)
    for row in range(len(inputs)):
        _run(code, table[steps.flat[row % steps.size]], inputs[row], values)
        grads.fill(0.0)
        for i in range(len(outputs)):
            grads[outputs[i]] += gradient[row, i]
        for n in range(len(code) - 1, -1, -1):
            operation, left, right = code[n, 0], code[n, 1], code[n, 2]
            grad, result, a, b = grads[first + n], values[first + n], values[left], values[right]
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
            elif operation == ROUND:
                grads[left] += grad
        for i in range(inputs.shape[1]):
            found[row, i] = grads[i]
    return found
