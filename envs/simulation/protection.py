"""Protection: keeps the droop units within what their ratings, fuel and charge allow."""

import numpy as np

from envs.arrays import Array, Mask, copy, take
from envs.autodiff.tape import taped
from envs.flow.power_flow import Flow, PowerFlow
from envs.grid.feeder import Feeder
from envs.simulation.limits import capacity_kw
from envs.simulation.signals import Command, Observation, State, net_demand

DEAD_BAND = 1e-7  # of the droop units' rating: above the power flow's own error
MAX_ROUNDS = 40


def droop_range_kw(
    feeder: Feeder, observation: Observation, running: Mask, p_kw: Array
) -> tuple[Array, Array]:
    """Return the least and the most that the droop units can share before one meets a limit."""
    state = observation.state
    low, high = _droop_range_kw(feeder, state.fuel, state.energy_kwh, running, p_kw)
    return low[:, 0], high[:, 0]


@taped
def _droop_range_kw(
    feeder: Feeder, fuel: Array, energy_kwh: Array, running: Mask, p_kw: Array
) -> tuple[Array, Array]:
    droop, unread = feeder.droop, np.empty((1, 0))
    shares, set_kw = droop.shares(running), droop.dispatched * p_kw[:, droop.units]
    ends = capacity_kw(feeder, State(fuel, unread, energy_kwh, unread))
    low, high = (
        np.where(running[:, droop.units], (end[:, droop.units] - set_kw) / shares, far)
        for end, far in zip(ends, (-np.inf, np.inf), strict=True)
    )
    return low.max(axis=1)[:, None], high.min(axis=1)[:, None]


def protect(
    feeder: Feeder, power_flow: PowerFlow, observation: Observation, command: Command, running: Mask
) -> tuple[Command, Flow]:
    """Return the command that protection leaves of a saturated one, and its power flow.

    An overload sheds all loads in proportion, then stops charging. A surplus cuts all
    generation in proportion. Where neither helps, the flow is marked as not converged.
    """
    demand = net_demand(feeder, observation.step, command, observation.demand)
    flow = power_flow.solve(demand, running[:, feeder.droop.units])
    low, high = droop_range_kw(feeder, observation, running, command.p_kw)
    excess_kw = flow.droop_kw - np.minimum(np.maximum(flow.droop_kw, low), high)
    band = DEAD_BAND * feeder.units.p_max_kw[feeder.droop.units].sum()
    rows = (np.abs(excess_kw) > band).nonzero()[0]
    if len(rows):
        relieved, relieved_flow = _search(
            feeder, power_flow, observation.rows(rows), take(command, rows), running[rows],
            excess_kw[rows], band,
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
    observation: Observation,
    command: Command,
    running: Mask,
    excess_kw: Array,
    band_kw: float,
) -> tuple[Command, Flow]:
    """Find the depth that brings the droop units to their limit, by the Illinois method."""
    overload, sign = excess_kw > 0, np.sign(excess_kw)

    def attempt(depth: Array) -> tuple[Command, Flow, Array]:
        relieved = _relieve(feeder, command, overload, depth)
        demand = net_demand(feeder, observation.step, relieved, observation.demand)
        flow = power_flow.solve(demand, running[:, feeder.droop.units])
        low, high = droop_range_kw(feeder, observation, running, relieved.p_kw)
        return relieved, flow, sign * (flow.droop_kw - np.where(overload, high, low))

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
