"""The survival curve and its intervals."""

import numpy as np
import pytest
from scipy.stats import binomtest

from envs.simulation.survival_curve import survival_curve


def test_independent_episodes_get_the_exact_binomial_interval():
    curve = survival_curve(np.repeat([1, 2, 3], [20, 950, 30]), 4)
    for steps, kept in enumerate([1000, 980, 30, 0], 1):
        exact = binomtest(kept, 1000).proportion_ci()
        assert curve.after(steps) == pytest.approx((kept / 1000, exact.low, exact.high), abs=1e-9)


def test_the_interval_has_a_width_when_all_survive_or_there_is_one_week():
    survived = np.full(2000, 5)
    assert 0.997 < survival_curve(survived, 5, np.arange(2000) % 13).after(5).low < 0.998
    assert survival_curve(survived, 5, np.zeros(2000, int)).after(5) == pytest.approx((1, 0.025, 1))


def test_resampled_weeks_cover_the_truth_where_the_binomial_interval_does_not():
    rng, weeks = np.random.default_rng(0), np.arange(2000) % 13
    covered = np.zeros(2)
    for _ in range(200):
        survived = (rng.random(2000) < rng.beta(7, 3, 13)[weeks]).astype(int)
        chances = [survival_curve(survived, 1, given).after(1) for given in (weeks, None)]
        covered += [chance.low < 0.7 < chance.high for chance in chances]
    assert 0.91 < covered[0] / 200 < 0.99 and covered[1] / 200 < 0.5
