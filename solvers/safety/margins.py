"""The limits on one scenario's power flow, as rows: their excess, and its slope by the command."""

import numpy as np

from envs.arrays import Array, Indices, take
from envs.flow.power_flow import Flow, Seeds
from envs.grid.feeder import Feeder
from envs.simulation.plant import RATING_TOLERANCE, Plant
from envs.simulation.protection import droop_capacity_kw
from envs.simulation.signals import Command, Observation, command_gradient
from solvers.safety.check import sustainable_kw

MARGIN = 2e-3  # aim this far inside a limit, as a part of it, to leave room for curvature
BALANCE_ROWS = slice(2)  # the floor and the ceiling of the droop units' joint output
NEW_ROWS = 8  # broken limits that join the QP in one round


class Margins:
    """One row per side of each limit. Its excess is a part of the limit, and negative inside.

    A row refers to one entry of the flow's results, laid end to end in the order of `Seeds`.
    """

    def __init__(self, plant: Plant, observation: Observation) -> None:
        self._plant, self._step = plant, observation.step
        feeder, rules = plant.feeder, plant.feeder.rules
        self._online = observation.online[:, feeder.droop.units]
        buses = len(feeder.network.buses)
        self._splits = np.cumsum([buses, buses, 1])
        v, current, droop_kw, droop_kvar = np.split(
            np.arange(self._splits[-1] + self._online.size), self._splits
        )
        rated = np.isfinite(feeder.network.current_limit_kva)
        limit_kva = feeder.network.current_limit_kva[rated]
        q_max = feeder.turbines.q_max_kvar[feeder.droop.units]
        low_kw, high_kw, ramp_kw = _droop_window_kw(feeder, observation)
        v_min, v_max = rules.v_min_pu**2, rules.v_max_pu**2
        # The results, the limit, the size of an excess of 1 (negative for a floor), the margin.
        table = [
            (droop_kw, low_kw, -ramp_kw, 0.0),
            (droop_kw, high_kw, ramp_kw, 0.0),
            (droop_kvar, -q_max, -q_max, MARGIN),
            (droop_kvar, q_max, q_max, MARGIN),
            (v, v_min, v_min - 1, MARGIN),
            (v, v_max, v_max - 1, MARGIN),
            (current[rated], limit_kva, limit_kva, MARGIN),
        ]
        self._result = np.concatenate([row[0] for row in table])
        self._limit, self._size, self.margin = (
            np.concatenate([np.full(len(row[0]), row[column]) for row in table])
            for column in (1, 2, 3)
        )
        self.droop_rows = np.arange(2 + 2 * len(q_max))  # nearly every change moves these
        self.is_current = np.isin(self._result, current)

    def excess(self, flow: Flow) -> Array:
        """Return every row's excess in a converged flow."""
        results = np.concatenate(
            [flow.squared_voltage[0], _current_kva(flow), flow.droop_kw, flow.droop_kvar[0]]
        )
        return np.asarray((results[self._result] - self._limit) / self._size)

    def slopes(self, flow: Flow, rows: Indices) -> Command:
        """Return the gradient of each of `rows` by the command, from one batch of adjoints."""
        by_result = np.zeros((len(rows), self._splits[-1] + self._online.size))
        by_result[np.arange(len(rows)), self._result[rows]] = 1 / self._size[rows]
        v, current, droop_kw, droop_kvar = map(np.array, np.split(by_result, self._splits, axis=1))
        current /= 2 * np.maximum(_current_kva(flow), 1e-6)
        copies = np.zeros(len(rows), np.int64)
        by_demand = self._plant.power_flow.adjoint(
            take(flow, copies), self._online[copies], Seeds(v, current, droop_kw[:, 0], droop_kvar)
        )
        return command_gradient(self._plant.feeder, self._step, by_demand)


def with_broken_rows(rows: Indices, excess: Array) -> Indices:
    """Append a few broken rows: the worst, and others evenly down the ranking.

    The very worst are neighbours on one lateral, and mending one of them mends them all.
    """
    broken = np.setdiff1d(np.flatnonzero(excess > 0), rows, assume_unique=True)
    ranked = broken[np.argsort(-excess[broken])]
    return np.concatenate([rows, ranked[:: len(ranked) // NEW_ROWS + 1]])


def _current_kva(flow: Flow) -> Array:
    """Return the magnitude, whose tangent touches a line's limit where the square's falls short."""
    return np.asarray(np.sqrt(flow.squared_current[0]))


def _droop_window_kw(feeder: Feeder, observation: Observation) -> tuple[float, float, float]:
    """Return the range to aim at for the droop units' joint output, and their joint ramp.

    It keeps their ramps, fuel and ratings and the frequency. Where those conflict it is one
    point: as far down as the ramp allows, or further if protection would act.
    """
    mt, droop = feeder.turbines, feeder.droop
    running = observation.online[0, droop.units]
    units, shares = droop.units[running], droop.shares(observation.online)[0, running]
    last_kw = observation.state.turbine_kw[0]
    low = max(((last_kw - mt.ramp_down_kw)[units] / shares).max(), 0.0)
    highest_kw = np.minimum(last_kw + mt.ramp_up_kw, sustainable_kw(feeder, observation)[0])
    in_band = (feeder.rules.no_load_hz - feeder.rules.f_min_hz) * droop.kw_per_hz[running].sum()
    high = min((highest_kw[units] / shares).min(), in_band)
    high = min(max(high, low), droop_capacity_kw(feeder, observation)[0])

    ramp = (np.minimum(mt.ramp_up_kw, mt.ramp_down_kw)[units] / shares).min()
    # With no room, aim just below the window: the ramp has a tolerance, and the fuel has none.
    margin = min(max((high - low) / 2, RATING_TOLERANCE / 4 * ramp), MARGIN * ramp)
    high = max(high - margin, 0.0)
    return min(low + margin, high), high, ramp
