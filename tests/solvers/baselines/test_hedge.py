"""The hedged forecast in outages of unknown length."""

import numpy as np
import pytest

from envs.simulation.rollout import black_start
from envs.simulation.signals import extended
from solvers.baselines.forecast import expected_demand, fit_hedge, hedged_forecast_kw
from tests.outages import hybrid

BIASED = {"bias": [0.5, 0.7], "demand_error": 0.1}


@pytest.mark.parametrize("steps", [1, 10, 100])
def test_the_hedge_takes_forecasts_of_any_length(steps):
    _, source = hybrid({"steps": steps}, **BIASED)
    feeder, hedge = source.feeder, fit_hedge(source)
    seen = black_start(feeder, source.draw("test", 3, 0))
    longer = seen._replace(
        forecast_kw=extended(feeder, seen.forecast_kw, 500),
        demand_forecast=extended(feeder, seen.demand_forecast, 500),
    )
    for expect, given in ((hedged_forecast_kw, 48), (expected_demand, 24)):
        short, long = expect(feeder, hedge, seen), expect(feeder, hedge, longer)
        assert (short.shape[1], long.shape[1]) == (given, 500)
        np.testing.assert_allclose(long[:, :given], short)
        np.testing.assert_allclose(long[:, 72:96], long[:, 48:72])


def test_without_its_reserve_the_hedged_forecast_has_no_bias_on_any_day():
    _, source = hybrid({"steps": 100}, **BIASED)
    hedge, days = fit_hedge(source), source.draw("test", 300, 0)
    seen = black_start(source.feeder, days)
    likely, hedged = (
        hedged_forecast_kw(source.feeder, hedge._replace(reserve=times * hedge.reserve), seen)
        for times in (0, 1)
    )
    for day in (slice(0, 24), slice(24, 48)):
        assert likely[:, day].mean() == pytest.approx(days.actual_kw[:, day].mean(), rel=0.05)
        assert 0.7 < hedged[:, day].mean() / likely[:, day].mean() < 0.98
