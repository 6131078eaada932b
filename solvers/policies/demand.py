"""The demand as a policy reads it: now by load, and ahead by priority tier."""

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled, dot
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation
from solvers.policies import tiers


class DemandFeatures:
    """Gives each load's level, the total now and next over its mean, and the demand of `Spans`."""

    def __init__(self, feeder: Feeder, by_tier: Array) -> None:
        loads, rules = feeder.loads, feeder.rules
        total_kw = loads.consumed_kw.sum(axis=1)
        self._tiny_kw, self._mean_kw = 1e-6 * total_kw.max(), total_kw.mean()
        self._peak_kw = by_tier * loads.peak[0]
        self._lasting = np.exp(-rules.step_hours / tiers.ERROR_HOURS * np.arange(rules.steps))
        self._last = [tiers.span_ends(rules.steps - step) for step in range(rules.steps)]
        self.widths = [len(loads), 2, 4 * len(by_tier) * tiers.SPANS]
        self._own = np.empty((rules.steps, sum(self.widths)))
        for step, levels in enumerate(loads.levels[:, None]):
            self._read(step, levels, loads.levels[None, step:], self._own[step : step + 1], 0)

    def write(self, observation: Observation, readings: Array, start: int) -> None:
        """Write each scenario's vector into `readings`, from the column `start` on."""
        step, now, forecast = observation.step, observation.demand, observation.demand_forecast
        if now is None or forecast is None:
            readings[:, start : start + self._own.shape[1]] = self._own[step]
        else:
            self._read(step, now, forecast, readings, start)

    def _read(self, step: int, now: Array, forecast: Array, readings: Array, start: int) -> None:
        given = np.ascontiguousarray(now), np.ascontiguousarray(forecast)
        figures = self._peak_kw, self._lasting, self._last[step], self._tiny_kw, self._mean_kw
        _fill(readings, start, *given, *figures)


@compiled()
def _fill(
    readings: Array, start: int, now: Array, forecast: Array, peak_kw: Array, lasting: Array,
    last: Indices, tiny_kw: float, mean_kw: float,
) -> None:  # fmt: skip
    """Write `DemandFeatures`'s vectors. The forecast's present error is expected to fade."""
    (count, loads), steps = peak_kw.shape, forecast.shape[1]
    field, above_kw = count * len(last), np.empty(steps)
    for row in range(len(now)):
        out = readings[row, start:]
        for load in range(loads):
            out[load] = now[row, load]
        out[loads] = out[loads + 1] = 0.0
        for step in range(steps):
            above_kw[step] = 0.0
        for tier in range(count):
            now_kw, said_kw = dot(peak_kw[tier], now[row]), dot(peak_kw[tier], forecast[row, 0])
            error = min((now_kw - said_kw) / (said_kw + tiny_kw), 1.0)
            out[loads] += now_kw / mean_kw
            above, own, span = 0.0, 0.0, 0
            for step in range(steps):
                kw = dot(peak_kw[tier], forecast[row, step]) * (1 + error * lasting[step])
                kw = kw if step else now_kw
                out[loads + 1] += kw / mean_kw * (step == min(1, steps - 1))
                kw += tiny_kw
                above, own = above + above_kw[step], own + kw
                while span < len(last) and last[span] == step:
                    at = loads + 2 + tier * len(last) + span
                    out[at], out[at + field] = above, own
                    out[at + 2 * field], out[at + 3 * field] = above_kw[step], kw
                    span += 1
                above_kw[step] += kw
