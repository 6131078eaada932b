"""The plant: the one exact model on which every controller is scored."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.autodiff.tape import taped
from envs.devices.turbine import TRICKLE_KW
from envs.flow.power_flow import Demand, Flow, LocalPowerFlow, PowerFlow
from envs.grid.feeder import Feeder
from envs.grid.phase_network import PhaseNetwork
from envs.scenarios.source import Scenarios
from envs.simulation.limits import capacity_kw, saturate, score, switching
from envs.simulation.margins import VIOLATION_KINDS, Margins
from envs.simulation.protection import protect
from envs.simulation.signals import Command, Observation, State, command_gradient, running_units

__all__ = ["VIOLATION_KINDS", "Outcome", "Plant", "Response", "local_plant", "observe"]

NO_LOAD_MARGIN = 1.2  # times the losses without load, which vary with the units that run


class Outcome(NamedTuple):
    """What the plant measured in a step."""

    score: Array  # kWh, times the step's `Feeder.weights`: (scenarios,)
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
    """Return what a controller may know at `step`: nothing of later weather, demand or outages."""
    online = scenarios.online[:, step]
    running = online[:, feeder.units.renewables]
    if feeder.open_ended:
        forecast_kw, demand, demand_forecast = _coming_day(feeder, scenarios, step)
    elif scenarios.demand is None or scenarios.demand_forecast is None:
        forecast_kw, demand, demand_forecast = scenarios.forecast_kw[:, step:], None, None
    else:
        forecast_kw, demand = scenarios.forecast_kw[:, step:], scenarios.demand[:, step]
        demand_forecast = scenarios.demand_forecast[:, step:]
    last_delivery = None
    if scenarios.delivered is not None:
        came = scenarios.delivered[:, : step + 1] > 0
        last_delivery = np.where(came.any(axis=1), step - came[:, ::-1].argmax(axis=1), -1)
    offered = scenarios.actual_kw[:, step] * running, forecast_kw * running[:, None]
    return Observation(step, state, *offered, online, demand, demand_forecast, last_delivery)


def _coming_day(feeder: Feeder, scenarios: Scenarios, step: int) -> tuple[Array, Array, Array]:
    """Return the renewables' forecast, the demand now and its forecast, with an open end.

    Forecasts are issued anew at each step, for a day. The renewables' has a second day, which
    stands for all later ones.
    """
    day = feeder.forecast_steps

    def coming(within: Array, after: Array | None) -> Array:
        assert after is not None
        beyond = max(step + day - within.shape[1], 0)
        return np.concatenate([within[:, step : step + day], after[:, :beyond]], axis=1)

    assert scenarios.later_kw is not None, "draw them from the source that has this feeder"
    first_day = coming(scenarios.forecast_kw, scenarios.forecast_after_kw)
    forecast_kw = np.concatenate([first_day, scenarios.later_kw[:, step : step + day]], axis=1)
    if scenarios.demand is None or scenarios.demand_forecast is None:
        own = feeder.loads.profile_levels.take(range(step, step + day), axis=0, mode="wrap")
        levels = np.tile(own, (scenarios.size, 1, 1))
        return forecast_kw, levels[:, 0].copy(), levels
    demand_forecast = coming(scenarios.demand_forecast, scenarios.demand_after)
    return forecast_kw, scenarios.demand[:, step], demand_forecast


@dataclass(frozen=True)
class Plant:
    """A feeder and a way to solve its power flows. It holds no state of its own."""

    feeder: Feeder
    power_flow: PowerFlow

    @cached_property
    def margins(self) -> Margins:
        """The limits that it measures."""
        return Margins(self.feeder)

    @cached_property
    def no_load_kw(self) -> float:
        """What the live network draws with every load off, with a margin."""
        feeder = self.feeder
        nothing = Demand(*np.zeros((2, 1, len(feeder.network.buses))))
        flow = self.power_flow.solve(nothing, np.ones((1, len(feeder.droop.units)), bool))
        return NO_LOAD_MARGIN * max(float(flow.droop_kw[0]), 0.0)

    def out_of_fuel(self, observation: Observation) -> Mask:
        """Tell where every forming unit has tripped or lacks the fuel to run for a step.

        A dark step is then no violation. A set needs the fuel for its minimum load, and any
        turbine the fuel for `no_load_kw`. A battery always counts as able to run, unless the
        scenario has an `OutageModel`. Then it needs the charge or the renewable output for
        `no_load_kw`, and a set needs something to take its minimum load.
        """
        feeder, able = self.feeder, observation.online.copy()
        turbines, storage = feeder.units.turbines, feeder.units.storage
        low_kw, high_kw = capacity_kw(feeder, observation.state)
        fuelled = high_kw[:, turbines] > self.no_load_kw
        able[:, turbines] = switching(feeder, observation)[0] & fuelled
        if not feeder.plain_outage:
            demand_kw = feeder.loads.demand(observation.step, observation.demand)[0].clip(0)
            room_kw = demand_kw.sum(axis=-1) - (low_kw[:, storage] * able[:, storage]).sum(axis=1)
            able[:, turbines] &= feeder.turbines.p_min_kw <= room_kw[:, None]
            offered_kw = observation.available_kw.sum(axis=1, keepdims=True)
            able[:, storage] &= high_kw[:, storage] + offered_kw >= self.no_load_kw
        return ~np.asarray(able[:, feeder.droop.units].any(axis=1))

    def slopes(
        self, step: int | Indices, flow: Flow, running: Mask, rows: Indices,
        level: Array | None = None,
    ) -> Command:  # fmt: skip
        """Return the gradient by the command of one network row's excess in each scenario."""
        forming = running.take(self.feeder.droop.units, axis=1)
        by_demand = self.power_flow.adjoint(flow, forming, self.margins.seeds(rows))
        return command_gradient(self.feeder, step, by_demand, level)

    def respond(self, observation: Observation, command: Command) -> Response:
        """Apply a command: saturate it, let protection act, then measure and score."""
        feeder, state, online = self.feeder, observation.state, observation.online
        saturated = saturate(feeder, observation, command)
        running = running_units(feeder, online, saturated.p_kw)
        (pickup, *told), flow = protect(feeder, self.power_flow, observation, saturated, running)
        solved = flow.converged[:, None], flow.droop_kw[:, None], flow.droop_kvar
        p_kw, q_kvar, hertz, *turbines = _measure(
            feeder, state.turbine_kw, online, running, *told, *solved
        )
        applied, frequency_hz = Command(pickup, p_kw, q_kvar), hertz[:, 0]
        broken, depth = self.margins.violations(flow, frequency_hz, *turbines)
        if np.count_nonzero(flow.sweeps) < len(pickup):
            pickup[~flow.converged] = 0
            excused = ~flow.converged & self.out_of_fuel(observation)
            broken[excused], depth[excused] = False, 0

        demand_kw = feeder.loads.demand(observation.step, observation.demand)[0]
        value, dropped = score(feeder, demand_kw, state, applied)
        if (duration := feeder.outage.duration) is not None:
            value *= duration.chance(observation.step * feeder.rules.step_hours)
        hours = feeder.loads.consumes * feeder.rules.step_hours
        energies = (pickup * demand_kw).dot(hours), (dropped * demand_kw).dot(hours)
        return Response(applied, flow, Outcome(value, *energies, frequency_hz, broken, depth))


