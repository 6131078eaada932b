"""The state, the weather and the outages that a site measures, as an observation."""

import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation, State
from solvers.conditions import FAR, Conditions
from solvers.measurements.demand import DemandReader
from solvers.measurements.forecast import ForecastReader
from solvers.measurements.values import (
    METER_ERROR,
    all_between,
    in_order,
    is_whole,
    numbers,
    shown,
    some_of,
)
from solvers.policies.policy import Policy

LAST_STEP = 10**9  # with an open end


def trained_output_kw(policy: Policy) -> Array:
    """Return each renewable unit's lowest and highest output in training, or else its range."""
    res, seen = policy.feeder.renewables, policy.origin.get("renewables_kw", {})
    ranges = [seen.get(name, (0, kw)) for name, kw in zip(res.names, res.p_max_kw, strict=True)]
    return np.array(ranges, float).reshape(-1, 2)


class MeasurementReader:
    """Checks measurements for one policy. All readings lie in one vector, to be checked at once."""

    def __init__(self, policy: Policy) -> None:
        feeder = self._feeder = policy.feeder
        mt, ess, res = feeder.turbines, feeder.storage, feeder.renewables
        # By key: the devices, their rating, whether a reading may exceed it, the training range.
        table: dict[str, tuple[Any, ...]] = {
            "fuel": (mt.names, mt.fuel_max, True, 0, mt.fuel_max),
            "turbine_kw": (mt.names, mt.p_max_kw, False, 0, mt.p_max_kw),
            "energy_kwh": (
                ess.names, ess.energy_max_kwh, False, ess.energy_min_kwh, ess.energy_max_kwh
            ),
            "pickup": (feeder.loads.names, 1, False, 0, 1),
            "available_kw": (res.names, res.p_max_kw, True, *trained_output_kw(policy).T),
        }  # fmt: skip
        self._names = {key: row[0] for key, row in table.items()}
        self._labels = [f"{key}[{name!r}]" for key, names in self._names.items() for name in names]
        ends = np.cumsum([len(names) for names in self._names.values()]).tolist()
        self._parts = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        rating, unbounded, low, high = (
            np.concatenate([np.full(len(row[0]), row[column], float) for row in table.values()])
            for column in range(1, 5)
        )
        error = METER_ERROR * rating
        self._rating, self._trained = np.where(unbounded, np.inf, rating), (low, high)
        self._possible = -error, np.where(unbounded, sys.float_info.max, rating + error)
        far = np.maximum(FAR * (high - low), error)
        self._usual = (
            np.maximum(low - far, self._possible[0]),
            np.minimum(high + far, self._possible[1]),
        )
        self._floor, self._ceiling = np.zeros(len(rating)), rating
        self._floor[self._parts[2]] = ess.energy_min_kwh
        self._ceiling[self._parts[0]] = np.inf  # a tank may have been refilled
        # Readings in this range need neither a warning nor a clip.
        self._plain = (
            np.maximum(self._usual[0], self._floor),
            np.minimum(self._usual[1], self._ceiling),
        )
        self._conditions = Conditions.of(feeder, policy.origin)
        self._knows_outages = bool(self._conditions.outages or feeder.outage.failures)
        self._forecast = ForecastReader(feeder, low[self._parts[4]])
        self._demand = DemandReader(feeder, self._conditions)
        # A stopped set's meter may read a little, which must not count as running.
        self._stopped_kw = np.minimum(METER_ERROR * mt.p_max_kw, mt.on_above_kw)

    def __call__(
        self, *, step: Any, fuel: Any, turbine_kw: Any, energy_kwh: Any, pickup: Any,
        available_kw: Any, forecast_kw: Any = None, tripped: Any = (), demand_kw: Any = None,
        demand_forecast_kw: Any = None, start_hour: Any = None, last_delivery: Any = None,
        clearness: Array | float = 1.0,
    ) -> tuple[Observation, list[str]]:  # fmt: skip
        """Return one scenario's observation, and a warning for each unusual input.

        `Runtime.decide` explains the arguments, and `ForecastReader` the last.
        """
        feeder, step = self._feeder, _step(self._feeder, step)
        readings = (fuel, turbine_kw, energy_kwh, pickup, available_kw)
        given = []
        for (key, names), mapping in zip(self._names.items(), readings, strict=True):
            given += in_order(key, mapping, names)
        values, unusual = numbers(given), []
        if not all_between(values, *self._plain):
            usual = (values >= self._usual[0]) & (values <= self._usual[1])
            unusual = [
                self._warning(i, values[i], given[i]) for i in np.flatnonzero(~usual).tolist()
            ]
            values = np.clip(values, self._floor, self._ceiling)
        if feeder.turbines.any_switched:
            values[self._parts[1]] *= values[self._parts[1]] >= self._stopped_kw
        *state, available_kw = (values[None, part] for part in self._parts)

        hour = self._start_hour(start_hour, unusual)
        forecast = self._forecast(step, hour, forecast_kw, available_kw[0], clearness, unusual)
        online = _online(feeder, tripped)
        if len(tripped):
            running = online[feeder.units.renewables]
            available_kw, forecast = available_kw * running, forecast * running
            if not self._knows_outages:
                unusual.append("tripped: this policy met no outage in training.")
        levels = self._demand(step, hour, demand_kw, demand_forecast_kw, unusual)
        supply = available_kw, forecast[None], online[None]
        delivered = _last_delivery(feeder, step, last_delivery)
        return Observation(step, State(*state), *supply, *levels, delivered), unusual

    def _start_hour(self, hour: Any, unusual: list[str]) -> int | None:
        """Return the hour that was given, or else the one of training if there was only one."""
        trained = self._conditions.start_hour
        if hour is None:
            return None if trained == "any" else trained
        if not is_whole(hour, 0, 23):
            raise InputError(f"start_hour={shown(hour)}: give a whole hour from 0 to 23.")
        if self._conditions.other_hour(self._feeder, int(hour)):
            unusual.append(
                f"start_hour: this policy was trained for starts at hour {trained} only."
            )
        return int(hour)

    def _warning(self, index: int, value: float, given: Any) -> str:
        """Refuse an impossible reading; return the warning for one that is only unusual."""
        label = self._labels[index]
        if not self._possible[0][index] <= value <= self._possible[1][index]:
            rating = self._rating[index]
            wanted = f"from 0 to {rating:g}" if rating < np.inf else "of 0 or more"
            raise InputError(f"{label} is {shown(given)}. Give a number {wanted}.")
        # Without the reading itself, so that Python shows the warning once and not at every step.
        low, high = (limit[index] for limit in self._trained)
        return f"{label} is far outside this policy's training range, {low:g} to {high:g}."


