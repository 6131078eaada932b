"""The renewables' forecast, from as much of one as a site has."""

from typing import Any

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.scenarios.weather.climate import steps_of_day
from solvers.conditions import FAR
from solvers.measurements.values import METER_ERROR, all_between, numbers, series, shown

FAINT = 0.02  # of a rating: an output this small, as at dawn, says little about the day
LEAST_CLEARNESS = 0.5  # a unit that has given less of its typical output may be damaged


def forecast_steps(feeder: Feeder, step: int, given: int) -> int:
    """Return the steps to fill: to the last one, or the whole days that hold `given` steps."""
    if not feeder.open_ended:
        return feeder.steps_ahead(step)
    return -(-max(given, 1) // feeder.forecast_steps) * feeder.forecast_steps


def typical_kw(feeder: Feeder, hour: int | None, step: int, steps: int) -> Array:
    """Return the climate's mean output in some steps from `step` on, (steps, renewables).

    Args:
        hour: Of the day, at the black start. If it is unknown, every step is the day's worst.
    """
    assert feeder.outage.climate is not None
    typical = np.array(feeder.outage.climate.typical) * feeder.renewables.p_max_kw
    if hour is None:
        return np.tile(typical.min(axis=0), (steps, 1))
    return np.asarray(typical[_times(feeder, hour, step, steps)])


def _times(feeder: Feeder, hour: int, step: int, steps: int) -> Indices:
    return steps_of_day(np.array([hour]), step + np.arange(steps), feeder.forecast_steps)[0]


class ForecastReader:
    """Checks a forecast of any length, and completes it to what the policy saw in training."""

    def __init__(self, feeder: Feeder, least_kw: Array) -> None:
        """Take each renewable unit's lowest output in training."""
        self._feeder, self._least_kw = feeder, least_kw
        self._places = {name: unit for unit, name in enumerate(feeder.renewables.names)}
        self._plain = np.zeros(len(least_kw)), feeder.renewables.p_max_kw

    def __call__(
        self, step: int, hour: int | None, forecast_kw: Any, available_kw: Array,
        clearness: Array | float, unusual: list[str],
    ) -> Array:  # fmt: skip
        """Return the observation's forecast as (steps, renewables), and add to the warnings.

        Args:
            hour: As for `typical_kw`.
            clearness: The part of its typical output that each unit has lately given.
        """
        feeder, names = self._feeder, self._feeder.renewables.names
        rows = series("forecast_kw", forecast_kw, self._places, "device", feeder.steps_ahead(step))
        lengths = [len(rows.get(unit, ())) for unit in range(len(names))]
        steps = forecast_steps(feeder, step, max(lengths, default=0))
        given: list[Any] = []
        for unit, length in enumerate(lengths):
            given += [*rows.get(unit, ()), *[0.0] * (steps - length)]
        forecast = self._checked(given, steps, unusual)
        if feeder.open_ended:
            if hour is None and len(names):
                unusual.append(
                    "start_hour: not given, so beyond their forecast the renewables count as at "
                    "the worst time of day. Give the hour of the black start."
                )
            self._add_typical(forecast, lengths, step, hour, available_kw, clearness)
            return np.vstack([forecast, self._later_day(forecast, step, hour, clearness)])
        for unit, length in enumerate(lengths):
            if length < steps:
                rest = self._add_rest(forecast[:, unit], length, self._least_kw[unit])
                unusual.append(f"forecast_kw[{names[unit]!r}] ends before the last step, so {rest}")
        return forecast

    def _checked(self, given: list[Any], steps: int, unusual: list[str]) -> Array:
        """Return the units' figures, given one unit after the other, within their ratings."""
        res = self._feeder.renewables
        forecast = np.ascontiguousarray(numbers(given).reshape(len(res), steps).T)
        if all_between(forecast, *self._plain):
            return forecast
        possible = np.isfinite(forecast) & (forecast >= -METER_ERROR * res.p_max_kw)
        for ahead, unit in np.argwhere(~possible):
            raise InputError(
                f"forecast_kw[{res.names[unit]!r}][{ahead}] is "
                f"{shown(given[unit * steps + ahead])}. Give a number of 0 or more."
            )
        unusual += [
            f"forecast_kw[{res.names[unit]!r}] is far above the unit's {res.p_max_kw[unit]:g} kW."
            for unit in np.flatnonzero(forecast.max(axis=0) > (1 + FAR) * res.p_max_kw)
        ]
        return np.clip(forecast, 0, res.p_max_kw)

    def _add_rest(self, forecast_kw: Array, length: int, least_kw: float) -> str:
        """Complete one unit's forecast for a known end, which has no climate, and say how."""
        day = self._feeder.rules.steps_per_day
        if day is None or length < day:
            forecast_kw[length:] = least_kw
            return f"the rest counts as {least_kw:g} kW, the least that the unit gave in training."
        forecast_kw[length:] = np.resize(
            forecast_kw[length - day : length], len(forecast_kw) - length
        )
        return "its last day repeats."

    def _add_typical(
        self, forecast: Array, lengths: list[int], step: int, hour: int | None,
        available_kw: Array, clearness: Array | float,
    ) -> None:  # fmt: skip
        """Complete the forecast with the typical output, scaled down if the signs are worse.

        The signs are the output now and the forecast that was given. Better ones do not scale it
        up, since energy that is counted on and fails to come is taken from the critical loads.
        """
        typical = typical_kw(self._feeder, hour, step, len(forecast))
        given = np.arange(len(forecast))[:, None] < np.array(lengths)
        faint_kw = FAINT * self._feeder.renewables.p_max_kw
        seen_kw = available_kw + forecast[1:].sum(axis=0) + faint_kw
        usual_kw = typical[0] + (typical * given)[1:].sum(axis=0) + faint_kw
        part = np.minimum(seen_kw / usual_kw, np.minimum(clearness, 1))
        np.copyto(forecast, part * typical, where=~given)

    def _later_day(
        self, forecast: Array, step: int, hour: int | None, clearness: Array | float
    ) -> Array:
        """Return the day that stands for all days after the forecast's last."""
        feeder, day = self._feeder, self._feeder.forecast_steps
        climate, rating_kw = feeder.outage.climate, feeder.renewables.p_max_kw
        assert climate is not None
        last_day = forecast[-day:] / rating_kw
        if hour is None:
            later = climate.later(last_day[:, None], np.arange(day)).min(axis=1)
        else:
            later = climate.later(last_day, _times(feeder, hour, step, day))
        return np.asarray(later * rating_kw * np.minimum(clearness / LEAST_CLEARNESS, 1))
