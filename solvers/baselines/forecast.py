"""The renewable output that the stronger baselines plan for."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation

PERSISTENCE = 0.6  # the part of the forecast's present error that is expected to last
RESERVE = 0.25  # the part of the next step's forecast that a plan does not count on
RESERVE_FADE = 0.8  # per further step, since there is more time to lower the load
FULL_RESERVE_ERROR = 0.03  # the present error from which all the reserve is held


def hedged_forecast_kw(feeder: Feeder, observation: Observation) -> Array:
    """Correct the forecast by its present error, and hold a reserve: (scenarios, steps, units).

    Shedding in a lull costs far more than serving a little less, so it pays to expect less.
    A forecast that is exact now stays as it is. The first step is the output on offer.
    """
    now_kw, forecast_kw = observation.available_kw[:, None], observation.forecast_kw
    total_kw = forecast_kw[:, :1].sum(axis=2, keepdims=True)
    error = (now_kw - forecast_kw[:, :1]) / np.where(total_kw > 0, total_kw, np.inf)
    bias = 1 + PERSISTENCE * np.minimum(error.sum(axis=2, keepdims=True), 1)
    doubt = np.minimum(np.abs(error).sum(axis=2, keepdims=True) / FULL_RESERVE_ERROR, 1)
    reserve = doubt * RESERVE * RESERVE_FADE ** np.arange(forecast_kw.shape[1] - 1)[:, None]
    later_kw = np.minimum(forecast_kw[:, 1:] * bias * (1 - reserve), feeder.renewables.p_max_kw)
    return np.concatenate([now_kw, later_kw], axis=1)