def _step(feeder: Feeder, step: Any) -> int:
    last = LAST_STEP if feeder.open_ended else feeder.rules.steps - 1
    if is_whole(step, 0, last):
        return int(step)
    cure = ""
    if not feeder.open_ended and is_whole(step, last, LAST_STEP):
        cure = (
            " This policy was trained for an outage that ends there. To go on for as long as an "
            "outage lasts, train one with scenario.duration."
        )
    raise InputError(f"step={shown(step)}: give a whole number from 0 to {last}.{cure}")


def _last_delivery(feeder: Feeder, step: int, given: Any) -> Indices | None:
    """Return `Observation.last_delivery`, which is None unless training had deliveries."""
    if given is None and not feeder.outage.deliveries:
        return None
    places = {name: unit for unit, name in enumerate(feeder.turbines.names)}
    steps = np.full((1, len(places)), -1)
    found = some_of("last_delivery", {} if given is None else given, places, "turbine")
    for unit, when in zip(*found, strict=True):
        if when is not None and not is_whole(when, 0, step):
            raise InputError(
                f"last_delivery[{feeder.turbines.names[unit]!r}] is {shown(when)}. Give a step "
                f"from 0 to {step}, or leave out a turbine that has had no delivery."
            )
        steps[0, unit] = -1 if when is None else when
    return steps if feeder.outage.deliveries else None


def _online(feeder: Feeder, tripped: Any) -> Mask:
    names = feeder.units.names
    if isinstance(tripped, str | Mapping) or not isinstance(tripped, Collection):
        raise InputError(f"tripped is {tripped!r}. Give a list of unit names.")
    online = np.ones(len(names), bool)
    for name in tripped:
        if name not in names:
            cure = suggestion(str(name), names)
            raise InputError(f"tripped: there is no unit {shown(name)}. {cure}")
        online[names.index(name)] = False
    return online
