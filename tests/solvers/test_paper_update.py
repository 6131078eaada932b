"""One update of Algorithm 1, against the paper's problem written out and left to autograd."""

from functools import cache
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from envs.simulation.plant import observe
from envs.simulation.signals import State
from solvers.learning.paper import gaussian, window_flows
from solvers.learning.paper.coefficients import Linearisation, Samples, TrustRegion
from solvers.learning.paper.device_limits import FAMILIES
from solvers.learning.paper.spaces import Spaces, layer_sizes
from solvers.learning.qclp import solve_qclp
from tests.feeders import bundled_plant, make_source
from tests.solvers.small_feeders import random_plant

GAMMA, WINDOW, SAMPLES, FLOOR = 0.8, 3, 3, 0.05
T = torch.tensor


def unflatten(theta, widths):
    shapes = [shape for n, m in pairwise(widths) for shape in ((m, n), (m,))]
    parts = theta.split([int(np.prod(shape)) for shape in shapes])
    parts = [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
    return list(zip(parts[::2], parts[1::2], strict=True))


def island(feeder, kw, kvar):
    """Solve eq. (2) and (11) by Newton's method. The last step carries the exact gradient."""
    net, droop, n = feeder.network, feeder.droop, len(kw)
    r, x, parent = T(net.resistance), T(net.reactance), net.parent[1:]
    children = T(net.parent == np.arange(n)[:, None]).double()
    droop_bus = feeder.turbines.bus[droop.units]
    at_bus = T(droop_bus == np.arange(n)[:, None]).double()
    shares = T(droop.kw_per_hz / droop.kw_per_hz.sum())

    def unpack(y):
        p, q, v, joint, droop_q = y.split([n, n, n, 1, len(shares)])
        return p, q, v, (p**2 + q**2) / v, joint * shares, droop_q

    def residual(y):
        p, q, v, current, droop_p, droop_q = unpack(y)
        drop = 2 * (r * p + x * q) + (r**2 + x**2) * current
        real = kw + T(net.shunt_kw) * v - at_bus @ droop_p + children @ (p + r * current) - p
        reactive = kvar - T(net.shunt_kvar) * v - at_bus @ droop_q
        reactive = reactive + children @ (q + x * current) - q
        voltage = T(net.squared_ratio[1:]) * v[parent] - drop[1:] - v[1:]
        law = v[droop_bus].sqrt() - 1 + T(droop.pu_per_kvar) * droop_q
        return torch.cat([real, reactive, voltage, p[:1], q[:1], law])

    y = torch.ones(3 * n + 1 + len(shares), dtype=torch.float64)
    for _ in range(7):
        y = y.detach()
        y = y - torch.linalg.solve(jacobian(residual, y, vectorize=True), residual(y))
    return unpack(y)[2:]


def reward_and_constraints(spaces, observation, actions):
    """Return R and C for one sampled action, stepping through eq. (1) to (13) in kW."""
    feeder, rules = spaces.feeder, spaces.feeder.rules
    mt, ess, loads, units = feeder.turbines, feeder.storage, feeder.loads, feeder.units
    fuel, before_kw, energy, before = (T(field[0]) for field in observation.state)
    droop, buses, hours = feeder.droop.units, len(feeder.network.buses), rules.step_hours
    commanded = torch.ones(len(units), dtype=torch.float64).index_fill(0, T(droop), 0)
    reward, rows = 0, []
    for h, step in enumerate(range(observation.step, rules.steps)[:WINDOW]):
        u = spaces.split(actions[h])
        offer = T(observation.forecast_kw[0, h] if h else observation.available_kw[0])
        charge, discharge = u.charge * T(ess.charge_max_kw), u.discharge * T(ess.discharge_max_kw)
        mt_kw, q = u.turbine * T(spaces.turbine_unit_kw), u.reactive * T(units.q_max_kvar)
        p = torch.cat([mt_kw, discharge - charge, u.renewable * offer])
        kw, kvar = (
            torch.zeros(buses, dtype=torch.float64)
            .index_add(0, T(loads.bus), u.pickup * T(demand[step]))
            .index_add(0, T(units.bus), -made * commanded)
            for demand, made in ((loads.demand_kw, p), (loads.demand_kvar, q))
        )
        v, current, droop_p, droop_q = island(feeder, kw, kvar)
        mt_kw = mt_kw.index_copy(0, T(droop), droop_p)
        reactive = u.reactive.index_copy(0, T(droop), droop_q / T(mt.q_max_kvar[droop]))
        fuel = fuel - T(mt.fuel_per_kwh) * mt_kw * hours
        energy = energy + T(ess.charge_efficiency) * charge * hours
        energy = energy - discharge / T(ess.discharge_efficiency) * hours
        hz = rules.no_load_hz - droop_p / T(feeder.droop.kw_per_hz)
        for low, value, high in [
            (rules.v_min_pu**2, v, rules.v_max_pu**2),
            (-np.inf, current, feeder.network.current_limit_kva**2),
            (0, mt_kw, mt.p_max_kw),
            (-mt.ramp_down_kw, mt_kw - before_kw, mt.ramp_up_kw),
            (0, fuel, np.inf),
            (0, charge, ess.charge_max_kw),
            (0, discharge, ess.discharge_max_kw),
            (-np.inf, charge * discharge, 0),
            (ess.energy_min_kwh, energy, ess.energy_max_kwh),
            (0, u.renewable, 1),
            (-1, reactive, 1),
            (rules.f_min_hz, hz, rules.f_max_hz),
            (0, u.pickup, 1),
            (-rules.leeway, u.pickup - before, np.inf),
        ]:
            rows += [T(np.asarray(low)) - value, value - T(np.asarray(high))]
        cost = mt_kw @ (T(mt.cost_per_kwh) + T(mt.quadratic_cost) * mt_kw)
        served = u.pickup @ T(loads.priority * loads.demand_kw[step])
        reward = reward + GAMMA**h * hours * (served - cost)
        before_kw, before = mt_kw, u.pickup
    rows = torch.cat(rows)
    return torch.cat([reward[None], rows[rows.isfinite()]])


@cache
def case(seed, steps_left):
    plant, rng = random_plant(seed), np.random.default_rng(0)
    feeder, spaces = plant.feeder, Spaces(plant.feeder, WINDOW)
    sizes = [len(part) for part in (feeder.turbines,) * 2 + (feeder.storage, feeder.loads)]
    state = State(
        *(rng.uniform(0, top, (1, n)) for top, n in zip((99, 30, 80, 1), sizes, strict=True))
    )
    scenario = make_source(plant).draw("train", 1, 0)
    observation = observe(feeder, scenario, feeder.rules.steps - steps_left, state)
    widths, x = (spaces.inputs, 4, 3, spaces.outputs), T(spaces.state(observation)[0])
    theta = T(rng.normal(0, 0.1, sum(m * (n + 1) for n, m in pairwise(widths))))
    unflatten(theta, widths)[-1][1].view(-1, 2).add_(T([0.2, -2.8]))  # some σ on the floor
    epsilon = T(rng.normal(size=(WINDOW, SAMPLES, spaces.width)))

    def policy(theta):
        return gaussian.forward(unflatten(theta, widths), x, FLOOR)

    def draws(theta):
        mean, sigma = (part.reshape(WINDOW, -1) for part in policy(theta)[:2])
        return mean, sigma[:, None] * epsilon

    def expected(theta):
        mean, noise = draws(theta)
        each = [reward_and_constraints(spaces, observation, mean + n) for n in noise.unbind(1)]
        return torch.stack(each).mean(0)

    def outputs(theta):
        return torch.stack([policy(theta).mean, policy(theta).sigma.log()], 1).ravel()

    now = policy(theta)
    scale = gaussian.whitening(now, now.sigma).numpy()
    samples = Samples(*(part.numpy() for part in draws(theta)))
    with patch.object(window_flows, "ADJOINT_BUDGET", 10**6):
        linearise = Linearisation(spaces, plant.power_flow, GAMMA)
        ours = linearise(observation, samples, TrustRegion(scale, 1e9, 1.0))
    by_theta = jacobian(outputs, theta, vectorize=True).numpy()
    whitened = by_theta / np.where(scale > 0, scale, np.inf)[:, None]  # z = whitened · Δθ
    values, slopes = expected(theta).detach().numpy(), jacobian(expected, theta, vectorize=True)
    return SimpleNamespace(
        theta=theta, widths=widths, policy=policy, scale=scale, ours=ours, whitened=whitened,
        reward=values[0], c=values[1:], a=slopes[0].numpy(), b=slopes[1:].numpy(),
    )  # fmt: skip


CASES = pytest.mark.parametrize(("seed", "steps_left"), [(87, 3), (104, 2)])


def directions(rows, offsets):
    """Return each row with its offset at unit length: its scale is a free choice."""
    both = np.column_stack([rows, offsets])[np.linalg.norm(rows, axis=1) > 1e-9]
    return both / np.linalg.norm(both, axis=1, keepdims=True)


@CASES
def test_a_b_and_c_match_autograd(seed, steps_left):
    it = case(seed, steps_left)
    assert set(it.ours.family) == set(range(len(FAMILIES)))
    assert it.ours.reward == pytest.approx(it.reward, rel=1e-6)
    assert it.ours.objective @ it.whitened == pytest.approx(it.a, rel=1e-5, abs=1e-6)
    ours, theirs = directions(it.ours.rows @ it.whitened, it.ours.offsets), directions(it.b, it.c)
    distances = np.sqrt(np.maximum(2 - 2 * ours @ theirs.T, 0))
    assert len(ours) == len(theirs)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-5


def test_f_is_the_curvature_of_the_kl_divergence():
    it = case(87, 3)
    before = torch.distributions.Normal(*it.policy(it.theta)[:2])

    def divergence(theta):
        after = torch.distributions.Normal(*it.policy(theta)[:2])
        return torch.distributions.kl_divergence(after, before).sum()

    assert 0 < np.count_nonzero(it.scale == 0) < len(it.scale) / 2
    fisher = hessian(divergence, it.theta, vectorize=True).numpy()
    np.testing.assert_allclose(it.whitened.T @ it.whitened, fisher, atol=1e-8)


def test_a_stale_covariance_enters_as_in_proposition_1():
    policy = gaussian.Gaussian(T([0.0]), T([0.5]), T([True, True]), [])
    # With Σ⁻¹ = 1 and dΣ = 2σ² d(log σ), the weight of log σ is ½ (2σ²)² = 1/8.
    assert (gaussian.whitening(policy, T([1.0])) ** -2).tolist() == pytest.approx([1, 1 / 8])


@CASES
def test_the_step_is_the_shortest_solution_of_the_qclp_in_parameter_space(seed, steps_left):
    it, delta = case(seed, steps_left), 900.0
    # Broken limits are only kept from getting worse, so that problem (20) has a solution.
    step = solve_qclp(it.ours.objective, it.ours.rows, np.minimum(it.ours.offsets, 0), delta)
    moved = it.theta.clone()
    gaussian.move_outputs(unflatten(moved, it.widths), it.policy(it.theta), T(it.scale * step.z))

    change, lengths = cp.Variable(len(moved)), np.linalg.norm(it.b, axis=1) + 1e-9
    rows = (it.b / lengths[:, None]) @ change + np.maximum(np.minimum(it.c, 0) / lengths, -1e3) <= 0
    region = cp.norm(it.whitened @ change) <= np.sqrt(delta)
    best = cp.Problem(cp.Maximize(it.a @ change), [rows, region]).solve(cp.CLARABEL)
    shortest = np.linalg.lstsq(it.whitened, it.whitened @ change.value)[0]
    assert it.a @ (moved - it.theta).numpy() == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(moved - it.theta, shortest, atol=2e-5 * np.sqrt(delta))
    assert step.feasible and np.count_nonzero(step.multipliers) > 3


def test_screening_keeps_every_network_row_within_reach_and_few_samples_suffice():
    plant, rng = bundled_plant("33"), np.random.default_rng(0)
    feeder, spaces = plant.feeder, Spaces(plant.feeder, 2)
    state = State(feeder.turbines.fuel[None], np.zeros((1, 3)), np.ones((1, 2)), np.zeros((1, 32)))
    observation = observe(feeder, make_source(plant).draw("train", 1, 0), 0, state)
    mean = np.zeros((2, spaces.width))
    spaces.split(mean).pickup[:] = 0.3
    samples = Samples(mean, 0.02 * rng.normal(size=(2, 32, spaces.width)))
    scale = np.tile([0.02, 0.5**0.5], spaces.outputs // 2)

    def voltage_rows(radius):
        linearise = Linearisation(spaces, plant.power_flow, 1.0)
        qclp = linearise(observation, samples, TrustRegion(scale, radius, 1.0))
        own = np.flatnonzero(qclp.family == FAMILIES.index("voltage"))
        return qclp.rows[own].toarray(), qclp.offsets[own]

    rows, offsets = voltage_rows(1.0)
    with patch.object(window_flows, "ADJOINT_BUDGET", 10**6):
        all_rows, all_offsets = voltage_rows(1e9)
    kept, lengths = np.isin(all_offsets, offsets), np.linalg.norm(all_rows, axis=1)
    assert window_flows.ADJOINT_BUDGET / 32 < kept.sum() < len(kept) == 2 * 2 * 33
    assert np.all((all_offsets + lengths)[~kept] < 0)
    assert np.all(np.linalg.norm(rows - all_rows[kept], axis=1) < 0.02 * lengths[kept])


def test_the_size_formula_gives_table_2():
    assert layer_sizes(loads=30, turbines=2, storage=2, renewables=2, window=5) == (344, 440)
    assert layer_sizes(loads=125, turbines=7, storage=6, renewables=3, window=5) == (1403, 1630)


@pytest.mark.parametrize("hidden", [(5,), (5, 4), (5, 4, 3)])
def test_any_depth_takes_the_shortest_step(hidden):
    rng, widths = np.random.default_rng(0), (3, *hidden, 8)
    theta = T(rng.normal(0, 0.5, sum(m * (n + 1) for n, m in pairwise(widths))))
    x, change = T(rng.normal(size=3)), T(rng.normal(size=8))

    def outputs(theta):
        mean, sigma, *_ = gaussian.forward(unflatten(theta, widths), x, 1e-9)
        return torch.stack([mean, sigma.log()], 1).ravel()

    wanted = theta + torch.linalg.pinv(jacobian(outputs, theta)) @ change
    layers = unflatten(theta, widths)
    gaussian.move_outputs(layers, gaussian.forward(layers, x, 1e-9), change)
    torch.testing.assert_close(theta, wanted)


def test_policy_and_fisher_math_keep_to_their_device():
    widths = (3, 5, 4, 8)
    layers = unflatten(torch.empty(84, device="meta"), widths)
    made = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            made.append(function(*args, **(kwargs or {})))
            return made[-1]

    with Watch():
        policy = gaussian.forward(layers, torch.empty(3, device="meta"), FLOOR)
        gaussian.move_outputs(layers, policy, gaussian.whitening(policy, policy.sigma))
    assert {t.device.type for t in made if isinstance(t, torch.Tensor)} == {"meta"}
