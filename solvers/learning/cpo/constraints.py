"""The QCLP's rows: the limits that the decoder cannot guarantee, one row per family.

A family's excess at a step is that of its worst bus, line or unit, as a part of the limit,
and negative inside it. Its row is a soft maximum of that over steps and episodes, so it has
a slope well before the limit breaks.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, merge_leading_axes, take
from envs.flow.power_flow import Flow, Seeds
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory
from envs.simulation.signals import Command, command_gradient

SOFTNESS = 0.03  # the soft maximum's temperature, as a part of the limit
NEGLIGIBLE = 1e-5  # a step with less weight than this in a row is left out of its gradient


class Family(NamedTuple):
    """One kind of limit. Arrays have one entry per step and scenario, in that order."""

    name: str
    excess: Array
    result: str  # the field of `Seeds` that the excess depends on; empty for the turbines' P
    worst: Indices  # the column of that field
    slope: Array


def families(feeder: Feeder, trajectory: Trajectory) -> list[Family]:
    """Measure every family on a trajectory."""
    flow, rules = merge_leading_axes(trajectory.flows), feeder.rules
    samples = np.arange(len(flow.converged))
    found = []
    for name, limit, bus in (
        ("voltage_low", rules.v_min_pu, flow.voltage_pu.argmin(axis=1)),
        ("voltage_high", rules.v_max_pu, flow.voltage_pu.argmax(axis=1)),
    ):
        v = np.where(flow.converged, flow.voltage_pu[samples, bus], 1.0)
        band = limit - 1
        found.append(Family(name, (v - limit) / band, "voltage_pu", bus, 1 / (band + 0 * v)))

    limit_kva = feeder.network.current_limit_kva
    if limit_kva.min() < np.inf:
        line = flow.loading.argmax(axis=1)
        worst = flow.loading[samples, line]
        found.append(Family("current", worst - 1, "loading", line, np.ones(len(line))))

    rating = feeder.turbines.q_max_kvar[feeder.droop.units]
    unit = (np.abs(flow.droop_kvar) / rating).argmax(axis=1)
    used = flow.droop_kvar[samples, unit] / rating[unit]
    found.append(
        Family("droop_q", np.abs(used) - 1, "droop_kvar", unit, np.sign(used) / rating[unit])
    )

    # The turbines break their ramp if the next step's demand cannot take their least output.
    demand_kw = feeder.loads.consumed_kw.sum(axis=1)
    next_kw = np.append(demand_kw[1:], np.inf)[:, None]
    least_kw = _least_next_output(feeder, trajectory).sum(axis=2)
    excess = np.maximum((least_kw - next_kw) / demand_kw.max(), -1).ravel()
    return [*found, Family("turndown", excess, "", samples, (excess > -1) / demand_kw.max())]


def _least_next_output(feeder: Feeder, trajectory: Trajectory) -> Array:
    turbine_kw = trajectory.applied.p_kw[..., feeder.units.turbines]
    return np.maximum(turbine_kw - feeder.turbines.ramp_down_kw, 0)


def soft_maximum(excess: Array, episodes: int) -> tuple[float, Array]:
    """Return the log-sum-exp over steps, log-mean-exp over episodes, and its slopes."""
    weights = np.exp((excess - excess.max()) / SOFTNESS)
    value = excess.max() + SOFTNESS * np.log(weights.sum() / episodes)
    return float(value), weights / weights.sum()


def network_gradients(
    plant: Plant, scenarios: Scenarios, trajectory: Trajectory, found: list[Family]
) -> tuple[Command, Command]:
    """Return the gradients by each step's command, from one batch of adjoint power flows.

    Returns:
        Those of the rows, (steps, 1 + rows, scenarios, ...), with row 0 left zero for the
        reward; and those of each step's network loss, (steps, scenarios, ...).
    """
    feeder, (steps, count) = plant.feeder, trajectory.flows.converged.shape
    flow: Flow = merge_leading_axes(trajectory.flows)
    online = scenarios.online[..., feeder.droop.units].swapaxes(0, 1).reshape(steps * count, -1)
    rows = Command(*(np.zeros((steps, 1 + len(found), *f.shape[1:])) for f in trajectory.applied))

    chosen = [np.arange(steps * count)]  # for the loss, which is the droop P less the net demand
    weights = [soft_maximum(family.excess, count)[1] for family in found]
    for family, weight in zip(found, weights, strict=True):
        chosen.append(np.flatnonzero(weight > (NEGLIGIBLE if family.result else np.inf)))
    samples, starts = np.concatenate(chosen), np.cumsum([len(each) for each in chosen])
    flows = take(flow, samples)
    seeds = Seeds.zeros(flows)
    seeds.droop_kw[: starts[0]] = 1
    for family, weight, picked, start in zip(found, weights, chosen[1:], starts, strict=False):
        if family.result:
            place = start + np.arange(len(picked)), family.worst[picked]
            getattr(seeds, family.result)[place] = (weight * family.slope)[picked]

    by_demand = plant.power_flow.adjoint(flows, online[samples], seeds)
    by_demand.kw[: starts[0]] -= flow.converged[:, None]
    gradient = command_gradient(feeder, samples // count, by_demand)
    for row, (family, weight) in enumerate(zip(found, weights, strict=True), start=1):
        step, scenario = np.divmod(chosen[row], count)
        for whole, part in zip(rows, gradient, strict=True):
            whole[step, row, scenario] = part[starts[row - 1] : starts[row]]
        if not family.result:
            slope = (weight * family.slope).reshape(steps, count, 1)
            running = _least_next_output(feeder, trajectory) > 0
            rows.p_kw[:, row, :, feeder.units.turbines] = slope * running
    return rows, Command(*(f[: starts[0]].reshape(steps, count, -1) for f in gradient))
