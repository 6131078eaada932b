import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from envs.autodiff.tape import Tape, taped

MATRIX = np.array([[1.0, 0.0], [0.5, -2.0], [0.0, 3.0]])
TABLE = np.array([[0.5, 2.0, -1.0], [1.5, 0.25, 4.0]])


def every_operation(xp, x, row):
    mixed = xp.tanh(x * row - 1) @ xp.asarray(MATRIX) + xp.arcsinh(-30 * x[:, :2])
    positive = xp.sqrt(1 + x * x) / xp.log(2 + x * x) + xp.floor(x) * x
    ends = xp.maximum(x, row) - xp.minimum(x[:, :1], x)
    inside = (x > -1) & ~(x >= row) | (x[:, :1] <= -2)
    ends = ends + xp.where(inside, x * x, xp.clip(3 * x, -2, 2)) + (x < 0) * x
    return xp.concatenate([mixed, positive, ends, x.sum(1)[:, None], 0 * x, x[:, 1:]], 1)


TAPE = Tape(lambda x, row: every_operation(np, x, row), 3, [TABLE])


@given(st.integers(0, 2**32))
def test_a_tape_gives_numpys_values_and_torchs_gradients(seed):
    rng = np.random.default_rng(seed)
    x, steps, seeds = rng.normal(0, 2, (5, 3)), rng.integers(2, size=5), rng.normal(size=(5, 14))
    np.testing.assert_allclose(TAPE(x, steps), every_operation(np, x, TABLE[steps]), atol=1e-12)
    np.testing.assert_array_equal(TAPE(x, 1), TAPE(x, np.ones(5, int)))
    leaf = torch.tensor(x, requires_grad=True)
    every_operation(torch, leaf, torch.tensor(TABLE[steps])).backward(torch.tensor(seeds))
    np.testing.assert_allclose(TAPE.pull_back(x, steps, seeds), leaf.grad, atol=1e-11)


def test_a_scenario_gets_the_same_alone_and_in_any_lane():
    rng = np.random.default_rng(0)
    x, steps, seeds = rng.normal(0, 2, (19, 3)), rng.integers(2, size=19), rng.normal(size=(19, 14))
    values, gradients = TAPE(x, steps), TAPE.pull_back(x, steps, seeds)
    for row, step in enumerate(steps.tolist()):
        np.testing.assert_array_equal(TAPE(x[[row]], step)[0], values[row])
        np.testing.assert_array_equal(
            TAPE.pull_back(x[[row]], step, seeds[[row]])[0], gradients[row]
        )


def test_a_taped_function_is_traced_once_for_each_owner_and_its_widths():
    class Owner:
        def __init__(self, factor):
            self.factor, self.traces = factor, 0

    @taped
    def scale(owner, x, on):
        owner.traces += 1
        return owner.factor * x * on, x.sum(axis=1)[:, None]

    double, triple, x = Owner(2), Owner(3), np.array([[1.0, 2.0], [3.0, 4.0]])
    assert [each.tolist() for each in scale(double, x, x > 1)] == [[[0, 4], [6, 8]], [[3], [7]]]
    assert scale(double, x[1:], x[1:] > 3)[0].tolist() == [[0, 8]]
    assert scale(triple, x, x > 1)[0].tolist() == [[0, 6], [9, 12]]
    assert (double.traces, triple.traces) == (1, 1)
    with pytest.raises(ValueError, match="broadcast"):
        scale(double, x, np.ones((2, 3)))


def test_reductions_pass_the_gradient_to_the_entry_that_won():
    def reduce(x, _):
        parts = x.min(axis=1)[:, None], np.maximum.accumulate(x, axis=1), x[:, :0].sum(1)[:, None]
        return np.concatenate(parts, axis=1)

    tape, x = Tape(reduce, 3, [TABLE]), np.array([[2.0, -1.0, 5.0]])
    assert tape(x, 0).tolist() == [[-1, 2, 2, 5, 0]]
    assert tape.pull_back(x, 0, np.array([[1.0, 10, 100, 1000, 7]])).tolist() == [[110, 1, 1000]]


def test_a_repeated_operation_passes_the_gradient_of_every_use():
    def repeat(x, _):
        return np.concatenate([x * x, x * x + x * x], axis=1)

    tape, x = Tape(repeat, 1, [TABLE]), np.array([[3.0]])
    assert tape(x, 0).tolist() == [[9, 18]]
    assert tape.pull_back(x, 0, np.array([[1.0, 10]])).tolist() == [[6 + 120]]


@pytest.mark.parametrize(
    "function", [lambda x: x if x[0, 0] else -x, np.sin, lambda x: np.add(x, 1, out=x)]
)
def test_what_cannot_be_traced_is_refused(function):
    with pytest.raises(TypeError, match="cannot be traced"):
        Tape(lambda x, _: function(x), 3, [TABLE])


def test_a_branch_that_is_not_chosen_may_be_infinite():
    tape, x = Tape(lambda x, _: np.where(x > 0, 1 / x, -x), 2, [TABLE]), np.array([[0.0, 2.0]])
    assert tape(x, 0).tolist() == [[0, 0.5]]
    assert tape.pull_back(x, 0, np.ones((1, 2))).tolist() == [[-1, -0.25]]


@pytest.mark.parametrize("width", [2, 4])
def test_an_array_of_another_width_is_refused(width):
    with pytest.raises(ValueError, match=rf"input has the shape \(1, {width}\)"):
        TAPE(np.ones((1, width)), 0)
    with pytest.raises(ValueError, match="gradient has the shape"):
        TAPE.pull_back(np.ones((1, 3)), 0, np.ones((1, width)))
    with pytest.raises(ValueError, match="steps has the shape"):
        TAPE(np.ones((3, 3)), np.zeros(width, int))
