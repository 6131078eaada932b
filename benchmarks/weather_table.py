"""A made-up year of forecast and actual solar and wind output, for the generated microgrids."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, ndtr

from envs.arrays import Array

YEAR_HOURS = 52 * 7 * 24
CUT_IN_M_S, RATED_M_S = 3.0, 12.0


def write_weather(path: Path, step_hours: float, rng: np.random.Generator) -> None:
    """Write the sites `pv` and `wind`, per unit of rating, in the format of `scenario.file`."""
    hours = np.arange(0, YEAR_HOURS, step_hours)
    sun = _clear_sky(hours + step_hours / 2, latitude=np.radians(rng.uniform(10, 45)))
    clearness = _forecast_and_actual(hours, rng.uniform(0.3, 0.55), rng)
    pv = sun * (0.15 + 0.85 * expit(rng.uniform(0.3, 1.3) + 1.7 * clearness))
    windiness = _forecast_and_actual(hours, rng.uniform(0.25, 0.45), rng)
    speed = rng.uniform(8, 10) * np.sqrt(-np.log(ndtr(-windiness)))  # Rayleigh's distribution
    wind = ((speed - CUT_IN_M_S) / (RATED_M_S - CUT_IN_M_S)).clip(0, 1) ** 2
    np.savetxt(
        path,
        np.column_stack([hours, *pv, *wind]),
        fmt=["%g", *["%.3f"] * 4],
        delimiter=",",
        header="hour,pv_forecast,pv_actual,wind_forecast,wind_actual",
        comments="",
    )


def _clear_sky(hours: Array, latitude: float) -> Array:
    """Return a panel's output under a clear sky, from the sun's height."""
    declination = np.radians(-23.4) * np.cos(2 * np.pi * hours / YEAR_HOURS)
    height = np.sin(latitude) * np.sin(declination)
    height -= np.cos(latitude) * np.cos(declination) * np.cos(2 * np.pi * hours / 24)
    return np.asarray(0.9 * np.maximum(height, 0) ** 0.9)


def _forecast_and_actual(hours: Array, error: float, rng: np.random.Generator) -> Array:
    """Return weather that changes over a day, and the same with an error that lasts for hours."""
    forecast = np.sqrt(1 - error**2) * _lasting_noise(hours, 24, rng)
    return np.stack([forecast, forecast + error * _lasting_noise(hours, rng.uniform(4, 8), rng)])


def _lasting_noise(hours: Array, memory_hours: float, rng: np.random.Generator) -> Array:
    """Return a first-order autoregression with unit variance."""
    kept = np.exp(-(hours[1] - hours[0]) / memory_hours)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(hours))))
