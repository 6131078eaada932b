"""The limits on one scenario's power flow, as rows: their excess, and its slope by the command."""

import numpy as np

from envs.arrays import Array, Indices, Mask, concatenate, take
from envs.flow.power_flow import Flow
from envs.simulation.margins import RATING_TOLERANCE
from envs.simulation.plant import Plant
from envs.simulation.protection import droop_range_kw
from envs.simulation.signals import Command, Observation, command_gradient
from envs.simulation.window import sharing, store_window_kw
from solvers.safety.reserves import spendable_kw

MARGIN = 2e-3  # aim this far inside a limit, as a part of it, to leave room for curvature
BALANCE_ROWS = slice(2)  # the floor and the ceiling of the droop units' joint output
ADJOINT_BATCH = 128  # rows; each takes a copy of the power flow
MISMATCH_SIZE = 0.1  # of the droop units' rating: the mismatch that counts as an excess of 1


class FilterRows:
    """The droop units' window, then the rows of the plant's table that the network sets.

    A row's excess is a part of its limit, and negative inside. With dispatched set-points the
    window asks for a mismatch of zero. Its excess is then zero at every point, because the point's
    set-points already include their shares of the mismatch (see `with_mismatch`).
    """

    def __init__(self, plant: Plant, observation: Observation, running: Mask) -> None:
        feeder, droop = plant.feeder, plant.feeder.droop
        self._plant, self._observation = plant, observation
        self._forming = running[:, droop.units]
        if droop.dispatched:
            low_kw, high_kw = 0.0, 0.0
            ramp_kw = MISMATCH_SIZE * feeder.units.p_max_kw[droop.units].sum()
        else:
            low_kw, high_kw, ramp_kw = _droop_window_kw(plant, observation, running)
        self._window_kw, self._size_kw = np.array([low_kw, high_kw]), np.array([-ramp_kw, ramp_kw])
        families = np.concatenate([["window"] * 2, plant.margins.families])
        self.margin = MARGIN * (families != "window")
        # Nearly every change moves the droop units' P and Q, so these rows are in every QP.
        self.droop_rows = np.flatnonzero(np.isin(families, ("window", "droop_q")))
        self.is_current = families == "current"

    def excess(self, flow: Flow) -> Array:
        """Return every row's excess in a converged flow."""
        shared_kw = flow.droop_kw * (not self._plant.feeder.droop.dispatched)
        window = (shared_kw - self._window_kw) / self._size_kw
        return np.concatenate([window, self._plant.margins.network_excess(flow)[0]])

    def slopes(self, flow: Flow, rows: Indices) -> Command:
        """Return the gradient of each of `rows` by the command."""
        batches = np.split(rows, range(ADJOINT_BATCH, len(rows), ADJOINT_BATCH))
        return concatenate([self._slopes(flow, batch) for batch in batches])

    def _slopes(self, flow: Flow, rows: Indices) -> Command:
        plant, window = self._plant, rows < BALANCE_ROWS.stop
        seeds = plant.margins.seeds(rows - BALANCE_ROWS.stop * ~window)
        for field in seeds:
            field[window] = 0
        seeds.droop_kw[window] = 1 / self._size_kw[rows[window]]
        copies = np.zeros(len(rows), np.int64)
        by_demand = plant.power_flow.adjoint(take(flow, copies), self._forming[copies], seeds)
        seen = self._observation
        return command_gradient(plant.feeder, seen.step, by_demand, seen.demand)


def with_broken_rows(rows: Indices, excess: Array, most: int) -> Indices:
    """Append at most `most` broken rows: the worst, and others evenly spaced down the ranking.

    The worst few are often neighbours on one lateral, where meeting one limit meets the others.
    """
    broken = np.setdiff1d(np.flatnonzero(excess > 0), rows, assume_unique=True)
    ranked = broken[np.argsort(-excess[broken])]
    return np.concatenate([rows, ranked[:: len(ranked) // most + 1]])


def _droop_window_kw(
    plant: Plant, observation: Observation, running: Mask
) -> tuple[float, float, float]:
    """Return the range to aim at for the droop units' joint output, and their joint ramp.

    It keeps their ramps, fuel and ratings and the frequency. Where those conflict it is one
    point: as far down as the ramp allows, or further if protection would act.
    """
    feeder, mt, state = plant.feeder, plant.feeder.turbines, observation.state
    group, steps_left = sharing(feeder, running), feeder.steps_ahead(observation.step)
    ends = store_window_kw(feeder, state, spendable_kw(plant, observation), group, steps_left)
    low, high = (float(end[0, feeder.droop.units].sum()) for end in ends)
    high = min(max(high, low), droop_range_kw(feeder, observation, running, ends[0])[1][0])

    # A battery has no ramp, and a set's minimum may have the finer tolerance.
    finest_kw = np.minimum(mt.slower_ramp_kw, np.where(mt.p_min_kw > 0, mt.p_min_kw, np.inf))
    joint_kw = np.append(finest_kw, feeder.storage.discharge_max_kw) * group.per_tied
    ramp = joint_kw[group.is_tied].min()
    # With no room, aim just below the window: the ramp has a tolerance, and the fuel has none.
    margin = min(max((high - low) / 2, RATING_TOLERANCE / 4 * ramp), MARGIN * ramp)
    high = max(high - margin, 0.0)
    return min(low + margin, high), high, ramp
