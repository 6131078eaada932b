"""Protection: keeps the droop units between zero and what their rating and fuel allow."""

import numpy as np

from envs.arrays import Array, Mask, copy, take
from envs.flow.power_flow import Flow, PowerFlow
from envs.grid.feeder import Feeder
from envs.simulation.limits import turbine_capacity_kw
from envs.simulation.signals import Command, Observation, net_demand

DEAD_BAND = 1e-7  # of the droop units' rating: above the power flow's own error
MAX_ROUNDS = 40


def droop_capacity_kw(feeder: Feeder, observation: Observation) -> Array:
    """Return the joint droop output at which the first unit meets its rating or runs dry."""
    shares = feeder.droop.shares(observation.online)
    capacity = turbine_capacity_kw(feeder, observation)[:, feeder.droop.units]
    joint = np.divide(capacity, shares, out=np.full_like(shares, np.inf), where=shares > 0)
    return np.asarray(joint.min(axis=1))


def protect(
    feeder: Feeder, power_flow: PowerFlow, observation: Observation, command: Command
) -> tuple[Command, Flow]:
    """Return the command that protection leaves of a saturated one, and its power flow.

    An overload sheds all loads in proportion, then stops charging. A surplus cuts all
    generation in proportion. Where neither helps, the flow is marked as not converged.
    """
    online = observation.online[:, feeder.droop.units]
    flow = power_flow.solve(net_demand(feeder, observation.step, command), online)
    target = np.minimum(np.maximum(flow.droop_kw, 0), droop_capacity_kw(feeder, observation))
    band = DEAD_BAND * feeder.turbines.p_max_kw[feeder.droop.units].sum()
    rows = np.flatnonzero(np.abs(flow.droop_kw - target) > band)
    if len(rows):
        relieved, relieved_flow = _search(
            feeder, power_flow, observation.step, take(command, rows), online[rows],
            target[rows], flow.droop_kw[rows] - target[rows], band,
        )  # fmt: skip
        command, flow = copy(command), copy(flow)
        for whole, part in zip(command + flow, relieved + relieved_flow, strict=True):
            whole[rows] = part
    return command, flow


def _relieve(feeder: Feeder, command: Command, overload: Mask, depth: Array) -> Command:
    """Act to a depth from 0 to 2.

    To depth 1, shed load or cut generation; the units' Q falls with the load. From there
    to 2, stop charging in an overload.
    """
    first, second = (np.clip(stage - depth, 0, 1)[:, None] for stage in (1, 2))
    shed = np.where(overload[:, None], first, 1.0)
    cut = np.where(overload[:, None], 1.0, first)
    charge = np.where(overload[:, None], second, 1.0)
    return Command(
        command.pickup * np.where(feeder.loads.consumes, shed, cut * charge),
        command.p_kw * np.where(command.p_kw > 0, cut, charge),
        command.q_kvar * shed,
    )


def _search(
    feeder: Feeder,
    power_flow: PowerFlow,
    step: int,
    command: Command,
    online: Mask,
    target_kw: Array,
    excess_kw: Array,
    band_kw: float,
) -> tuple[Command, Flow]:
    """Find the depth that brings the droop units to their target, by the Illinois method."""
    overload, sign = excess_kw > 0, np.sign(excess_kw)

    def attempt(depth: Array) -> tuple[Command, Flow, Array]:
        relieved = _relieve(feeder, command, overload, depth)
        flow = power_flow.solve(net_demand(feeder, step, relieved), online)
        return relieved, flow, sign * (flow.droop_kw - target_kw)

    a, at_a = np.zeros(len(sign)), np.abs(excess_kw)
    b = np.ones(len(sign))
    relieved, flow, at_b = attempt(b)
    deeper = at_b > band_kw
    if deeper.any():
        a, at_a, b = np.where(deeper, b, a), np.where(deeper, at_b, at_a), b + deeper
        relieved, flow, at_b = attempt(b)
    hopeless = (at_b > band_kw) | ~flow.converged
    for _ in range(MAX_ROUNDS):
        searching = ~hopeless & (np.abs(at_b) > band_kw)
        if not searching.any():
            break
        depth = b - at_b * (b - a) / np.where(searching, at_b - at_a, np.inf)
        relieved, flow, at_depth = attempt(depth)
        crossed = at_depth * at_b < 0
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        b, at_b = depth, at_depth
    settled = flow.converged & (np.abs(at_b) <= band_kw)
    for field in flow:
        field[~settled] = 0
    return relieved, flow
