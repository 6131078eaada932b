from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pipeline.evaluation.comparison import summaries
from tests.pipeline.comparisons import make_comparison, with_filter, with_scores


@pytest.fixture(scope="module")
def comparison():
    return make_comparison(episodes=4)


def test_with_equal_bounds_the_intervals_are_those_of_t_tests(comparison):
    ours, theirs = np.array([900, 700, 800, 100]), np.array([910, 730, 820])
    policy, mpc = summaries(with_scores(comparison, policy=ours, mpc=theirs))
    assert (policy.episodes, mpc.episodes, policy.difference) == (4, 3, None)
    alone = stats.ttest_1samp(ours / 1000, 0).confidence_interval()
    paired = stats.ttest_rel(theirs / 1000, ours[:3] / 1000).confidence_interval()
    assert policy.score_ratio == pytest.approx((0.625, *alone))
    assert mpc.difference == pytest.approx((0.02, *paired))


def test_the_ratio_is_one_of_sums_and_the_first_controller_may_be_the_slow_one(comparison):
    uneven = replace(comparison, bounds=np.array([100.0, 200, 700, 1000]))
    mpc, policy = summaries(with_scores(uneven, mpc=[100, 200, 350], policy=[90, 180, 630, 900]))
    assert mpc.score_ratio.value == pytest.approx(0.65)
    assert policy.score_ratio == pytest.approx((0.9, 0.9, 0.9))
    assert policy.difference.value == pytest.approx(0.25)


def test_one_episode_has_no_interval_and_a_zero_bound_no_ratio():
    single = make_comparison(episodes=1)
    mpc = summaries(single)[1]
    assert mpc.score_ratio[1:] == mpc.difference[1:] == (None, None)
    assert np.isnan(summaries(replace(single, bounds=np.zeros(1)))[0].score_ratio.value)


def test_energies_are_means_and_counts_are_totals(comparison):
    run = comparison.trajectories["mpc"]
    run = replace(run, notes={"solve_inaccurate": np.eye(3), "solve_failed": np.ones((3, 3))})
    (mpc,) = summaries(replace(comparison, trajectories={"mpc": run}))
    demand_kw = comparison.feeder.loads.demand_kw[0]
    assert mpc.served_kwh == pytest.approx((run.applied.pickup @ demand_kw).sum() / 3)
    assert (mpc.inaccurate_solves, mpc.failed_solves) == (3, 9)


def test_the_filters_effect(comparison):
    policy, mpc = summaries(with_filter(comparison))
    effect = policy.filter
    assert mpc.filter is None
    assert (effect.violations_before["voltage"], policy.violations["voltage"]) == (3, 0)
    assert effect.score_ratio_before.value == pytest.approx(2 * policy.score_ratio.value)
    assert (effect.mean_change_kw, effect.max_change_kw, effect.unsafe) == (1.5, 18, [(1, 2)])
