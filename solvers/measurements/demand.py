"""The demand that a site measures and forecasts, in kW by load, as levels."""

from typing import Any

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.scenarios.demand import levels_from
from solvers.conditions import NEAR, Conditions, usual
from solvers.measurements.forecast import forecast_steps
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

    def __call__(
        self, step: int, hour: int | None, demand_kw: Any, forecast_kw: Any, unusual: list[str]
    ) -> tuple[Array | None, Array | None]:
        """Return the observation's `demand` and `demand_forecast`, and add to the warnings.

        Args:
            hour: Of the day, at the black start; None if it is unknown.
        """
        feeder, trained, key = self._feeder, self._trained, "demand_forecast_kw"
        rows = series(key, forecast_kw, self._places, "load", feeder.steps_ahead(step))
        lengths = {len(row) for row in rows.values()}
        steps, shift = forecast_steps(feeder, step, max(lengths, default=0)), 0
        if trained.profile_hour != "start":
            if hour is not None:
                shift = hour - trained.profile_hour
            elif len(rows) < len(self._places) or lengths != {steps}:
                unusual.append(
                    "start_hour: not given, so the load profile is taken from its first row. This "
                    "policy was trained for any hour: give the hour, or every load's forecast."
                )
        if demand_kw is None and trained.demand_error:
            unusual.append("demand_kw: not given, so `safe` holds only if the forecast comes true.")
        told = demand_kw is not None or forecast_kw is not None
        if not (told or shift or feeder.open_ended):
            return None, None

        forecast = self._profile(shift, range(step, step + steps))
        for length in sorted(lengths - {0}):
            loads = [load for load, row in rows.items() if len(row) == length]
            given = [figure for load in loads for figure in rows[load]]
            self._fill(forecast.T[:, :length], loads, given, key + "[{!r}][{}]")
        now = forecast[0].copy()
        if demand_kw is not None:
            loads, given = some_of("demand_kw", demand_kw, self._places)
            self._fill(now[:, None], loads, given, "demand_kw[{!r}]")
        if told:
            self._warn_of_totals(now @ self._consumed_kw, forecast @ self._consumed_kw, unusual)
        return now[None], forecast[None]

    def _profile(self, shift: int, steps: range) -> Array:
        """Return the feeder's levels, for a black start `shift` hours after the first row."""
        if shift:
            return np.array(levels_from(self._feeder, np.array([shift]), steps)[0], order="C")
        levels = self._feeder.loads.profile_levels
        return levels[np.array(steps) % len(levels)]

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
