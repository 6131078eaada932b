import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from solvers.learning.qclp import RECOVERY_SHARE, solve_qclp


@st.composite
def problems(draw):
    """Half are made of small whole numbers, which give zero, parallel and opposed rows."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m = draw(st.integers(1, 8)), draw(st.integers(1, 7))
    values = rng.integers(-1, 2, (m + 1, n + 1)) if draw(st.booleans()) else None
    values = rng.normal(size=(m + 1, n + 1)) if values is None else values.astype(float)
    return values[0, :n], values[1:, :n], values[1:, n], draw(st.sampled_from([0.03, 0.7, 30.0]))


def violation(rows, offsets, z):
    return np.linalg.norm(np.maximum(rows @ z + offsets, 0))


@given(problems())
@settings(max_examples=150, deadline=None, derandomize=True)
def test_matches_cvxpy(problem):
    objective, rows, offsets, trust_region = problem
    step = solve_qclp(*problem)
    z, radius = cp.Variable(len(objective)), np.sqrt(trust_region)
    exact = cp.Problem(cp.Maximize(objective @ z), [rows @ z + offsets <= 0, cp.norm(z) <= radius])
    exact.solve(cp.CLARABEL)

    assert step.feasible == (exact.status == cp.OPTIMAL)
    assert step.z @ step.z <= trust_region * (1 + 1e-8)
    if step.feasible:
        assert objective @ step.z == pytest.approx(exact.value, abs=1e-5)
        assert violation(rows, offsets, step.z) < 1e-7
    else:
        excess = cp.norm(cp.pos(rows @ z + offsets))
        least = cp.Problem(cp.Minimize(excess), [cp.norm(z) <= RECOVERY_SHARE * radius])
        assert violation(rows, offsets, step.z) <= least.solve(cp.CLARABEL) + 1e-6


@given(problems())
@settings(max_examples=400, deadline=None, derandomize=True)
def test_multipliers_close_the_duality_gap(problem):
    objective, rows, offsets, trust_region = problem
    z, multipliers, feasible = solve_qclp(*problem)
    assert np.all(np.isfinite(z)) and np.all(multipliers >= 0)
    if feasible:
        pull = objective - rows.T @ multipliers  # stationarity: the ball's multiplier times z
        assert np.sqrt(trust_region) * np.linalg.norm(pull) == pytest.approx(pull @ z, abs=1e-4)
        assert multipliers * (rows @ z + offsets) == pytest.approx(0, abs=1e-6)


def test_one_binding_row_has_a_closed_form():
    step = solve_qclp(np.array([3.0, 4, 12]), np.array([[0.0, 0, 2]]), np.array([1.2]), 1.0)
    assert step.z == pytest.approx([0.48, 0.64, -0.6], abs=1e-8)
    assert step.multipliers == pytest.approx([(12 + 0.6 * 5 / 0.8) / 2])


def test_without_rows_the_step_follows_the_objective():
    step = solve_qclp(np.array([3.0, 4]), np.zeros((0, 2)), np.zeros(0), 4.0)
    assert step.feasible and step.z == pytest.approx([1.2, 1.6])


def test_a_tie_goes_to_the_shortest_step():
    rows, offsets = np.array([[1.0, 0]]), np.array([0.25])
    assert solve_qclp(np.zeros(2), rows, offsets, 1.0).z == pytest.approx([-0.25, 0], abs=1e-8)
    assert solve_qclp(rows[0], rows, offsets, 1.0).z == pytest.approx([-0.25, 0], abs=1e-8)


def test_recovery_lowers_the_violation_and_still_gains():
    step = solve_qclp(np.array([1.0, 1]), np.array([[1.0, 0]]), np.array([5.0]), 1.0)
    assert not step.feasible
    assert step.z == pytest.approx([-RECOVERY_SHARE, np.sqrt(1 - RECOVERY_SHARE**2)], abs=1e-7)


def test_a_row_that_no_step_can_mend_does_not_hold_back_the_others():
    rows, offsets = np.array([[0.0, 0], [1, 0]]), np.array([1.0, 0.6])
    step = solve_qclp(np.array([0.0, 1]), rows, offsets, 1.0)
    assert not step.feasible and step.z == pytest.approx([-0.6, 0.8], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(scale):
    rng = np.random.default_rng(0)
    objective, rows = rng.normal(size=5), rng.normal(size=(4, 5))
    for offsets in (np.full(4, 0.1), np.full(4, 10.0)):
        plain = solve_qclp(objective, rows, offsets, 1.0)
        scaled = solve_qclp(objective / scale, rows * scale, offsets * scale * 1e-3, 1e-6)
        assert scaled.z * 1e3 == pytest.approx(plain.z, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_nearly_opposed_rows_leave_the_step_inside_the_trust_region(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        rows = rng.choice([-1, 1], (6, 1)) * rng.normal(size=5) + 1e-7 * rng.normal(size=(6, 5))
        offsets = rng.normal(size=6)
        z = solve_qclp(rng.normal(size=5), rows, offsets, 0.03).z
        assert z @ z <= 0.03 * (1 + 1e-8)
        assert violation(rows, offsets, z) <= violation(rows, offsets, 0 * z) + 1e-4


def test_many_sparse_rows_meet_the_optimality_conditions():
    rng = np.random.default_rng(0)
    rows = sparse.random_array((1500, 300), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    objective, offsets = rng.normal(size=300), -rng.exponential(0.3, 1500)
    z, multipliers, feasible = solve_qclp(objective, rows.tocsr(), offsets, 1.0)
    pull = objective - rows.T @ multipliers
    assert feasible and np.all(multipliers >= 0) and np.count_nonzero(multipliers) > 50
    assert violation(rows, offsets, z) < 1e-8
    assert z == pytest.approx(pull / np.linalg.norm(pull), abs=1e-7)
    assert multipliers @ (rows @ z + offsets) == pytest.approx(0, abs=1e-7)
