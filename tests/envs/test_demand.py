import json

import numpy as np
import pytest

from envs.arrays import take
from envs.errors import InputError
from envs.grid.feeder_record import feeder_from_record, feeder_to_record
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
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
    for short, long in zip(few, take(many, slice(3)), strict=True):
        np.testing.assert_array_equal(short, long)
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


@pytest.mark.parametrize(("steps", "step_hours"), [(6, 1), (36, 1), (48, 0.25), (8, 2)])
def test_a_days_profile_serves_any_horizon(steps, step_hours):
    day_kw = make_plant("solar_island").feeder.loads.demand_kw
    built = make_plant("solar_island", steps=steps, step_hours=step_hours).feeder
    feeder = feeder_from_record(json.loads(json.dumps(feeder_to_record(built))))
    quarters_kw = np.tile(day_kw.repeat(4, axis=0), (3, 1))

    def expected_kw(hour):
        part = quarters_kw[4 * hour : 4 * hour + round(4 * steps * step_hours)]
        return part.reshape(steps, -1, len(feeder.loads)).mean(axis=1)

    np.testing.assert_allclose(feeder.loads.demand_kw, expected_kw(0))
    levels = source(feeder, start_hour=18, profile_hour=0).draw("test", 1, 0).demand[0]
    np.testing.assert_allclose(levels * feeder.loads.peak[0], expected_kw(18))


def test_a_profile_shorter_than_a_day_says_that_it_cannot_follow_the_clock(tmp_path):
    (tmp_path / "p.csv").write_text("step,all\n0,1\n1,0.5\n2,0.7\n")
    feeder = make_plant("36", steps=3, load_profile=str(tmp_path / "p.csv")).feeder
    days = source(feeder, start_hour="any")
    assert days.demand is None and "cannot follow the clock" in days.notes[0]
    with pytest.raises(InputError, match=r"profile_hour=0: The load profile cannot follow"):
        source(feeder, start_hour="any", profile_hour=0)


def logged(tmp_path, demand, title="Load [kW]", scale=1.0, feeder=None, **keys):
    """Four weeks from 05:00, whose load in kW is 100 plus the hours since the first midnight."""
    rows = [f"time,pv,{title},plan"]
    for hour in range(5, 4 * 168):
        time = np.datetime64("2024-01-01T00:00") + np.timedelta64(hour, "h")
        rows.append(f"{time},{hour % 24 / 24},{scale * (100 + hour)},{50 + hour}")
    (tmp_path / "log.csv").write_text("\n".join(rows))
    return source(feeder, file=str(tmp_path / "log.csv"), demand=demand, **keys)


def test_on_measured_weather_the_profile_follows_the_files_clock(tmp_path):
    days = logged(tmp_path, {})
    drawn = days.draw("test", 50, 0)
    clock = (24 * drawn.actual_kw[..., 0] / 1200).round().astype(int)
    assert len(set(clock[:, 0])) > 12
    np.testing.assert_array_equal(drawn.demand, days.feeder.loads.levels[clock])


@pytest.mark.parametrize(
    ("title", "scale"), [("Load [kW]", 1), ("Load (W)", 1e3), ("Load MW", 1e-3), ("Load", 1)]
)
def test_a_measured_total_is_shared_out_and_forecast_from_the_days_before(tmp_path, title, scale):
    days = logged(tmp_path, {"all": title}, title, scale, start_hour=0)
    drawn, loads = days.draw("test", 5, 0), days.feeder.loads
    actual_kw, forecast_kw = (
        part @ loads.peak[0] for part in (drawn.demand, drawn.demand_forecast)
    )
    np.testing.assert_allclose((actual_kw.round(6) - 100) % 24, np.tile(np.arange(24), (5, 1)))
    np.testing.assert_allclose(forecast_kw, actual_kw - 4 * 24)  # the mean of 1 to 7 days ago
    assert np.ptp(drawn.demand / loads.levels, axis=2).max() < 1e-12


def test_one_load_takes_a_column_with_the_files_forecast_and_a_rating(tmp_path):
    meter = {"actual": "Load [kW]", "forecast": "plan", "rating": 800}
    days = logged(tmp_path, {"Clinic": meter}, start_hour=0)
    drawn, loads = days.draw("test", 2, 0), days.feeder.loads
    clinic = np.array(loads.names) == "Clinic"
    np.testing.assert_allclose((drawn.demand - drawn.demand_forecast)[..., clinic], 50 / 800)
    np.testing.assert_array_equal(drawn.demand[0][:, ~clinic], loads.levels[:, ~clinic])


def test_measured_demand_needs_no_renewable_unit(tmp_path):
    feeder = make_plant("solar_island", renewables=[]).feeder
    drawn = logged(tmp_path, {"all": "Load [kW]"}, feeder=feeder).draw("test", 2, 0)
    np.testing.assert_allclose(np.diff(drawn.demand @ feeder.loads.peak[0]), 1)


@pytest.mark.parametrize(
    ("demand", "scale", "message"),
    [
        ({"all": "Load [kW]"}, -1, "row 2.*a negative demand"),
        ({"Clinik": "Load [kW]"}, 1, "no load Clinik to measure. Did you mean Clinic"),
        ({"all": "Load [kW]"}, 1000, "peaks at 771,000 kW"),
        ({"all": "Lode"}, 1, "Lode"),
    ],
)
def test_bad_measured_demand_is_named(tmp_path, demand, scale, message):
    with pytest.raises(InputError, match=message):
        logged(tmp_path, demand, scale=scale)
