"""The plant: the one exact model on which every controller is scored."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.flow.power_flow import Flow, LocalPowerFlow, PowerFlow
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.limits import saturate, score
from envs.simulation.margins import VIOLATION_KINDS, Margins
from envs.simulation.protection import protect
from envs.simulation.signals import Command, Observation, State, command_gradient

__all__ = ["VIOLATION_KINDS", "Outcome", "Plant", "Response", "local_plant", "observe"]


class Outcome(NamedTuple):
    """What the plant measured in a step."""

    score: Array  # kWh, (scenarios,)
    served_kwh: Array
    shed_kwh: Array  # dropped beyond the leeway
    frequency_hz: Array  # zero in a blackout
    violations: Mask  # (scenarios, kinds), in the order of VIOLATION_KINDS
    depth: Array  # how far beyond the limits, as parts of them; see `Margins.violations`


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

    @cached_property
    def margins(self) -> Margins:
        """The limits that it measures."""
        return Margins(self.feeder)

    def slopes(self, step: int | Indices, flow: Flow, online: Mask, rows: Indices) -> Command:
        """Return the gradient by the command of one network row's excess in each scenario."""
        running = online[:, self.feeder.droop.units]
        by_demand = self.power_flow.adjoint(flow, running, self.margins.seeds(rows))
        return command_gradient(self.feeder, step, by_demand)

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
        turbines, (step, state, *_) = feeder.units.turbines, observation
        change_kw = (applied.p_kw[:, turbines] - state.turbine_kw) * observation.online[:, turbines]
        broken = self.margins.violations(flow, frequency_hz, change_kw)
        value, dropped = score(feeder, feeder.loads.demand_kw[step], state, applied)
        demand_kwh = feeder.loads.consumed_kw[step] * feeder.rules.step_hours
        energies = applied.pickup @ demand_kwh, dropped @ demand_kwh
        return Response(applied, flow, Outcome(value, *energies, frequency_hz, *broken))


def local_plant(feeder: Feeder) -> Plant:
    """Return a plant that solves its power flows in this process."""
    return Plant(feeder, LocalPowerFlow(feeder))
