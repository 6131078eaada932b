"""What a decoded policy's network reads: the observation, scaled to about ±1."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation
from solvers.policies.version_1.limits import turbine_reference_kw

LOOK_AHEAD = (1 / 12, 1 / 4, 1 / 2, 1)  # spans of the forecast means, as parts of the horizon


class Features:
    """Their number does not grow with the buses, and they need no memory of earlier steps.

    In order: fuel, last outputs and charge; load served, plain and by priority; renewable
    output now and its forecast error; forecast means ahead; demand and time; tripped units.
    """

    def __init__(self, feeder: Feeder) -> None:
        mt, ess, loads, steps = feeder.turbines, feeder.storage, feeder.loads, feeder.rules.steps
        left = (steps - np.arange(steps))[:, None]
        ones = np.ones((steps, 1))
        mean_kw = loads.consumed_kw.mean(axis=0)
        served = np.column_stack([mean_kw, mean_kw * loads.priority])
        self._served = served / served.sum(axis=0)

        # A store reads as its surplus over an even drain, which matters more as time runs out.
        urgency = 2 * steps / (left + steps / 8)
        reference_kw = turbine_reference_kw(feeder)
        fuel = reference_kw * mt.fuel_per_kwh * feeder.rules.step_hours * steps
        usable = ess.energy_start_kwh - ess.energy_min_kwh
        self._centre = np.hstack([
            np.minimum(mt.fuel, fuel) * left / steps + np.maximum(mt.fuel - fuel, 0),
            ones * reference_kw,
            ess.energy_min_kwh + usable * left / steps,
            ones * [0.6, 0.6],
        ])  # fmt: skip
        self._gain = np.hstack(
            [urgency / fuel, ones / reference_kw, urgency / ess.energy_max_kwh, ones * [3, 3]]
        )

        self._per_kw = 4 / feeder.renewables.p_max_kw
        self._total_per_kw = 4 / max(feeder.renewables.p_max_kw.sum(), 1e-300)
        spans = np.ceil(np.array(LOOK_AHEAD) * steps).astype(int) + 1
        self._spans = np.minimum(spans, left)
        total_kw = loads.consumed_kw.sum(axis=1)
        total = total_kw / total_kw.mean() - 1
        ahead = [[total[t : t + span].mean() for span in (1, *spans)] for t in range(steps)]
        clock = [1 - 2 * left / steps, 2 / left, 2 / (1 + steps - left)]
        self._calendar = np.hstack([2 * np.array(ahead), *clock])

        self.tripped = len(feeder.units)  # the number of flags at the end
        weather = 2 * len(feeder.renewables) + len(spans)
        self.size = self._gain.shape[1] + weather + self._calendar.shape[1] + self.tripped

    def __call__(self, observation: Observation) -> Array:
        """Return features of shape (scenarios, size)."""
        step, state, available_kw, forecast_kw, online, *_ = observation
        devices = np.concatenate([*state[:3], state.pickup @ self._served], axis=1)
        spans = self._spans[step]
        ahead_kw = forecast_kw.sum(axis=2).cumsum(axis=1)[:, spans - 1] / spans
        parts = [
            (devices - self._centre[step]) * self._gain[step],
            available_kw * self._per_kw - 1,
            (available_kw - forecast_kw[:, 0]) * self._per_kw,
            ahead_kw * self._total_per_kw - 1,
            self._calendar[step : step + 1].repeat(len(online), axis=0),
            ~online,
        ]
        return np.concatenate(parts, axis=1)
