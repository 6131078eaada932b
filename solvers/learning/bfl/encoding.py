"""What the network reads and writes. A change here needs new shard and policy format versions."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.scenarios.events import expected_deliveries
from envs.simulation.signals import Command, Decision, Observation, extended

FORECAST_STEPS = 5  # read one by one; the rest of the horizon is read as its mean
LEAST_RUNNING = 0.02  # of its rating: a set with no minimum load is off below this
ABOVE_MINIMUM = 1.002  # times the minimum load, for a set's share of any mismatch


def encode_observation(feeder: Feeder, observation: Observation) -> Array:
    """Return the inputs, as fractions of ratings: (scenarios, inputs).

    With an open end, the coming day stands for the steps left.
    """
    mt, ess, rules = feeder.turbines, feeder.storage, feeder.rules
    rating_kw = feeder.renewables.p_max_kw
    step, state, available_kw, forecast_kw, online, *_ = observation
    if feeder.open_ended:
        horizon, steps_left = feeder.steps_ahead(0), feeder.forecast_steps
        forecast_kw, clock = extended(feeder, forecast_kw, steps_left), _odds(feeder, observation)
        demand_kw = np.maximum(feeder.loads.profile[0], 0).sum(axis=1)
    else:
        horizon, steps_left = rules.steps, rules.steps - step
        clock = np.tile([step / horizon, 1 / (1 + step), 1 / steps_left], (len(online), 1))
        demand_kw = np.maximum(feeder.loads.demand_kw, 0).sum(axis=1)
    ahead = np.minimum(np.arange(FORECAST_STEPS), steps_left - 1)
    stores = np.hstack([
        state.fuel / (mt.fuel_per_kwh * mt.p_max_kw),
        (state.energy_kwh - ess.energy_min_kwh) / ess.discharge_max_kw,
    ]) / rules.step_hours  # fmt: skip
    if observation.demand is not None and observation.demand_forecast is not None:
        levels = observation.demand_forecast[:, ahead]
        levels[:, ahead == 0] = observation.demand[:, None]
        ahead_kw = levels @ np.maximum(feeder.loads.peak[0], 0)
    else:
        ahead_kw = np.tile(demand_kw[step + ahead], (len(online), 1))
    return np.hstack([
        stores / horizon,
        np.minimum(stores / steps_left, 1),
        state.turbine_kw / mt.p_max_kw,
        state.pickup,
        available_kw / rating_kw,
        *(forecast_kw[:, ahead] / rating_kw).swapaxes(0, 1),
        forecast_kw.mean(axis=1) / rating_kw,
        online,
        clock,
        ahead_kw / demand_kw.max(),
    ])  # fmt: skip


def _odds(feeder: Feeder, observation: Observation) -> Array:
    """Return what stands for the clock with an open end. It is bounded at any step."""
    step, day, mt = observation.step, feeder.forecast_steps, feeder.turbines
    clock = [
        1 / (1 + step),
        day / (day + step),
        feeder.weights(day + 1, step)[-1],
        max(feeder.target_steps - step, 0) / max(feeder.target_steps, 1),
    ]
    fuel = expected_deliveries(feeder, step, observation.last_delivery, day).sum(axis=1)
    tanks = fuel / np.maximum(mt.fuel_max, 1e-9) * np.ones((len(observation.online), 1))
    return np.hstack([np.tile(clock, (len(tanks), 1)), tanks])


def encode_action(feeder: Feeder, command: Command, charge_kw: Array) -> Array:
    """Return the targets: pickups, then P (a battery's discharge), charge and Q over ratings."""
    units = feeder.units
    output_kw = command.p_kw.copy()
    output_kw[..., units.storage] += charge_kw
    q_max = np.where(units.q_max_kvar > 0, units.q_max_kvar, 1)
    fractions = (output_kw / units.p_max_kw, charge_kw / feeder.storage.charge_max_kw)
    return np.concatenate([command.pickup, *fractions, command.q_kvar / q_max], axis=-1)


def decode_action(feeder: Feeder, outputs: Array) -> Decision:
    """Undo `encode_action`, within the ratings and with sets on or off. The plant does the rest."""
    units = feeder.units
    ends = np.cumsum([len(feeder.loads), len(units), len(feeder.storage)])
    pickup, output, charge, q = np.split(outputs, ends, axis=-1)
    p_kw = output.clip(0, 1) * units.p_max_kw
    charge_kw = charge.clip(0, 1) * feeder.storage.charge_max_kw
    discharge_kw = p_kw[..., units.storage].copy()
    p_kw[..., units.storage] -= charge_kw
    if feeder.turbines.any_switched:
        p_kw[:, units.turbines] = _on_or_off(feeder, output[:, units.turbines])
    command = Command(pickup.clip(0, 1), p_kw, q.clip(-1, 1) * units.q_max_kvar)
    return Decision(command, {"charge_kw": charge_kw, "discharge_kw": discharge_kw})


def _on_or_off(feeder: Feeder, output: Array) -> Array:
    """Round each set to off or to its running range. If only sets form the grid, one runs."""
    mt = feeder.turbines
    least_kw = np.maximum(mt.p_min_kw * ABOVE_MINIMUM, LEAST_RUNNING * mt.p_max_kw) * mt.switched
    p_kw = output.clip(0, 1) * mt.p_max_kw
    on = p_kw >= np.maximum(mt.on_above_kw, LEAST_RUNNING * mt.p_max_kw) * mt.switched
    if not feeder.storage.droop.any():
        rows = np.flatnonzero(~on[:, mt.droop].any(axis=1))
        on[rows, np.where(mt.droop, output[rows], -np.inf).argmax(axis=1)] = True
    return np.asarray(on * np.clip(p_kw, least_kw, mt.p_max_kw))
