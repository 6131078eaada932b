"""A quick way for one command to pass the check: the exact flow, then one comparison.

On a single scenario, `Plant.respond` spends most of its time on numpy's overhead. The screen
accepts only what is inside every limit, with no use of the plant's tolerances. It refuses
nothing: what it does not accept goes to `check`.
"""

import numpy as np

from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, net_demand
from envs.simulation.window import reserves_kw, sharing, store_window_kw
from solvers.safety.check import Verdict

ROUNDING = 1e-9


class Screen:
    """Gives `check`'s verdict on a command that is plainly safe, and otherwise None."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        feeder = plant.feeder
        self._group = sharing(feeder, np.ones((1, len(feeder.units)), bool))
        self._shares = self._group.share[0, feeder.droop.units]
        q_max, ones = feeder.units.q_max_kvar[None], np.ones((1, len(feeder.loads)))
        self._fixed_ranges = (0 * ones, ones), (-q_max, q_max)

    def __call__(self, observation: Observation, command: Command) -> Verdict | None:
        """Screen the command for one scenario."""
        plant, (step, state, available_kw, _, online, *_) = self._plant, observation
        if not online.all():
            return None
        feeder, droop, rules = plant.feeder, plant.feeder.droop.units, plant.feeder.rules
        flow = plant.power_flow.solve(net_demand(feeder, step, command), online[:, droop])
        applied = Command(command.pickup, command.p_kw.copy(), command.q_kvar.copy())
        applied.p_kw[0, droop] = self._shares * flow.droop_kw[0]
        applied.q_kvar[0, droop] = flow.droop_kvar[0]
        reserve_kw = reserves_kw(feeder, state)
        ranges = (
            self._fixed_ranges[0],
            store_window_kw(feeder, state, reserve_kw, self._group, rules.steps - step),
            feeder.renewables.range_kw(available_kw),
            self._fixed_ranges[1],
        )
        low, high = (np.concatenate(ends, axis=1) for ends in zip(*ranges, strict=True))
        values = np.concatenate(applied, axis=1)
        # A NaN fails, and so does a blackout, whose voltages are zero.
        inside = np.maximum(low - values, values - high).max() <= ROUNDING
        if inside and plant.margins.network_excess(flow).max() <= 0:
            return Verdict(command, applied, flow, flow.converged)
        return None
