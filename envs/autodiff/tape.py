"""A traced function as a list of scalar operations, run forward and in reverse."""

from collections.abc import Callable, Sequence
from functools import wraps
from itertools import accumulate, groupby, pairwise
from typing import Any
from weakref import WeakKeyDictionary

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
from envs.lanes import LANES, choose, read, work_array, write

kernel = compiled(error_model="numpy")
step = compiled(error_model="numpy", _nrt=False)  # allocates nothing, so counts no references


class Tape:
    """Maps a batch of input vectors, each at some step, to output vectors.

    Its values lie in one vector: the inputs, the step's row of the tables, the constants, and
    then the result of each operation. In a batch, each value holds LANES scenarios.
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
        at, found = self._checked(inputs, steps), np.empty((len(inputs), self.size))
        _evaluate(*self._program, at, inputs, found)
        return found

    def pull_back(self, inputs: Array, steps: int | Indices, gradient: Array) -> Array:
        """Turn a gradient by the outputs into one by the inputs."""
        check_shape("the gradient", gradient, (len(inputs), self.size))
        return _pull_back(*self._program, self._checked(inputs, steps), inputs, gradient)

    def _checked(self, inputs: Array, steps: int | Indices) -> Indices:
        """Return the steps as an array. One beyond the tables raises `IndexError`."""
        if inputs.shape[1:] != (self.width,):
            check_shape("the tape's input", inputs, (len(inputs), self.width))
        if type(steps) is np.ndarray:
            check_shape("steps", steps, (len(inputs),))
        return self._steps[steps]


def taped(function: Callable[..., Sequence[Any]]) -> Callable[..., list[Array]]:
    """Make `function(owner, *arrays)` run as a tape, which spares numpy's overhead.

    Its arguments and results have the shape (scenarios, width), and a mask among them becomes ones
    and zeros. It is traced once for each owner, such as a feeder, and each set of widths.
    """
    known: WeakKeyDictionary[Any, dict[Any, tuple[Tape, list[Any]]]] = WeakKeyDictionary()

    def trace(owner: Any, widths: Sequence[int]) -> tuple[Tape, list[Any]]:
        results: list[Array] = []

        def joined(inputs: Array, _: Array) -> Array:
            results.extend(function(owner, *(inputs[at] for at in _columns(widths))))
            return np.concatenate(results, axis=1)

        tape = Tape(joined, sum(widths), [np.empty((1, 0))])
        return tape, _columns([result.shape[1] for result in results])

    @wraps(function)
    def run(owner: Any, *arrays: Any) -> list[Array]:
        widths = tuple([array.shape[1] for array in arrays])
        try:
            tape, columns = known[owner][widths]
        except KeyError:
            tape, columns = known.setdefault(owner, {})[widths] = trace(owner, widths)
        found = tape(np.concatenate(arrays, 1, dtype=float), 0)
        return [found[at] for at in columns]

    return run


def _columns(widths: Sequence[int]) -> list[Any]:
    return [(..., slice(*ends)) for ends in pairwise(accumulate(widths, initial=0))]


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


@step
def _run(code: Indices, runs: Indices, values: Array) -> None:
    """`code` holds each operation's two operands, and `runs` each run's kind and length."""
    results, end = values[len(values) - len(code) :], np.uint64(0)
    for run in range(len(runs)):
        operation, start, end = runs[run, 0], end, end + np.uint64(runs[run, 1])
        if operation == ADD:
            for n in range(start, end):
                write(results, n, read(values, code[n, 0]) + read(values, code[n, 1]))
        elif operation == MULTIPLY:
            for n in range(start, end):
                write(results, n, read(values, code[n, 0]) * read(values, code[n, 1]))
        elif operation == SUBTRACT:
            for n in range(start, end):
                write(results, n, read(values, code[n, 0]) - read(values, code[n, 1]))
        elif operation == DIVIDE:
            for n in range(start, end):
                write(results, n, read(values, code[n, 0]) / read(values, code[n, 1]))
        elif operation == MINIMUM:
            for n in range(start, end):
                a, b = read(values, code[n, 0]), read(values, code[n, 1])
                write(results, n, choose(a <= b, a, b))
        elif operation == MAXIMUM:
            for n in range(start, end):
                a, b = read(values, code[n, 0]), read(values, code[n, 1])
                write(results, n, choose(b <= a, a, b))
        elif operation == LESS:
            for n in range(start, end):
                write(results, n, read(values, code[n, 0]) < read(values, code[n, 1]))
        elif operation == KEEP:
            for n in range(start, end):
                write(results, n, choose(read(values, code[n, 1]), read(values, code[n, 0]), 0.0))
        else:
            width = values.size // len(values)
            for n in range(np.int64(start), np.int64(end)):
                for k in range(width):
                    a_lane = values.flat[code[n, 0] * width + k]
                    results.flat[n * width + k] = _unary(operation, a_lane)


@step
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


@step
def _place(figures: Array, first: int, values: Array) -> None:
    for i in range(len(figures)):
        values[np.uint64(first + i)] = figures[i]


@kernel
def _lanes_for(code: Indices, table: Array, constants: Array, width: int) -> Array:
    """Return the values of LANES scenarios, with the constants in place."""
    first = width + table.shape[1]
    size = first + len(constants) + len(code)
    values = work_array(size, 1).reshape(size, LANES)
    for k in range(LANES):
        _place(constants, first, values[:, k])
    return values


@step
def _load(table: Array, steps: Indices, inputs: Array, first: int, values: Array) -> int:
    """Put the scenarios from `first` on into the lanes, and return how many they are."""
    width = min(len(inputs) - first, LANES)
    for k in range(width):
        _place(inputs[first + k], 0, values[:, k])
        _place(table[steps.flat[(first + k) % steps.size]], inputs.shape[1], values[:, k])
    return width


@kernel
def _evaluate(
    code: Indices, runs: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices,
    inputs: Array, found: Array,
) -> None:  # fmt: skip
    if len(inputs) == 1:  # in lanes, its values would not fit the processor's first cache
        given = inputs.shape[1] + table.shape[1]
        alone = np.empty(given + len(constants) + len(code))
        _place(inputs[0], 0, alone)
        _place(table[steps.flat[0]], inputs.shape[1], alone)
        _place(constants, given, alone)
        _run(code, runs, alone)
        for i in range(len(outputs)):
            found[0, i] = alone[outputs[i]]
        return
    values = _lanes_for(code, table, constants, inputs.shape[1])
    for first in range(0, len(inputs), LANES):
        width = _load(table, steps, inputs, first, values)
        _run(code, runs, values)
        for k in range(width):
            for i in range(len(outputs)):
                found[first + k, i] = values[outputs[i], k]


@kernel
def _pull_back(
    code: Indices, runs: Indices, table: Array, constants: Array, outputs: Indices, steps: Indices,
    inputs: Array, gradient: Array,
) -> Array:  # fmt: skip
    """Each scenario runs forward again first, which is quicker than keeping all its values."""
    values, found = _lanes_for(code, table, constants, inputs.shape[1]), np.empty(inputs.shape)
    grads = work_array(len(values), 1).reshape(values.shape)
    for first in range(0, len(inputs), LANES):
        width = _load(table, steps, inputs, first, values)
        _run(code, runs, values)
        grads.fill(0.0)
        for k in range(width):
            for i in range(len(outputs)):
                grads[outputs[i], k] += gradient[first + k, i]
        _run_back(code, runs, values, grads)
        for k in range(width):
            for i in range(inputs.shape[1]):
                found[first + k, i] = grads[i, k]
    return found


@step
def _run_back(code: Indices, runs: Indices, values: Array, grads: Array) -> None:
    """Pass each result's gradient on to its operands, from the last operation to the first."""
    first, end = len(values) - len(code), len(code)
    for run in range(len(runs) - 1, -1, -1):
        operation, start = runs[run, 0], end - runs[run, 1]
        for n in range(end - 1, start - 1, -1):
            left, right = code[np.uint64(n), 0], code[np.uint64(n), 1]
            grad, result = read(grads, first + n), read(values, first + n)
            a, b = read(values, left), read(values, right)
            if operation in (ADD, SUBTRACT):
                _add(grads, left, grad, 1.0)
                _add(grads, right, grad, 1.0 if operation == ADD else -1.0)
            elif operation == MULTIPLY:
                _add(grads, left, grad, b)
                _add(grads, right, grad, a)
            elif operation in (MINIMUM, MAXIMUM):
                _add(grads, left, choose(result == a, grad, 0.0), 1.0)
                _add(grads, right, choose(result == a, 0.0, grad), 1.0)
            elif operation == KEEP:
                _add(grads, left, choose(b, grad, 0.0), 1.0)
            elif operation == DIVIDE:
                _add(grads, left, grad, 1 / b)
                _add(grads, right, grad, (0 - result) * (1 / b))
            elif operation == SQRT:
                _add(grads, left, grad, 0.5 / result)
            elif operation == LOG:
                _add(grads, left, grad, 1 / a)
            elif operation == TANH:
                _add(grads, left, grad, 1 - result * result)
            elif operation == ARCSINH:
                for k in range(LANES):
                    if grads[first + n, k]:
                        grads[left, k] += grads[first + n, k] / np.sqrt(values[left, k] ** 2 + 1)
        end = start


@compiled(_nrt=False, forceinline=True)
def _add(grads: Array, place: int, grad: Any, slope: Any) -> None:
    """A zero `grad` adds nothing, as in a branch that was not chosen, whose slope may be NaN."""
    write(grads, place, read(grads, place) + choose(grad, grad * slope, 0.0))
