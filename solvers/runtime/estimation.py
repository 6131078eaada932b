"""The control loop's picture of the site: its readings, and the model's values in their gaps."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.simulation.signals import Observation, State, initial_state
from solvers.conditions import Conditions
from solvers.measurements.forecast import typical_kw
from solvers.measurements.metered import estimate_demand, read_meters, usable_forecasts
from solvers.measurements.reader import MeasurementReader
from solvers.measurements.values import METER_ERROR
from solvers.policies.policy import Policy
from solvers.runtime.answers import named, named_state
from solvers.runtime.extremes import Uncertainty
from solvers.runtime.saved_state import LastDecision

EARLY = 0.1  # of a step: a call this long before a step begins counts as in it
DEVIATIONS = 3  # of the demand's error: the range of a demand that is not measured
LEAST_DEMAND_ERROR = 0.05  # no real load keeps to its profile, whatever training had
CLEARNESS_DAYS = 0.5  # of typical output, over which a renewable unit's clearness is averaged


class Clock(NamedTuple):
    """Where a decision lies in the outage."""

    started: float
    start_hour: int
    time: float
    step: int
    hours: float  # since the decision before


class Estimate(NamedTuple):
    """The site at one decision."""

    observation: Observation
    uncertainty: Uncertainty
    warnings: list[str]
    carried: dict[str, Any]  # the fields of `LastDecision` that do not depend on the command


class Estimator:
    """Joins a site's readings and the last decision."""

    def __init__(self, policy: Policy, read: MeasurementReader) -> None:
        self._feeder, self._read = policy.feeder, read
        error = Conditions.of(policy.feeder, policy.origin).demand_error or 0.0
        # Of the demand's logarithm.
        self._deviation = math.sqrt(math.log1p(max(error, LEAST_DEMAND_ERROR) ** 2))

    def __call__(self, last: LastDecision | None, time: Any, given: Mapping[str, Any]) -> Estimate:
        """Take the arguments of `ControlLoop.decide`."""
        feeder, notes = self._feeder, list[str]()
        res, loads = feeder.renewables, feeder.loads
        clock, meters = self._clock(last, time, notes), read_meters(feeder, given, notes)
        missing = {key: np.isnan(values) for key, values in meters.items()}
        expected, spread = self._start() if last is None else self._expected(last, clock.hours)
        state = State._make(
            np.where(missing[key], own, meters[key]) for key, own in expected._asdict().items()
        )
        if (tripped := given["tripped"]) is None:
            tripped = last.readings["tripped"] if last else []
            notes.append("tripped is missing, so the units count as they were.")
        readings = named_state(feeder, clock.step, state, None)
        readings |= self._forecasts(last, clock, given, notes)
        readings |= {"start_hour": clock.start_hour, "tripped": tripped}

        # The forecasts for this step stand in for readings. Full ratings leave them unscaled.
        clearness = _in_order(last and last.clearness, res.names, 1.0)
        unscaled = {"available_kw": named(res.names, res.p_max_kw), "demand_kw": {}}
        ahead, _ = self._read(**readings, **unscaled, clearness=clearness)
        assert ahead.demand is not None
        unread = missing["available_kw"]
        available_kw = np.where(unread, ahead.forecast_kw[0, 0], meters["available_kw"])
        seen = ~unread & ahead.online[0, feeder.units.renewables]
        clearness = np.where(seen, self._clearness(clearness, available_kw, clock), clearness)
        last_error = _in_order(last and last.demand_error, loads.names, 1.0)
        demand = estimate_demand(
            feeder, meters["load_kw"], state.pickup, ahead.demand[0], last_error, clock.hours
        )
        notes += demand.warnings(loads.names)
        # A meter does not show what protection has shed, so a shortfall would be repeated forever.
        trimmed = (
            demand.measured & missing["pickup"] & loads.consumes & bool(last and last.may_shed)
        )
        level = demand.level * np.exp(self._deviation * trimmed)
        readings |= {
            "pickup": named(loads.names, demand.pickup),
            "available_kw": named(res.names, available_kw),
            "demand_kw": named(loads.names, level * loads.peak[0]),
            "tripped": [str(name) for name in tripped],
            "last_delivery": self._deliveries(last, clock, state.fuel - expected.fuel, spread.fuel),
        }
        observation, unusual = self._read(**readings, clearness=clearness)

        factor = math.exp(DEVIATIONS * self._deviation)
        least = demand.level * np.where(demand.measured, 1, ~demand.silent / factor)
        most = demand.level * np.where(demand.measured & ~trimmed, 1, factor)
        uncertainty = Uncertainty(
            fuel=spread.fuel * missing["fuel"],
            turbine_kw=spread.turbine_kw * missing["turbine_kw"],
            energy_kwh=spread.energy_kwh * missing["energy_kwh"],
            less_demand=level - least,
            more_demand=most - level,
            unread=unread & (available_kw > 0),
        )
        carried = {
            "started": clock.started, "start_hour": clock.start_hour, "time": clock.time,
            "readings": readings, "demand_error": named(loads.names, demand.error),
            "clearness": named(res.names, clearness),
        }  # fmt: skip
        return Estimate(observation, uncertainty, notes + unusual, carried)

    def _clock(self, last: LastDecision | None, time: Any, notes: list[str]) -> Clock:
        if not isinstance(time, datetime):
            raise InputError(f"time is {time!r}. Give a datetime: datetime.now().astimezone().")
        now = (time.replace(tzinfo=UTC) if time.utcoffset() is None else time).timestamp()
        if last is None:
            return Clock(now, (time.hour + (time.minute >= 30)) % 24, now, 0, 0.0)
        steps = (now - last.started) / 3600 / self._feeder.rules.step_hours
        step, last_step = max(math.floor(steps + EARLY), 0), last.readings["step"]
        if step > last_step + 1:
            notes.append("time: steps were missed. The last set-points count as kept throughout.")
        if now < last.time:
            notes.append("time: this is before the last decision. Check the site's clock.")
        return Clock(last.started, last.start_hour, now, step, max(now - last.time, 0) / 3600)

    def _start(self) -> tuple[State, State]:
        """Return the middle of the start states of training, and how far they lay from it."""
        feeder, ess = self._feeder, self._feeder.storage
        start = State(*(field[0] for field in initial_state(feeder, 1)))
        spread = State(*map(np.zeros_like, start))
        for key, parts, empty, full in (
            ("fuel", feeder.outage.start_fuel, 0, feeder.turbines.fuel),
            ("energy_kwh", feeder.outage.start_charge, ess.energy_min_kwh, ess.energy_max_kwh),
        ):
            if parts is not None:
                low, high = (empty + part * (full - empty) for part in parts)
                getattr(start, key)[:], getattr(spread, key)[:] = (low + high) / 2, (high - low) / 2
        return start, spread

    def _expected(self, last: LastDecision, hours: float) -> tuple[State, State]:
        """Return the model's state `hours` after the last decision, and how far off it may be."""
        feeder = self._feeder
        mt, ess, units = feeder.turbines, feeder.storage, feeder.units
        p_kw, spread_kw = (
            _in_order(kw, units.names) for kw in (last.applied["p_kw"], last.spread_kw)
        )
        turbine_kw = p_kw[units.turbines].clip(0, mt.p_max_kw)
        fuel = mt.fuel_after(
            _in_order(last.readings["fuel"], mt.names), turbine_kw, turbine_kw > 0, hours
        )
        energy_kwh = _in_order(last.readings["energy_kwh"], ess.names)
        energy_kwh = ess.energy_after(energy_kwh, p_kw[units.storage], hours)
        pickup = _in_order(last.applied["pickup"], feeder.loads.names)
        spread = State(
            fuel=spread_kw[units.turbines] * mt.fuel_per_kwh * hours,
            turbine_kw=spread_kw[units.turbines],
            energy_kwh=spread_kw[units.storage] / ess.discharge_efficiency * hours,
            pickup=0 * pickup,
        )
        return State(fuel, turbine_kw, energy_kwh, pickup), spread

    def _deliveries(
        self, last: LastDecision | None, clock: Clock, gain: Array, spread: Array
    ) -> dict[str, int]:
        """Return `last_delivery`, given how much more fuel each tank has than was expected."""
        if last is None:
            return {}
        mt, before = self._feeder.turbines, last.readings["last_delivery"]
        came = np.flatnonzero(gain > np.maximum(2 * METER_ERROR * mt.fuel_max, spread))
        steps = {name: min(step, clock.step) for name, step in before.items()}
        return steps | {mt.names[unit]: clock.step for unit in came}

    def _forecasts(
        self, last: LastDecision | None, clock: Clock, given: Mapping[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """Return both forecasts. A device that gets no new one keeps the rest of its last."""
        feeder, found = self._feeder, {}
        most = max(feeder.steps_ahead(clock.step), 0)
        for key, names, rating_kw in (
            ("forecast_kw", feeder.renewables.names, feeder.renewables.p_max_kw),
            ("demand_forecast_kw", feeder.loads.names, feeder.loads.peak[0]),
        ):
            kept = {}
            if last is not None and (passed := clock.step - last.readings["step"]) >= 0:
                kept = {
                    name: row[passed:] for name, row in last.readings[key].items() if row[passed:]
                }
            found[key] = kept | usable_forecasts(key, given[key], names, rating_kw, most, notes)
        return found

    def _clearness(self, clearness: Array, available_kw: Array, clock: Clock) -> Array:
        """Move it towards the output over the typical one, the more the higher that is now."""
        feeder = self._feeder
        if not feeder.open_ended:
            return clearness
        day_kw = typical_kw(feeder, clock.start_hour, clock.step, feeder.forecast_steps)
        window_kw = np.maximum(CLEARNESS_DAYS * day_kw.sum(axis=0), day_kw[0]) + 1e-9
        steps = min(clock.hours / feeder.rules.step_hours, 1)
        return np.asarray(
            clearness + steps * (available_kw - clearness * day_kw[0]) / window_kw
        ).clip(0, 1.5)


def _in_order(values: Any, names: tuple[str, ...], otherwise: float = 0.0) -> Array:
    return np.array([values[name] if values else otherwise for name in names], float)
