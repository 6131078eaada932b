import numpy as np
import pytest

from envs.errors import InputError
from envs.scenarios.source import ScenarioSettings, build_source
from tests.feeders import make_plant


def source(feeder=None, **keys):
    return build_source(feeder or make_plant("solar_island").feeder, ScenarioSettings.parse(keys))


def test_demand_error_has_its_deviation_is_partly_common_and_lasts():
    drawn = source(demand_error=0.3).draw("train", 2000, 0)
    factor = drawn.demand / drawn.demand_forecast
    assert factor.min() > 0
    assert (factor.mean(), factor.std()) == pytest.approx((1, 0.3), abs=0.01)
    logs = np.log(factor)
    assert np.corrcoef(logs[..., 0].ravel(), logs[..., 1].ravel())[0, 1] == pytest.approx(0.5, 0.1)
    assert np.corrcoef(logs[:, 3].ravel(), logs[:, 4].ravel())[0, 1] == pytest.approx(0.85, 0.03)


def test_demand_error_leaves_the_weather_and_a_longer_list_leaves_the_first():
    plain, uncertain = source(start_hour="any"), source(start_hour="any", demand_error=0.1)
    few, many = uncertain.draw("test", 3, 1), uncertain.draw("test", 9, 1)
    for short, long in zip(few, many, strict=True):
        np.testing.assert_array_equal(short, long[:3])
    np.testing.assert_array_equal(plain.draw("test", 3, 1).actual_kw, few.actual_kw)


@pytest.mark.parametrize(
    "keys", [{}, {"start_hour": 18}, {"start_hour": "any", "profile_hour": "start"}]
)
def test_demand_is_the_feeders_own_where_nothing_varies(keys):
    drawn = source(**keys).draw("test", 2, 0)
    assert drawn.demand is None and drawn.demand_forecast is None


@pytest.mark.parametrize("keys", [{"start_hour": "any"}, {"start_hour": 18, "profile_hour": 0}])
def test_the_profile_and_the_sun_follow_the_clock(keys):
    days = source(shape="solar", **keys)
    drawn, hours = days.draw("test", 200, 0), days.start_hours("test", 200, 0)
    assert set(hours) == (set(range(24)) if keys["start_hour"] == "any" else {18})
    clock = (hours[:, None] + np.arange(24)) % 24
    np.testing.assert_array_equal(drawn.demand, days.feeder.loads.levels[clock])
    np.testing.assert_array_equal(drawn.actual_kw[..., 0] > 0, (clock > 6) & (clock < 18))


@pytest.mark.parametrize(
    "keys", [{"start_hour": 24}, {"profile_hour": "any"}, {"start_hour": True}]
)
def test_a_bad_hour_is_named(keys):
    with pytest.raises(InputError, match="whole hour from 0 to 23"):
        source(**keys)
