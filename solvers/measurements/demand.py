"""The demand that a site measures and forecasts, in kW by load, as levels."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.scenarios.demand import levels_from
from solvers.conditions import NEAR, Conditions, usual
from solvers.measurements.values import METER_ERROR, all_between, numbers, series, shown, some_of

DEVIATIONS = 4  # of the error in training: a total this far from its forecast gives a warning


class DemandReader:
    """A load with no forecast follows the profile, and one with no reading meets its forecast."""

    def __init__(self, feeder: Feeder, trained: Conditions) -> None:
        self._feeder, self._trained = feeder, trained
        loads = feeder.loads
        self._places = {name: load for load, name in enumerate(loads.names)}
        peak_kw = loads.peak[0]
        self._per_kw = np.divide(1, peak_kw, out=np.zeros(len(loads)), where=peak_kw != 0)
        self._consumed_kw = peak_kw * loads.consumes
        self._plain = np.zeros(1), np.full(1, np.finfo(float).max)
        self._placed: dict[int, Array] = {}

    def __call__(
        self, step: int, demand_kw: Any, forecast_kw: Any, start_hour: Any, unusual: list[str]
    ) -> tuple[Array | None, Array | None]:
        """Return the observation's `demand` and `demand_forecast`, and add to the warnings."""
        trained, own = self._trained, self._feeder.loads.levels
        profile = self._profile(start_hour, unusual)
        if profile is None:
            profile = own
            if not isinstance(forecast_kw, Mapping) or len(forecast_kw) < len(self._places):
                unusual.append(
                    "start_hour: not given, so the load profile is taken from its first row. This "
                    "policy was trained for any hour: give the hour, or every load's forecast."
                )
        if demand_kw is None and trained.demand_error:
            unusual.append("demand_kw: not given, so `safe` holds only if the forecast comes true.")
        if demand_kw is None and forecast_kw is None:
            return (None, None) if profile is own else (profile[None, step], profile[None, step:])

        forecast = profile[step:].copy()
        if forecast_kw is not None:
            loads, rows = some_of("demand_forecast_kw", forecast_kw, self._places)
            given = series("demand_forecast_kw", forecast_kw, rows, len(forecast))
            self._fill(forecast.T, loads, given, "demand_forecast_kw[{!r}][{}]")
        now = forecast[0].copy()
        if demand_kw is not None:
            loads, given = some_of("demand_kw", demand_kw, self._places)
            self._fill(now[:, None], loads, given, "demand_kw[{!r}]")
        self._warn_of_totals(now @ self._consumed_kw, forecast @ self._consumed_kw, unusual)
        return now[None], forecast[None]

    def _profile(self, hour: Any, unusual: list[str]) -> Array | None:
        """Return the feeder's levels from the black start; None if that takes the hour to know."""
        feeder, trained = self._feeder, self._trained
        if hour is None:
            hour = trained.start_hour
        elif isinstance(hour, bool) or not isinstance(hour, Integral) or not 0 <= int(hour) < 24:
            raise InputError(f"start_hour={shown(hour)}: give a whole hour from 0 to 23.")
        elif trained.other_hour(feeder, int(hour)):
            unusual.append(
                f"start_hour: this policy was trained for starts at hour {trained.start_hour} only."
            )
        if trained.profile_hour in ("start", hour):
            return feeder.loads.levels
        if hour in ("any", None):
            return None
        if hour not in self._placed:
            self._placed[hour] = levels_from(feeder, np.array([hour - trained.profile_hour]))[0]
        return self._placed[hour]

    def _fill(self, levels: Array, loads: list[int], given: list[Any], label: str) -> None:
        """Put figures in kW into these rows of `levels`, whose shape is (loads, steps)."""
        steps, per_kw = levels.shape[1], self._per_kw[loads, None]
        values = numbers(given).reshape(len(loads), steps) * per_kw
        if not all_between(values, *self._plain):
            for row, ahead in np.argwhere(~(np.isfinite(values) & (values >= -METER_ERROR))):
                name, figure = self._feeder.loads.names[loads[row]], given[row * steps + ahead]
                wanted = "0 or less: it generates" if per_kw[row] < 0 else "0 or more"
                raise InputError(
                    f"{label.format(name, ahead)} is {shown(figure)}. Give a demand of {wanted}."
                )
        # A purely reactive load has no kW to measure.
        levels[loads] = np.where(per_kw == 0, levels[loads], np.maximum(values, 0))

    def _warn_of_totals(self, now_kw: Array, forecast_kw: Array, unusual: list[str]) -> None:
        trained, error = self._trained.demand_kw, self._trained.demand_error
        if trained:
            low, high = usual(trained)
            far = f"is far outside this policy's training range, {trained[0]:g} to {trained[1]:g}."
            if not low <= forecast_kw.min() <= forecast_kw.max() <= high:
                unusual.append(f"demand_forecast_kw: the total {far}")
            elif not low <= now_kw <= high:
                unusual.append(f"demand_kw: the total {far}")
        if error is not None and (
            abs(now_kw - forecast_kw[0]) > max(DEVIATIONS * error, NEAR) * forecast_kw[0]
        ):
            unusual.append(
                "demand_kw: the total is far from its forecast, for a policy that was trained "
                f"with a demand error of {error:g}."
            )
