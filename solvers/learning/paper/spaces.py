"""The paper's state (15) and action (16), scaled for a network."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.scenarios.weather.synthetic import MEAN_OUTPUT
from envs.simulation.signals import Command, Observation

# Inputs per unit of a renewable's rating. The present error stands out, or the policy never
# learns to offset it, and the droop units break their ramp in its place.
FORECAST_GAIN, ERROR_GAIN = 2.0, 30.0
RAMPS_PER_UNIT = 4.0  # a turbine's action counts in this many ramps, or in its rating if less


class Action(NamedTuple):
    """The parts of one step of an action. The last axis of each runs over devices."""

    pickup: NDArray[Any]  # ρ
    turbine: NDArray[Any]  # in units of `turbine_unit_kw`
    charge: NDArray[Any]  # per unit of the rating
    discharge: NDArray[Any]
    renewable: NDArray[Any]  # 1 − κ: per unit of the forecast, eq. (9)
    reactive: NDArray[Any]  # per unit of the limit, for every unit


def layer_sizes(
    loads: int, turbines: int, storage: int, renewables: int, window: int
) -> tuple[int, int]:
    """Return the network's numbers of inputs and of outputs, which count both μ and log σ."""
    inputs = storage + turbines + loads + window * (2 * loads + renewables)
    return inputs, 2 * window * (2 * renewables + 2 * turbines + loads + 3 * storage)


class Spaces:
    """Turns observations into states, and actions into commands, for one feeder and window."""

    def __init__(self, feeder: Feeder, window: int) -> None:
        self.feeder, self.window = feeder, window
        loads, mt, ess, res = feeder.loads, feeder.turbines, feeder.storage, feeder.renewables
        self.inputs, self.outputs = layer_sizes(len(loads), len(mt), len(ess), len(res), window)
        widths = [len(part) for part in (loads, mt, ess, ess, res, feeder.units)]
        self.width = sum(widths)  # of one step of an action
        self._parts = [
            slice(end - n, end) for n, end in zip(widths, np.cumsum(widths), strict=True)
        ]
        self.turbine_unit_kw = np.minimum(mt.p_max_kw, RAMPS_PER_UNIT * mt.ramp_up_kw)
        demand = np.hstack([loads.demand_kw, loads.demand_kvar])
        peak = np.maximum(np.abs(demand).max(axis=0), 1e-9)
        self._demand = (demand - demand[0]) / (peak * np.sqrt(len(loads)))

    def split(self, actions: NDArray[Any]) -> Action:
        """Return views of the parts of `actions`, whose last axis is one step."""
        return Action(*(actions[..., part] for part in self._parts))

    def renewable_kw(self, observation: Observation) -> Array:
        """Return the output on offer now, then the forecast: (scenarios, window, renewables)."""
        ahead = np.minimum(np.arange(self.window), observation.forecast_kw.shape[1] - 1)
        forecast_kw = observation.forecast_kw[:, ahead]
        forecast_kw[:, 0] = observation.available_kw
        return forecast_kw

    def state(self, observation: Observation) -> Array:
        """Return x, eq. (15). Past the horizon, forecasts repeat their last value.

        A renewable unit's entry for this step is its output on offer less its forecast.
        The loads' many entries are scaled down, so that they do not drown the few others.
        """
        feeder, state, count = self.feeder, observation.state, len(observation.online)
        steps = np.minimum(observation.step + np.arange(self.window), feeder.rules.steps - 1)
        output = self.renewable_kw(observation) / feeder.renewables.p_max_kw
        forecast = FORECAST_GAIN * (output - MEAN_OUTPUT)
        error_kw = observation.available_kw - observation.forecast_kw[:, 0]
        forecast[:, 0] = ERROR_GAIN * error_kw / feeder.renewables.p_max_kw
        return np.hstack(
            [
                state.energy_kwh / feeder.storage.energy_max_kwh - 0.5,
                state.fuel / np.maximum(feeder.turbines.fuel, 1e-9) - 0.5,
                (state.pickup - 0.5) / (2 * np.sqrt(len(feeder.loads))),
                np.tile(self._demand[steps].ravel(), (count, 1)),
                forecast.reshape(count, -1),
            ]
        )

    def command(self, actions: Array, renewable_kw: Array) -> Command:
        """Return the set-points of one step's `actions`. Storage is netted, eq. (7c)."""
        action, ess = self.split(actions), self.feeder.storage
        p_kw = [
            action.turbine * self.turbine_unit_kw,
            action.discharge * ess.discharge_max_kw - action.charge * ess.charge_max_kw,
            action.renewable * renewable_kw,
        ]
        q_kvar = action.reactive * self.feeder.units.q_max_kvar
        return Command(action.pickup, np.concatenate(p_kw, axis=-1), q_kvar)

    def action_gradient(self, by_command: Command, renewable_kw: Array) -> Array:
        """Turn a gradient by the command into one by the action: the adjoint of `command`."""
        units, ess, by_kw = self.feeder.units, self.feeder.storage, by_command.p_kw
        gradient = Action(
            pickup=by_command.pickup,
            turbine=by_kw[..., units.turbines] * self.turbine_unit_kw,
            charge=-by_kw[..., units.storage] * ess.charge_max_kw,
            discharge=by_kw[..., units.storage] * ess.discharge_max_kw,
            renewable=by_kw[..., units.renewables] * renewable_kw,
            reactive=by_command.q_kvar * units.q_max_kvar,
        )
        return np.concatenate(gradient, axis=-1)
