"""How far the budget looks ahead, and in which spans of steps."""

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.simulation.signals import extended

FINE_HOURS = 24  # the steps that are played one by one
SPAN_HOURS = ((72, 3), (np.inf, 6))  # up to which hour ahead the later spans are how long


def is_plain(feeder: Feeder) -> bool:
    """Tell whether the outage has neither an `OutageModel` nor a survival target."""
    return feeder.plain_outage and not feeder.target_steps


class LookAhead:
    """The steps ahead of one step, in spans. In a plain outage every span is one step."""

    def __init__(self, feeder: Feeder, step: int) -> None:
        self._feeder, self._step = feeder, step
        steps, rules = feeder.steps_ahead(step), feeder.rules
        self.fine = steps if is_plain(feeder) else min(rules.steps_before(FINE_HOURS), steps)
        starts, first = [np.arange(self.fine)], self.fine
        for until_hour, hours in SPAN_HOURS:
            last = steps if np.isinf(until_hour) else min(rules.steps_before(until_hour), steps)
            starts.append(np.arange(first, last, rules.steps_before(hours)))
            first = max(first, last)
        self.starts: Indices = np.concatenate(starts)
        self.spans = np.diff(self.starts, append=steps).astype(float)
        self.steps = steps

    def means(self, forecast: Array) -> Array:
        """Return each span's mean of a forecast, whose second axis is the step."""
        if self.fine == self.steps <= forecast.shape[1]:
            return forecast[:, : self.steps]
        given = np.arange(forecast.shape[1], dtype=float)
        source = extended(self._feeder, given[None], self.steps)[0].astype(int)
        span = np.arange(len(self.spans)).repeat(self.spans.astype(int))
        weights = np.zeros((len(self.spans), forecast.shape[1]))
        np.add.at(weights, (span, source), 1 / self.spans[span])
        return forecast @ weights.T if forecast.ndim == 2 else weights @ forecast

    def spans_within(self, steps: int) -> int:
        """Return how many spans begin within so many steps."""
        return int(np.searchsorted(self.starts, steps))

    def kept_levels(self, priorities: Array, critical: int, chance: float, lead: int) -> Array:
        """Return the level that each tier must leave energy for in each span: (tiers, spans).

        With an open end, tier k is served only while the energy would carry each higher tier j
        for the time τ at which chance·p_j·S(t + τ) = p_k·S(t).

        Args:
            critical: How many of the first tiers must last to the survival target in any case.
            chance: Of the conditions that the energy is counted in.
            lead: The steps from now to t.
        """
        duration, hours = self._feeder.outage.duration, self._feeder.rules.step_hours
        assert duration is not None
        ratio = (priorities[:, None] / np.maximum(chance * priorities, 1e-300)).clip(1e-9, 1)
        steps = lead + duration.hours_until(ratio, (self._step + lead) * hours) / hours
        steps[:, :critical] = steps[:, :critical].clip(self._feeder.target_steps - self._step)
        steps = np.tril(steps.clip(lead + 1), -1)
        steps = np.maximum.accumulate(steps[:, ::-1], axis=1)[:, ::-1]  # a level has no gaps
        return np.asarray(((steps[..., None] - self.starts) / self.spans).clip(0, 1).sum(axis=1))
