"""How much of its stored energy a short plan may spend."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import State

LEVELS = np.linspace(0, 1, 257)[1:, None]  # parts of the demand


def window_ration(feeder: Feeder, state: State, expected_kw: Array, window: int) -> float:
    """Return the window's part of what fuel and charge must supply until the horizon ends.

    They are taken to serve the same part of the demand at every step, where the renewables fall
    short of it, and that part is the highest that they last for.

    Args:
        state: Of one scenario.
        expected_kw: The renewables' output, (steps left, renewables).
    """
    mt, ess, steps_left = feeder.turbines, feeder.storage, len(expected_kw)
    stored_kwh = (state.fuel / mt.fuel_per_kwh).sum()
    stored_kwh += (state.energy_kwh - ess.energy_min_kwh) @ ess.discharge_efficiency
    demand_kw = feeder.loads.consumed_kw[-steps_left:].sum(axis=1)
    need_kwh = np.maximum(LEVELS * demand_kw - expected_kw.sum(axis=1), 0) * feeder.rules.step_hours
    level = min(np.searchsorted(need_kwh.sum(axis=1), stored_kwh), len(LEVELS) - 1)
    total_kwh = need_kwh[level].sum()
    return float(need_kwh[level, :window].sum() / total_kwh) if total_kwh > 0 else 1.0
