from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from envs.simulation.rollout import join
from pipeline.evaluation.comparison import summaries
from pipeline.evaluation.terminal import MARK_NOTE, comparison_table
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


def test_a_bound_near_zero_gives_no_ratio_anywhere(comparison):
    tiny = replace(comparison, bounds=np.full(4, 1e-4))
    policy, mpc = summaries(tiny)
    assert np.isnan([policy.score_ratio.value, mpc.difference.value]).all()
    text = comparison_table(tiny, "")
    assert "the bound is near zero" in text
    assert "nan" not in text
    assert "1.0000" not in text


def test_a_ratio_earned_by_breaking_limits_is_marked(comparison):
    scored = with_scores(comparison, policy=[1060] * 4, mpc=[990] * 3)
    assert "*" not in comparison_table(scored, "")
    scored.trajectories["policy"].outcomes.violations[0, 0, 0] = True
    text = comparison_table(scored, "")
    assert ("*1.0600" in text, " 0.9900" in text, MARK_NOTE in text) == (True, True, True)


def test_a_batched_time_stands_beside_the_time_alone(comparison):
    timed = replace(comparison, alone_seconds={"policy": 7.5})
    policy, mpc = summaries(timed)
    assert (policy.batched, policy.alone_seconds) == (True, 7.5)
    assert (mpc.batched, mpc.alone_seconds) == (False, mpc.decision_seconds)
    header, first, *_ = comparison_table(timed, "").splitlines()[1:]
    assert header.endswith("s/episode  in a batch")
    assert first.split()[-2:] == ["7.5", f"{policy.decision_seconds:.2g}"]


def test_intervals_on_measured_weather_resample_whole_weeks(comparison):
    """Windows of one week share its weather. Taken one by one, they give far too sure a figure."""
    weeks, rng = np.arange(64) % 7, np.random.default_rng(0)
    run = join([comparison.trajectories["policy"]] * 16)
    many = replace(comparison, trajectories={"policy": run}, bounds=np.full(64, 1000.0))
    covered = np.zeros(2)
    for _ in range(400):
        scored = with_scores(many, policy=900 + rng.normal(0, 30, 7)[weeks] + rng.normal(0, 5, 64))
        for place, known in enumerate((weeks, None)):
            _, low, high = summaries(replace(scored, weeks=known))[0].score_ratio
            covered[place] += (low < 0.9 < high) / 400
    assert covered[0] == pytest.approx(0.95, abs=0.03)
    assert covered[1] < 0.6
    (one_week,) = summaries(replace(scored, weeks=0 * weeks))
    assert (one_week.weeks, one_week.score_ratio.low) == (1, None)
