"""The chance of survival, and its confidence interval, from the steps that episodes survived."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from envs.arrays import Array, Indices

CONFIDENCE = 0.95


class Chance(NamedTuple):
    """A probability with its confidence interval."""

    probability: float
    low: float
    high: float


class SurvivalCurve(NamedTuple):
    """A `Chance` for each step's end."""

    probability: Array
    low: Array
    high: Array

    def after(self, steps: int) -> Chance:
        """Return the chance of surviving so many steps."""
        return Chance(*(float(figures[steps - 1]) for figures in self))


def survival_curve(survived: Indices, steps: int, weeks: Indices | None = None) -> SurvivalCurve:
    """Return the curve, with Clopper and Pearson's binomial interval.

    Args:
        survived: See `survived_steps`.
        weeks: The turn of measured weather in which each episode starts.
    """
    count, tail = len(survived), (1 - CONFIDENCE) / 2
    week = np.zeros(count, np.int64) if weeks is None else np.unique(weeks, return_inverse=True)[1]
    ended = np.zeros((week.max() + 1, steps + 1))
    np.add.at(ended, (week, np.minimum(survived, steps)), 1)
    alive = ended[:, ::-1].cumsum(axis=1)[:, ::-1]  # (weeks, steps + 1), from the start
    probability = alive[:, 1:].sum(axis=0) / count
    worth = count if weeks is None else _independent_episodes(alive, probability)
    kept, lost = worth * probability, worth * (1 - probability)
    low = np.where(kept > 0, betaincinv(np.maximum(kept, 1e-9), lost + 1, tail), 0)
    high = np.where(lost > 0, betaincinv(kept + 1, np.maximum(lost, 1e-9), 1 - tail), 1)
    return SurvivalCurve(probability, low, high)


def _independent_episodes(alive: Array, probability: Array) -> Array:
    """Return how many independent episodes these are worth, after Korn and Graubard (1998).

    The episodes of a week share their weather, so the jackknife leaves out whole weeks.
    """
    weeks, count = len(alive), alive[:, 0].sum()
    if weeks < 2:
        return np.ones_like(probability)
    others = alive.sum(axis=0) - alive
    variance = (weeks - 1) * (others[:, 1:] / others[:, :1]).var(axis=0)
    binomial = probability * (1 - probability) / count
    inflation = np.maximum(variance / np.maximum(binomial, 1e-300), 1)
    ours, theirs = stdtrit([count - 1, weeks - 1], (1 + CONFIDENCE) / 2)
    return np.asarray(count / inflation * (ours / theirs) ** 2)
