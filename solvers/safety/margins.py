"""The limits on one scenario's power flow, as rows: their excess, and its slope by the command."""

import numpy as np

from envs.arrays import Array, Indices, take
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation.margins import RATING_TOLERANCE
from envs.simulation.plant import Plant
from envs.simulation.protection import droop_range_kw
from envs.simulation.signals import Command, Observation, command_gradient
from envs.simulation.window import reserves_kw, sharing, store_window_kw

MARGIN = 2e-3  # aim this far inside a limit, as a part of it, to leave room for curvature
BALANCE_ROWS = slice(2)  # the floor and the ceiling of the droop units' joint output
NEW_ROWS = 8  # broken limits that join the QP in one round


class Margins:
    """The droop units' window, then the rows of the plant's table that the network sets.

    A row's excess is a part of its limit, and negative inside.
    """

    def __init__(self, plant: Plant, observation: Observation) -> None:
        self._plant, self._step = plant, observation.step
        self._online = observation.online[:, plant.feeder.droop.units]
        low_kw, high_kw, ramp_kw = _droop_window_kw(plant.feeder, observation)
        self._window_kw, self._size_kw = np.array([low_kw, high_kw]), np.array([-ramp_kw, ramp_kw])
        families = np.concatenate([["window"] * 2, plant.margins.families])
        self.margin = MARGIN * (families != "window")
        # Nearly every change moves these.
        self.droop_rows = np.flatnonzero(np.isin(families, ("window", "droop_q")))
        self.is_current = families == "current"

    def excess(self, flow: Flow) -> Array:
        """Return every row's excess in a converged flow."""
        window = (flow.droop_kw - self._window_kw) / self._size_kw
        return np.concatenate([window, self._plant.margins.network_excess(flow)[0]])

    def slopes(self, flow: Flow, rows: Indices) -> Command:
        """Return the gradient of each of `rows` by the command, from one batch of adjoints."""
        plant, window = self._plant, rows < BALANCE_ROWS.stop
        seeds = plant.margins.seeds(rows - BALANCE_ROWS.stop * ~window)
        for field in seeds:
            field[window] = 0
        seeds.droop_kw[window] = 1 / self._size_kw[rows[window]]
        copies = np.zeros(len(rows), np.int64)
        by_demand = plant.power_flow.adjoint(take(flow, copies), self._online[copies], seeds)
        return command_gradient(plant.feeder, self._step, by_demand)


def with_broken_rows(rows: Indices, excess: Array) -> Indices:
    """Append a few broken rows: the worst, and others evenly down the ranking.

    The very worst are neighbours on one lateral, and mending one of them mends them all.
    """
    broken = np.setdiff1d(np.flatnonzero(excess > 0), rows, assume_unique=True)
    ranked = broken[np.argsort(-excess[broken])]
    return np.concatenate([rows, ranked[:: len(ranked) // NEW_ROWS + 1]])


def _droop_window_kw(feeder: Feeder, observation: Observation) -> tuple[float, float, float]:
    """Return the range to aim at for the droop units' joint output, and their joint ramp.

    It keeps their ramps, fuel and ratings and the frequency. Where those conflict it is one
    point: as far down as the ramp allows, or further if protection would act.
    """
    mt, rules, state = feeder.turbines, feeder.rules, observation.state
    group, steps_left = sharing(feeder, observation.online), rules.steps - observation.step
    ends = store_window_kw(feeder, state, reserves_kw(feeder, state), group, steps_left)
    low, high = (float(end[0, feeder.droop.units].sum()) for end in ends)
    high = min(
        max(high, low), droop_range_kw(feeder, observation, observation.online, ends[0])[1][0]
    )

    per_tied, apart = group.per_tied[:, : len(mt)], group.apart[:, : len(mt)]
    ramp = (np.minimum(mt.ramp_up_kw, mt.ramp_down_kw) * per_tied + apart).min()
    # With no room, aim just below the window: the ramp has a tolerance, and the fuel has none.
    margin = min(max((high - low) / 2, RATING_TOLERANCE / 4 * ramp), MARGIN * ramp)
    high = max(high - margin, 0.0)
    return min(low + margin, high), high, ramp
