"""The demand as a policy reads it: now by load, and ahead by priority tier."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, check_shape
from envs.compiling import compiled, dot
from envs.grid.feeder import Feeder
from envs.simulation.layout import Layout
from envs.simulation.signals import Observation, extended
from solvers.policies import tiers


class DemandReadings(NamedTuple):
    """The last four fields are those of `tiers.Spans`, as (scenarios, tiers × spans)."""

    level: Array  # of each load now; see `Loads.peak`
    soon: Array  # the total in this step and in the next, over its mean
    above: Array
    own: Array
    peak_above: Array
    peak_own: Array


class DemandReader:
    """Sums an observation's demand by tier and span. The feeder's own demand is summed once."""

    def __init__(self, feeder: Feeder, members: Array) -> None:
        """Take the feeder and its `tiers.load_tiers`."""
        loads, rules = feeder.loads, feeder.rules
        total_kw, by_span = loads.consumed_kw.sum(axis=1), len(members) * tiers.SPANS
        self._tiny_kw, self._mean_kw = 1e-6 * total_kw.max(), total_kw.mean()
        self._feeder, self._peak_kw = feeder, members * loads.peak[0]
        lead = np.arange(tiers.window_steps(feeder))
        self._lasting = np.exp(-rules.step_hours / tiers.ERROR_HOURS * lead)
        self.layout = Layout(
            DemandReadings, level=len(loads), soon=2, above=by_span, own=by_span,
            peak_above=by_span, peak_own=by_span,
        )  # fmt: skip
        self._own = [
            self._read(now, loads.levels[None, step:], tiers.span_ends(feeder, step))
            for step, now in enumerate(loads.levels[: rules.steps * (not feeder.open_ended), None])
        ]

    def __call__(self, observation: Observation, last: Indices) -> Array:
        """Return packed `DemandReadings` for each scenario, given each span's last step."""
        count, forecast = len(observation.online), observation.demand_forecast
        if observation.demand is not None and forecast is not None:
            if self._feeder.open_ended:
                forecast = extended(self._feeder, forecast, last[-1] + 1)
            return self._read(observation.demand, forecast, last)
        own = self._own[observation.step]
        return own if count == 1 else own.repeat(count, 0)

    def _read(self, now: Array, forecast: Array, last: Indices) -> Array:
        count, loads = len(now), self._peak_kw.shape[1]
        check_shape("the demand", now, (count, loads))
        check_shape("the demand's forecast", forecast, (count, int(last[-1]) + 1, loads))
        given = np.ascontiguousarray(now), np.ascontiguousarray(forecast)
        figures = self._peak_kw, self._lasting, last, self._tiny_kw, self._mean_kw
        return _sum_ahead(*given, *figures, self.layout.edges)


@compiled()
def _sum_ahead(
    now: Array, forecast: Array, peak_kw: Array, lasting: Array, last: Indices, tiny_kw: float,
    mean_kw: float, edges: Indices,
) -> Array:  # fmt: skip
    """Return packed `DemandReadings`, whose fields lie between `edges`.

    A tier's demand t steps ahead is its forecast times 1 + e × lasting[t], where e is the relative
    error of its forecast for this step.
    """
    steps, packed = forecast.shape[1], np.zeros((len(now), edges[-1]))
    _, soon, above, own, peak_above, peak_own, _ = edges
    higher_kw = np.empty(steps)
    for row, found in enumerate(packed):
        found[:soon] = now[row]
        higher_kw.fill(0.0)
        for tier in range(len(peak_kw)):
            now_kw, said_kw = dot(peak_kw[tier], now[row]), dot(peak_kw[tier], forecast[row, 0])
            error = min((now_kw - said_kw) / (said_kw + tiny_kw), 1.0)
            found[soon] += now_kw / mean_kw
            higher_sum, own_sum, span = 0.0, 0.0, 0
            for step in range(steps):
                kw = dot(peak_kw[tier], forecast[row, step]) * (1 + error * lasting[step])
                kw = kw if step else now_kw
                found[soon + 1] += kw / mean_kw * (step == min(1, steps - 1))
                kw += tiny_kw
                higher_sum, own_sum = higher_sum + higher_kw[step], own_sum + kw
                while span < len(last) and last[span] == step:
                    at = tier * len(last) + span
                    found[above + at], found[own + at] = higher_sum, own_sum
                    found[peak_above + at], found[peak_own + at] = higher_kw[step], kw
                    span += 1
                higher_kw[step] += kw
    return packed
