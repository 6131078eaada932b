"""The devices' ranges and transitions, put together for a whole feeder."""

import numpy as np

from envs.arrays import Array, Mask
from envs.autodiff.tape import taped
from envs.devices.turbine import TRICKLE_KW
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command, Observation, State, running_units


def capacity_kw(feeder: Feeder, state: State) -> tuple[Array, Array]:
    """Return what the ratings, fuel and charge allow of each store, (scenarios, stores)."""
    mt, hours = feeder.turbines, feeder.rules.step_hours
    high = mt.capacity_kw(mt.reserve_kw(state.fuel, hours))
    charging, discharging = feeder.storage.range_kw(state.energy_kwh, hours)
    return np.concatenate([0 * high, charging], 1), np.concatenate([high, discharging], 1)


def switching(feeder: Feeder, observation: Observation) -> tuple[Mask, Mask]:
    """Return which turbines can run, and which of those cannot stop: (scenarios, turbines)."""
    state = observation.state
    return turbine_switching(feeder, state.fuel, state.turbine_kw, observation.online)


def turbine_switching(
    feeder: Feeder, fuel: Array, last_kw: Array, online: Mask
) -> tuple[Mask, Mask]:
    """`switching`, from the three arrays that it needs."""
    mt = feeder.turbines
    fuelled = mt.can_run(mt.reserve_kw(fuel, feeder.rules.step_hours))
    can = online[:, feeder.units.turbines] & fuelled
    return can, can & mt.cannot_stop(last_kw)


def power_range_kw(feeder: Feeder, observation: Observation) -> tuple[Array, Array]:
    """Return the lowest and the highest output of each unit while it runs, (scenarios, units)."""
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
    stores, offered = observation.state[:3], (observation.available_kw, observation.online)
    p_kw, q_kvar = _saturate_units(feeder, *stores, *offered, command.p_kw, command.q_kvar)
    return Command(np.fmin(np.fmax(command.pickup, 0.0), 1.0), p_kw, q_kvar)


@taped
def _saturate_units(
    feeder: Feeder, fuel: Array, turbine_kw: Array, energy_kwh: Array, available_kw: Array,
    online: Mask, told_kw: Array, told_kvar: Array,
) -> tuple[Array, Array]:  # fmt: skip
    mt, unread = feeder.turbines, np.empty((1, 0))
    seen = Observation(0, State(fuel, turbine_kw, energy_kwh, unread), available_kw, unread, online)
    p_kw = _clip(told_kw, *power_range_kw(feeder, seen))
    if mt.any_switched:
        can, must = switching(feeder, seen)
        on = must | (can & mt.told_to_run(told_kw[:, : len(mt)]))
        p_kw[:, : len(mt)] = on * np.maximum(p_kw[:, : len(mt)], TRICKLE_KW * mt.switched)
    return p_kw, _clip(told_kvar, *feeder.units.range_kvar(running_units(feeder, online, p_kw)))


def _clip(values: Array, low: Array, high: Array) -> Array:
    is_number = (values < 1) | (values > 0)
    return np.minimum(np.maximum(np.where(is_number, values, 0.0), low), high)


def advance(feeder: Feeder, state: State, applied: Command, on: Array | None = None) -> State:
    """Return the state after a step. A caller that is traced must say which turbines are `on`."""
    hours = feeder.rules.step_hours
    turbine_kw = np.maximum(applied.p_kw[:, feeder.units.turbines], 0.0)
    storage_kw = applied.p_kw[:, feeder.units.storage]
    running = turbine_kw > 0 if on is None else on
    return State(
        fuel=feeder.turbines.fuel_after(state.fuel, turbine_kw, running, hours),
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
