"""How much of its stored energy a short plan may spend."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import State

LEVELS = np.linspace(0, 1, 257)[1:, None]  # parts of the demand


def window_ration(
    feeder: Feeder, state: State, expected_kw: Array, window: int, levels: Array | None = None
) -> float:
    """Return the window's part of what fuel and charge must supply until the horizon ends.

    They are taken to serve the same part of the demand at every step, where the renewables fall
    short of it, and that part is the highest that they last for. Sets idle as little as they
    can: they run at their ratings, but one runs at every step if only sets can form the grid.

    Args:
        state: Of one scenario.
        expected_kw: The renewables' output, (steps left, renewables).
        levels: The demand, (steps left, loads), if it is not the feeder's own.
    """
    mt, ess, steps_left = feeder.turbines, feeder.storage, len(expected_kw)
    fuel_kwh, idle_kw, least_kw = state.fuel / mt.fuel_per_kwh, 0.0, 0.0
    if not ess.droop.any() and mt.switched[mt.droop].all():
        idle_kw, least_kw = mt.idle_kw[mt.droop].min(), mt.p_min_kw[mt.droop].min()
    stored_kwh = (fuel_kwh / (1 + np.maximum(mt.idle_kw - idle_kw, 0) / mt.p_max_kw)).sum()
    stored_kwh += (state.energy_kwh - ess.energy_min_kwh) @ ess.discharge_efficiency
    loads = feeder.loads
    demand_kw = (loads.demand(slice(-steps_left, None), levels)[0] * loads.consumes).sum(axis=1)
    need_kw = np.maximum(LEVELS * demand_kw - expected_kw.sum(axis=1), least_kw) + idle_kw
    need_kwh = need_kw * feeder.rules.step_hours
    level = min(np.searchsorted(need_kwh.sum(axis=1), stored_kwh), len(LEVELS) - 1)
    total_kwh = need_kwh[level].sum()
    return float(need_kwh[level, :window].sum() / total_kwh) if total_kwh > 0 else 1.0