@taped
def _measure(
    feeder: Feeder, last_kw: Array, online: Mask, running: Mask, p_kw: Array, q_kvar: Array,
    lit: Mask, droop_kw: Array, droop_kvar: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """Return the units' real P and Q, and then the readings that `Margins.violations` takes."""
    droop, mt, turbines = feeder.droop, feeder.turbines, feeder.units.turbines
    p_kw, q_kvar, on = p_kw.copy(), q_kvar.copy(), running[:, turbines]
    p_kw[:, droop.units] = (
        droop_kw * droop.shares(running) + droop.dispatched * p_kw[:, droop.units]
    )
    q_kvar[:, droop.units] = droop_kvar
    at_least_kw = np.maximum(p_kw[:, turbines], TRICKLE_KW)
    p_kw[:, turbines] = np.where(on & mt.switched, at_least_kw, p_kw[:, turbines])
    p_kw, q_kvar = np.where(lit, p_kw, 0.0), np.where(lit, q_kvar, 0.0)
    stiffness = np.maximum(running[:, droop.units] @ droop.kw_per_hz, 1e-300)[:, None]
    frequency_hz = (droop.set_hz - droop_kw / stiffness) * lit
    change_kw = mt.ramped_kw(last_kw, p_kw[:, turbines]) * online[:, turbines]
    running_kw = np.where(on, p_kw[:, turbines], mt.p_min_kw)[:, mt.p_min_kw > 0]
    return p_kw, q_kvar, frequency_hz, change_kw, running_kw


def local_plant(feeder: Feeder) -> Plant:
    """Return a plant that solves its power flows in this process."""
    if isinstance(feeder.network, PhaseNetwork):
        from envs.flow.phases.power_flow import PhasePowerFlow  # only these feeders need scipy

        return Plant(feeder, PhasePowerFlow(feeder))
    return Plant(feeder, LocalPowerFlow(feeder))
