"""The plant: the one exact model on which every controller is scored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.flow.power_flow import Flow, LocalPowerFlow, PowerFlow
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.limits import saturate
from envs.simulation.protection import protect
from envs.simulation.signals import Command, Observation, State

VIOLATION_KINDS = ("voltage", "current", "frequency", "ramp", "droop_q", "blackout")
VOLTAGE_TOLERANCE_PU = 1e-4
RATING_TOLERANCE = 1e-3


class Outcome(NamedTuple):
    """What the plant measured in a step."""

    score: Array  # kWh, (scenarios,)
    served_kwh: Array
    shed_kwh: Array  # dropped beyond the leeway
    frequency_hz: Array  # zero in a blackout
    violations: Mask  # (scenarios, kinds), in the order of VIOLATION_KINDS


class Response(NamedTuple):
    """The plant's answer to a command."""

    applied: Command  # after saturation and protection, with the droop units' real output
    flow: Flow
    outcome: Outcome


def observe(feeder: Feeder, scenarios: Scenarios, step: int, state: State) -> Observation:
    """Return what a controller may know at `step`: nothing of later weather or outages."""
    online = scenarios.online[:, step]
    running = online[:, feeder.units.renewables]
    available_kw = scenarios.actual_kw[:, step] * running
    forecast_kw = scenarios.forecast_kw[:, step:] * running[:, None]
    return Observation(step, state, available_kw, forecast_kw, online)


@dataclass(frozen=True)
class Plant:
    """A feeder and a way to solve its power flows. It holds no state of its own."""

    feeder: Feeder
    power_flow: PowerFlow

    def respond(self, observation: Observation, command: Command) -> Response:
        """Apply a command: saturate it, let protection act, then measure and score."""
        feeder, droop = self.feeder, self.feeder.droop
        saturated = saturate(feeder, observation, command)
        applied, flow = protect(feeder, self.power_flow, observation, saturated)
        applied.p_kw[:, droop.units] = droop.shares(observation.online) * flow.droop_kw[:, None]
        applied.q_kvar[:, droop.units] = flow.droop_kvar
        if not flow.converged.all():
            for field in applied:
                field[~flow.converged] = 0

        stiffness = np.maximum(observation.online[:, droop.units] @ droop.kw_per_hz, 1e-300)
        frequency_hz = (feeder.rules.no_load_hz - flow.droop_kw / stiffness) * flow.converged
        violations = _violations(feeder, observation, applied, flow, frequency_hz)
        outcome = Outcome(*_score(feeder, observation, applied), frequency_hz, violations)
        return Response(applied, flow, outcome)


def local_plant(feeder: Feeder) -> Plant:
    """Return a plant that solves its power flows in this process."""
    return Plant(feeder, LocalPowerFlow(feeder))


def _score(
    feeder: Feeder, observation: Observation, applied: Command
) -> tuple[Array, Array, Array]:
    """Return the score, eq. (1) with the leeway (13) priced, and the energy served and shed."""
    loads, mt, rules = feeder.loads, feeder.turbines, feeder.rules
    demand_kwh = loads.consumed_kw[observation.step] * rules.step_hours
    dropped = np.maximum(observation.state.pickup - rules.leeway - applied.pickup, 0)
    turbine_kw = applied.p_kw[:, feeder.units.turbines]
    cost = (turbine_kw * (mt.cost_per_kwh + mt.quadratic_cost * turbine_kw)).sum(axis=1)
    value = (applied.pickup - rules.shed_penalty * dropped) @ (loads.priority * demand_kwh)
    return value - cost * rules.step_hours, applied.pickup @ demand_kwh, dropped @ demand_kwh


def _violations(
    feeder: Feeder, observation: Observation, applied: Command, flow: Flow, frequency_hz: Array
) -> Mask:
    """Flag each kind of limit that is broken anywhere. A blackout counts as that alone."""
    rules, mt, units = feeder.rules, feeder.turbines, feeder.units
    slack = 1 + RATING_TOLERANCE
    found = np.zeros((len(frequency_hz), len(VIOLATION_KINDS)), bool)
    voltage, current, frequency, ramp, droop_q, blackout = found.T

    voltage |= flow.squared_voltage.min(axis=1) < (rules.v_min_pu - VOLTAGE_TOLERANCE_PU) ** 2
    voltage |= flow.squared_voltage.max(axis=1) > (rules.v_max_pu + VOLTAGE_TOLERANCE_PU) ** 2
    limit = feeder.network.current_limit_kva
    if limit.min() < np.inf:
        current |= (flow.squared_current > (slack * limit) ** 2).any(axis=1)
    band = RATING_TOLERANCE * (rules.f_max_hz - rules.f_min_hz)
    frequency |= (frequency_hz < rules.f_min_hz - band) | (frequency_hz > rules.f_max_hz + band)
    change = applied.p_kw[:, units.turbines] - observation.state.turbine_kw
    too_fast = (change > slack * mt.ramp_up_kw) | (-change > slack * mt.ramp_down_kw)
    ramp |= (too_fast & observation.online[:, units.turbines]).any(axis=1)
    droop_q |= (np.abs(flow.droop_kvar) > slack * mt.q_max_kvar[feeder.droop.units]).any(axis=1)

    found &= flow.converged[:, None]
    blackout |= ~flow.converged
    return found
