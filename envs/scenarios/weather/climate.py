"""Fits what the renewables give beyond their forecast, for outages of unknown length."""

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.outage import Climate

LATER_DAYS = 4  # after the first, whose output is regressed on the first day's forecast
DIGITS = 4


def steps_of_day(start_hours: Indices, steps: Indices, per_day: int) -> Indices:
    """Return the steps since midnight, (episodes, steps), at these steps of each episode."""
    return (start_hours[:, None] * per_day // 24 + steps) % per_day


def fit_climate(forecast: Array, actual: Array, start_hours: Indices, per_day: int) -> Climate:
    """Fit episodes of over a day, with the shape (episodes, steps, renewables), per unit."""
    time = steps_of_day(start_hours, np.arange(actual.shape[1]), per_day)
    typical, usual = (
        np.array([each[time == step].mean(axis=0) for step in range(per_day)])
        for each in (actual, forecast)
    )
    first = (forecast - usual[time])[:, :per_day].mean(axis=1)
    later = (actual - typical[time])[:, per_day : (1 + LATER_DAYS) * per_day].mean(axis=1)
    slope = (first * later).mean(axis=0) / ((first**2).mean(axis=0) + 1e-6)
    level, forecast_level = typical.mean(axis=0) + 1e-12, usual.mean(axis=0) + 1e-12
    memory = slope.clip(0, level / forecast_level)
    base = typical * (1 - memory * forecast_level / level).clip(0)
    figures = {"typical": typical, "base": base, "memory": memory}
    return Climate(**{name: each.round(DIGITS).tolist() for name, each in figures.items()})
