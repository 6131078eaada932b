"""The demand as a policy reads it: now by load, and ahead by priority tier."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation
from solvers.policies import tiers


class DemandReader:
    """Gives each load's level, the total now and next over its mean, and `demand_over_spans`."""

    def __init__(self, feeder: Feeder, by_tier: Array) -> None:
        loads, rules = feeder.loads, feeder.rules
        total_kw = loads.consumed_kw.sum(axis=1)
        self._tiny_kw, self._mean_kw = 1e-6 * total_kw.max(), total_kw.mean()
        self._peak_kw = by_tier * loads.peak[0]
        self._lasting = np.exp(-rules.step_hours / tiers.ERROR_HOURS * np.arange(rules.steps))
        self._last = [tiers.span_ends(rules.steps - step) for step in range(rules.steps)]
        self._own = [
            self._read(step, loads.levels[None, step], loads.levels[None, step:])
            for step in range(rules.steps)
        ]
        self.widths = [len(loads), 2, 4 * len(by_tier) * tiers.SPANS]

    def __call__(self, observation: Observation) -> Array:
        """Return one vector per scenario."""
        step, now, forecast = observation.step, observation.demand, observation.demand_forecast
        if now is None or forecast is None:
            return self._own[step].repeat(len(observation.online), axis=0)
        return self._read(step, now, forecast)

    def _read(self, step: int, now: Array, forecast: Array) -> Array:
        """The forecast's present error is expected to fade over hours."""
        tier_kw = self._peak_kw @ forecast.swapaxes(1, 2)
        now_kw, said_kw = self._peak_kw @ now[:, :, None], tier_kw[:, :, :1]
        error = np.minimum((now_kw - said_kw) / (said_kw + self._tiny_kw), 1)
        tier_kw *= 1 + error * self._lasting[: tier_kw.shape[2]]
        tier_kw[:, :, :1] = now_kw
        soon = tier_kw.take([0, 1], axis=2, mode="clip").sum(axis=1) / self._mean_kw
        ahead = tiers.demand_over_spans(tier_kw + self._tiny_kw, self._last[step])
        return np.concatenate([now, soon, ahead], axis=1)
