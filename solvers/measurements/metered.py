"""Readings as a site's meters give them: with gaps, and with loads that are off."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.readers.load_profile import MAX_MULTIPLIER
from envs.scenarios.weather.forecasts import ERROR_PERSISTENCE
from solvers.measurements.values import METER_ERROR, numbers, series, some_of

BEYOND_RATING = 2.0  # a tank or a renewable unit that reads more times its rating is misread
LEAST_PICKUP = 0.05  # below it, a load's reading says too little of its full demand
SILENT = 0.01  # of what a load is expected to draw: with less it counts as off
PRIOR = 0.1  # of the total demand: the weight of "no error" in the loads' common error
ERROR_RANGE = (0.25, 4.0)  # of a demand over its forecast, as far as it is carried to other steps


def read_meters(feeder: Feeder, given: Mapping[str, Any], notes: list[str]) -> dict[str, Array]:
    """Return the readings by key, with NaN and a warning for each that is missing or impossible."""
    mt, ess, res, loads = feeder.turbines, feeder.storage, feeder.renewables, feeder.loads
    # By key: the devices, their rating, and the most that they can read as a multiple of it.
    table = {
        "fuel": (mt.names, mt.fuel_max, BEYOND_RATING),
        "turbine_kw": (mt.names, mt.p_max_kw, 1 + METER_ERROR),
        "energy_kwh": (ess.names, ess.energy_max_kwh, 1 + METER_ERROR),
        "pickup": (loads.names, np.ones(len(loads)), 1 + METER_ERROR),
        "available_kw": (res.names, res.p_max_kw, BEYOND_RATING),
        "load_kw": (loads.names, loads.peak[0], MAX_MULTIPLIER),
    }
    readings = {}
    for key, (names, rating, most) in table.items():
        values = readings[key] = np.full(len(names), np.nan)
        if given[key] is not None:
            places = {name: place for place, name in enumerate(names)}
            found, figures = some_of(key, given[key], places, "device")
            values[found] = numbers(figures)
        elif key == "pickup":  # most sites have no such reading
            continue
        part = values / np.where(rating == 0, np.finfo(float).max, rating)
        values[part < 0] = 0
        values[~((part >= -METER_ERROR) & (part <= most))] = np.nan
        if most < BEYOND_RATING:
            np.minimum(values, rating, out=values)
        missing = np.isnan(values) & ((rating != 0) | (key != "load_kw"))
        labels = [f"{key}[{names[place]!r}]" for place in np.flatnonzero(missing)]
        for label in [key] if len(labels) == len(names) > 1 else labels:
            notes.append(f"{label} is missing or impossible, so the model's own value is used.")
    return readings


def usable_forecasts(
    key: str, given: Any, names: tuple[str, ...], rating_kw: Array, most: int, notes: list[str]
) -> dict[str, list[float]]:
    """Return each forecast up to its first impossible entry, and leave out those with none."""
    places, usable = {name: place for place, name in enumerate(names)}, {}
    some_of(key, {} if given is None else given, places, "device")
    for name, row in (given or {}).items():
        try:
            (entries,) = series(key, {name: row}, places, "device", most).values()
        except InputError:
            entries = [None]
        values, rating = numbers(entries), rating_kw[places[name]]
        part = values / (rating or np.finfo(float).max)
        possible = (part >= -METER_ERROR) & (part <= MAX_MULTIPLIER)
        if not possible.all():
            values = values[: possible.argmin()]
            notes.append(f"{key}[{name!r}] has a missing or impossible value, and is cut there.")
        if len(values):
            usable[name] = values.tolist()
    return usable


class DemandEstimate(NamedTuple):
    """What the meters say of the loads' full demand. Every field is by load."""

    level: Array  # see `Loads.peak`
    measured: Mask
    silent: Mask  # switched on in a live island, yet drawing nothing: idle, or its breaker is open
    stray: Mask  # switched off, yet drawing power
    pickup: Array  # in force
    error: Array  # the demand over its forecast, for the next estimate

    def warnings(self, names: tuple[str, ...]) -> list[str]:
        """Name the loads whose meters contradict their switches."""
        odd = (
            (self.silent, "is zero although the load is switched on"),
            (self.stray, "shows power although the load is switched off"),
        )
        return [
            f"load_kw[{names[i]!r}] {text}." for mask, text in odd for i in np.flatnonzero(mask)
        ]


def estimate_demand(
    feeder: Feeder, load_kw: Array, pickup: Array, forecast: Array, last_error: Array, hours: float
) -> DemandEstimate:
    """Divide each reading by the pickup in force, or else infer the demand from the other loads.

    An inferred demand is its forecast times c + k × (e − c′). Here c is the measured loads' demand
    over their forecast, c′ was that figure `hours` ago, e was the load's own, and k fades from 1.

    Args:
        load_kw: What each load draws, or NaN.
        forecast: The levels expected now.
    """
    loads = feeder.loads
    drawn = load_kw / np.where(loads.peak[0] == 0, np.nan, loads.peak[0])
    served = pickup >= LEAST_PICKUP
    silent = served & loads.consumes & (drawn < SILENT * pickup * forecast)
    measured = served & ~silent & ~np.isnan(drawn)
    level = np.where(measured, drawn / np.maximum(pickup, LEAST_PICKUP), forecast)
    error = np.divide(level, forecast, out=np.ones(len(loads)), where=forecast > 0)
    error = error.clip(*ERROR_RANGE)

    forecast_kw = forecast * loads.peak[0] * loads.consumes
    weights = forecast_kw * measured
    weights /= max(weights.sum() + PRIOR * forecast_kw.sum(), 1e-300)
    common, before = (1 + weights @ (each - 1) for each in (error, last_error))
    inferred = (common + ERROR_PERSISTENCE**hours * (last_error - before)).clip(*ERROR_RANGE)
    error = np.where(measured, error, np.where(loads.consumes, inferred, 1.0))
    level = np.where(measured, level, forecast * error)
    stray = ~served & (drawn > np.maximum(2 * LEAST_PICKUP * level, METER_ERROR))
    level = np.where(stray, np.maximum(level, drawn), level)
    pickup = np.divide(drawn, level, out=pickup * ~silent, where=stray)
    return DemandEstimate(level, measured, silent & measured.any(), stray, pickup, error)
