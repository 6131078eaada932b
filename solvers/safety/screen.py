"""A quick way for one command to pass the check: the exact flow, then one comparison.

On a single scenario, `check` spends most of its time on numpy's overhead. The screen accepts
only what is inside every limit, with no use of the plant's tolerances. It refuses
nothing: what it does not accept goes to `check`.
"""

import numpy as np

from envs.arrays import Array, Mask
from envs.autodiff.tape import taped
from envs.grid.feeder import Feeder
from envs.simulation.limits import turbine_switching
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, State, net_demand
from envs.simulation.window import sharing, store_window_kw
from solvers.safety.check import Verdict
from solvers.safety.reserves import spendable_kw

ROUNDING = 1e-9


class Screen:
    """Gives `check`'s verdict on a command that is plainly safe, and otherwise None."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant

    def __call__(self, observation: Observation, command: Command) -> Verdict | None:
        """Screen the command for one scenario."""
        plant, feeder, step = self._plant, self._plant.feeder, observation.step
        running, mt = observation.online, feeder.turbines
        if np.count_nonzero(running) < running.size:
            return None
        if mt.any_switched:
            running = running.copy()
            running[:, : len(mt)] = mt.told_to_run(command.p_kw[:, : len(mt)])
        demand = net_demand(feeder, step, command, observation.demand)
        flow = plant.power_flow.solve(demand, running.take(feeder.droop.units, 1))
        ahead = spendable_kw(plant, observation), np.array([[feeder.steps_ahead(step)]])
        p_kw, q_kvar, inside = _follow(
            feeder, *observation.state[:3], observation.available_kw, *ahead, running, *command,
            flow.droop_kw[:, None], flow.droop_kvar,
        )  # fmt: skip
        # A blackout fails here, because its voltages are zero.
        if inside[0, 0] and plant.margins.network_excess(flow).max() <= 0:
            return Verdict(command, Command(command.pickup, p_kw, q_kvar), flow, flow.converged)
        return None


@taped
def _follow(
    feeder: Feeder, fuel: Array, turbine_kw: Array, energy_kwh: Array, available_kw: Array,
    reserve_kw: Array, steps_left: Array, running: Mask, pickup: Array, told_kw: Array,
    told_kvar: Array, droop_kw: Array, droop_kvar: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Return the units' real P and Q, and whether every device is within its range. NaN is not."""
    droop, group = feeder.droop, sharing(feeder, running)
    state = State(fuel, turbine_kw, energy_kwh, pickup)
    p_kw, q_kvar = told_kw.copy(), told_kvar.copy()
    set_kw = droop.dispatched * told_kw[:, droop.units]
    p_kw[:, droop.units] = group.share[:, droop.units] * droop_kw + set_kw
    q_kvar[:, droop.units] = droop_kvar

    def within(values: Array, low: Array | float, high: Array | float) -> Mask:
        return (low - values < ROUNDING) & (values - high < ROUNDING)

    stores = slice(feeder.units.storage.stop)
    window = store_window_kw(feeder, state, reserve_kw, group, steps_left)
    can, must = turbine_switching(feeder, fuel, turbine_kw, np.ones(running.shape, bool))
    holds = [
        np.where(running[:, feeder.units.turbines], can, ~must),
        within(pickup, 0.0, 1.0),
        within(p_kw[:, stores], *window),
        within(p_kw[:, feeder.units.renewables], *feeder.renewables.range_kw(available_kw)),
        within(q_kvar, *feeder.units.range_kvar(running)),
    ]
    if droop.dispatched:
        stiffness = (running[:, droop.units] @ droop.kw_per_hz)[:, None]
        mismatch_kw = (feeder.rules.f_max_hz - droop.set_hz) * stiffness
        holds.append(within(droop_kw, -mismatch_kw, mismatch_kw))
        holds.append(within(told_kw[:, stores], *window))  # beyond it, it would have saturated
    return p_kw, q_kvar, np.concatenate(holds, axis=1).min(axis=1)[:, None]
