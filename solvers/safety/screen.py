"""A quick way for one command to pass the check: the exact flow, then one compiled test.

On a single scenario, `Plant.respond` spends most of its time on numpy's overhead. The screen
accepts only what is inside every limit, with no use of the plant's tolerances. It refuses
nothing: what it does not accept goes to `check`.
"""

import numpy as np
from numba import njit

from envs.arrays import Array, Mask
from envs.flow.power_flow import Flow
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, net_demand
from solvers.policies.version_1.balance import HIGH, LOW
from solvers.policies.version_1.limits import source_figures, source_levels
from solvers.safety.check import Verdict, paced_ramp_down_kw

ROUNDING_KW = 1e-9


class Screen:
    """Gives `check`'s verdict on a command that is plainly safe, and otherwise None."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        feeder, rules = plant.feeder, plant.feeder.rules
        everything = np.ones((1, len(feeder.units)), bool)
        self._shares = feeder.droop.shares(everything)
        self._sources = source_figures(feeder)._replace(
            margin_kw=0.0, ramp_down_kw=paced_ramp_down_kw(feeder, everything)[0]
        )
        self._network_limits = (rules.v_min_pu, rules.v_max_pu, feeder.network.current_limit_kva)

    def __call__(self, observation: Observation, command: Command) -> Verdict | None:
        """Screen the command for one scenario."""
        feeder, (step, state, available_kw, _, online) = self._plant.feeder, observation
        if not online.all():
            return None
        droop, sources = feeder.droop.units, self._sources
        flow = self._plant.power_flow.solve(net_demand(feeder, step, command), online[:, droop])
        applied = Command(command.pickup, command.p_kw.copy(), command.q_kvar.copy())
        applied.p_kw[0, droop] = self._shares[0] * flow.droop_kw[0]
        applied.q_kvar[0, droop] = flow.droop_kvar[0]
        levels = source_levels(sources, *state[:3], online, feeder.rules.steps - step)[0][0]
        levels[HIGH, feeder.units.renewables] = available_kw[0]
        least_kw = state.turbine_kw[0] - sources.ramp_down_kw
        inside = _devices_inside(
            applied, flow.droop_kw[0], levels, least_kw, feeder.units.q_max_kvar,
            feeder.turbines.droop, sources.droop_slot,
        ) and _network_inside(flow, *self._network_limits)  # fmt: skip
        return Verdict(command, applied, flow, flow.converged) if inside else None


@njit(cache=True)
def _devices_inside(
    applied: Command,
    droop_kw: float,
    levels: Array,
    least_kw: Array,
    q_max_kvar: Array,
    droop: Mask,
    droop_slot: int,
) -> bool:
    """The levels give way to a stranded turbine, so `least_kw` holds the ramp down as well."""
    inside = levels[LOW, droop_slot] <= droop_kw <= levels[HIGH, droop_slot]
    for pickup in applied.pickup[0]:
        inside &= 0 <= pickup <= 1
    for unit, p_kw in enumerate(applied.p_kw[0]):
        inside &= abs(applied.q_kvar[0, unit]) <= q_max_kvar[unit]
        if unit < len(droop):
            inside &= p_kw >= least_kw[unit] - ROUNDING_KW
        if unit >= len(droop) or not droop[unit]:
            inside &= levels[LOW, unit] - ROUNDING_KW <= p_kw <= levels[HIGH, unit] + ROUNDING_KW
    return bool(inside)


@njit(cache=True)
def _network_inside(flow: Flow, v_min_pu: float, v_max_pu: float, limit_kva: Array) -> bool:
    """A blackout fails too, since its voltages are zero."""
    inside = True
    for bus, v in enumerate(flow.squared_voltage[0]):
        inside &= v_min_pu**2 <= v <= v_max_pu**2
        inside &= flow.p_kw[0, bus] ** 2 + flow.q_kvar[0, bus] ** 2 <= v * limit_kva[bus] ** 2
    return inside
