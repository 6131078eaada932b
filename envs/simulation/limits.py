"""The devices' ranges and transitions, put together for a whole feeder."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command, Observation, State


def turbine_capacity_kw(feeder: Feeder, observation: Observation) -> Array:
    """Return each turbine's highest output on its rating and its fuel, ramps aside."""
    mt, online = feeder.turbines, observation.online[:, feeder.units.turbines]
    reserve_kw = mt.reserve_kw(observation.state.fuel, feeder.rules.step_hours)
    return np.asarray(mt.capacity_kw(reserve_kw) * online)


def power_range_kw(feeder: Feeder, observation: Observation) -> tuple[Array, Array]:
    """Return the lowest and the highest output of each unit, (scenarios, units)."""
    mt, state, hours = feeder.turbines, observation.state, feeder.rules.step_hours
    low, high = zip(
        mt.range_kw(mt.reserve_kw(state.fuel, hours), state.turbine_kw),
        feeder.storage.range_kw(state.energy_kwh, hours),
        feeder.renewables.range_kw(observation.available_kw),
        strict=True,
    )
    return np.concatenate(low, 1) * observation.online, np.concatenate(high, 1) * observation.online


def saturate(feeder: Feeder, observation: Observation, command: Command) -> Command:
    """Return the nearest command that the devices can follow. A NaN counts as zero."""
    q_max = feeder.units.q_max_kvar * observation.online
    return Command(
        _clip(command.pickup, 0.0, 1.0),
        _clip(command.p_kw, *power_range_kw(feeder, observation)),
        _clip(command.q_kvar, -q_max, q_max),
    )


def _clip(values: Array, low: Array | float, high: Array | float) -> Array:
    return np.minimum(np.maximum(np.where(np.isnan(values), 0.0, values), low), high)


def advance(feeder: Feeder, state: State, applied: Command) -> State:
    """Return the state after a step."""
    hours = feeder.rules.step_hours
    turbine_kw = np.maximum(applied.p_kw[:, feeder.units.turbines], 0.0)
    storage_kw = applied.p_kw[:, feeder.units.storage]
    return State(
        fuel=feeder.turbines.fuel_after(state.fuel, turbine_kw, hours),
        turbine_kw=turbine_kw,
        energy_kwh=feeder.storage.energy_after(state.energy_kwh, storage_kw, hours),
        pickup=applied.pickup,
    )


def score(feeder: Feeder, demand_kw: Array, state: State, applied: Command) -> tuple[Array, Array]:
    """Return a step's score, eq. (1) with the leeway (13) priced, and the pickups dropped."""
    loads, rules = feeder.loads, feeder.rules
    dropped = loads.dropped(state.pickup, applied.pickup, rules.leeway)
    value = loads.value_per_hour(demand_kw, applied.pickup, dropped, rules.shed_penalty)
    cost = feeder.turbines.cost_per_hour(applied.p_kw[:, feeder.units.turbines])
    return (value - cost) * rules.step_hours, dropped
