"""What each device can do in one step, and what that does to its state: eq. (5) to (9)."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command, Observation, State


def turbine_capacity_kw(feeder: Feeder, observation: Observation) -> Array:
    """Return each turbine's highest output on its rating and its fuel, ramps aside."""
    mt = feeder.turbines
    on_fuel = observation.state.fuel / (mt.fuel_per_kwh * feeder.rules.step_hours)
    return np.minimum(mt.p_max_kw, on_fuel) * observation.online[:, feeder.units.turbines]


def power_range_kw(feeder: Feeder, observation: Observation) -> tuple[Array, Array]:
    """Return the lowest and the highest output of each unit, (scenarios, units)."""
    mt, ess, state = feeder.turbines, feeder.storage, observation.state
    hours = feeder.rules.step_hours
    mt_high = np.minimum(turbine_capacity_kw(feeder, observation), state.turbine_kw + mt.ramp_up_kw)
    mt_low = np.minimum(np.maximum(state.turbine_kw - mt.ramp_down_kw, 0), mt_high)
    room = (ess.energy_max_kwh - state.energy_kwh) / (ess.charge_efficiency * hours)
    stored = (state.energy_kwh - ess.energy_min_kwh) * ess.discharge_efficiency / hours
    low = [mt_low, -np.minimum(ess.charge_max_kw, room), np.zeros_like(observation.available_kw)]
    high = [mt_high, np.minimum(ess.discharge_max_kw, stored), observation.available_kw]
    return np.hstack(low) * observation.online, np.hstack(high) * observation.online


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
    """Return the state after a step, eq. (6) and (8). The clips only remove rounding."""
    mt, ess, hours = feeder.turbines, feeder.storage, feeder.rules.step_hours
    turbine_kw = np.maximum(applied.p_kw[:, feeder.units.turbines], 0)
    storage_kw = applied.p_kw[:, feeder.units.storage]
    drawn = np.where(storage_kw > 0, 1 / ess.discharge_efficiency, ess.charge_efficiency)
    energy_kwh = state.energy_kwh - drawn * storage_kw * hours
    return State(
        fuel=np.maximum(state.fuel - mt.fuel_per_kwh * turbine_kw * hours, 0),
        turbine_kw=turbine_kw,
        energy_kwh=np.minimum(np.maximum(energy_kwh, ess.energy_min_kwh), ess.energy_max_kwh),
        pickup=applied.pickup,
    )
