"""Measured weather in outages of unknown length, whose episodes run on from turn to turn."""

import numpy as np
import pytest

from envs.errors import InputError
from envs.scenarios.weather.splits import SPLITS
from envs.simulation.plant import observe
from envs.simulation.rollout import start_state
from tests.envs.scenarios.files import write
from tests.outages import PV, hybrid

WEEK, YEAR = 168, 8760
SCALE = 10_000  # each hour's output is its number over this, so a draw shows where it came from


def numbered(folder, hours=range(YEAR), first="2023-01-01T00:00", steps=336, **keys):
    times = np.datetime64(first) + np.array(hours) * np.timedelta64(1, "h")
    rows = [f"{time}Z,{h / SCALE},{100 + h / 100}" for h, time in zip(hours, times, strict=True)]
    file = write(folder, "time,pv_actual,town_kw", rows)
    return hybrid({"steps": steps}, shape="wind", file=file, **keys)[1]


def hours_met(source, split, count=None):
    drawn = source.draw(split, count or len(source.weather.starts[split]), 0)
    return np.rint(drawn.actual_kw[..., 0] / PV["p_max_kw"] * SCALE).astype(int)


@pytest.mark.parametrize("first", ["2023-01-01T00:00", "2023-01-18T07:00", "2023-07-09T23:00"])
def test_each_split_starts_in_every_month_and_shares_no_hour(tmp_path, first):
    source = numbered(tmp_path, first=first, timezone="America/New_York")
    met = {split: hours_met(source, split) for split in SPLITS}
    assert sum(len(np.unique(each)) for each in met.values()) == YEAR - 24  # the first day
    assert len(np.unique(np.concatenate(list(met.values())))) == YEAR - 24
    for split, hours in met.items():
        assert (np.diff(hours) % WEEK == 1).all() and (np.diff(hours) == 1).mean() > 0.99
        by_month = np.bincount(source.start_times(split, len(hours), 0).months, minlength=13)
        assert by_month[1:].min() >= 6 * 24


def test_an_episode_runs_into_the_next_turn_and_from_the_last_into_the_first(tmp_path):
    met = hours_met(numbered(tmp_path), "test")
    weeks = {hours[0]: list(dict.fromkeys(hours // WEEK)) for hours in met}
    assert weeks[2 * WEEK + 5] == [2, 6, 10]
    assert weeks[50 * WEEK + 5] == [50, 2, 6]


def test_another_length_meets_the_same_weather(tmp_path):
    long, short = (hours_met(numbered(tmp_path, steps=n), "test", 50) for n in (336, 30))
    assert (long[:, :30] == short).all()


def test_a_gap_costs_its_own_hours_alone(tmp_path):
    kept = [hour for hour in range(YEAR) if hour % 100]
    source = numbered(tmp_path, [0, *kept], forecast="exact")
    met = hours_met(source, "test")
    assert set(met[:, 0]) == set(met.ravel()) == {h for h in kept if h // WEEK % 4 == 2}
    assert (np.diff(met) % WEEK == 1).all()
    assert any("meets a gap" in note for note in source.notes)


def test_a_short_file_keeps_the_hour_of_the_day_and_says_that_it_repeats(tmp_path):
    source = numbered(tmp_path, range(2 * WEEK + 60))
    met = hours_met(source, "test")
    assert set(met.ravel()) == set(range(2 * WEEK, 2 * WEEK + 60))
    assert (np.diff(met) % 24 == 1).all()
    assert any("repeats its weather after 2.5 days" in note for note in source.notes)
    with pytest.raises(InputError, match=r"no test window of 24 hours .* Give 3 weeks or more"):
        numbered(tmp_path, range(2 * WEEK + 23))


def test_persistence_is_issued_anew_from_the_week_before_each_step(tmp_path):
    source = numbered(tmp_path, demand={"all": "town_kw"})
    feeder, drawn, met = source.feeder, source.draw("test", 20, 0), hours_met(source, "test", 20)
    assert np.allclose(drawn.demand @ feeder.loads.peak[0], 100 + met / 100)
    for step in (0, 100, 300):
        seen = observe(feeder, drawn, step, start_state(feeder, drawn))
        mean_hour = met[:, step : step + 24] - 4 * 24  # of 1 to 7 days before
        assert np.allclose(seen.forecast_kw[:, :24, 0], PV["p_max_kw"] * mean_hour / SCALE)
        assert np.allclose(seen.demand_forecast @ feeder.loads.peak[0], 100 + mean_hour / 100)


def test_a_stated_error_keeps_its_size(tmp_path):
    drawn = numbered(tmp_path, range(20 * WEEK), forecast=0.2).draw("test", 800, 0)
    error = (drawn.forecast_kw / drawn.actual_kw - 1).std(axis=0)
    assert error[[0, 24, 335], 0] == pytest.approx(0.2, abs=0.02)


def test_start_times_say_what_the_weather_knows(tmp_path):
    source = numbered(tmp_path, timezone="Europe/Brussels", start_hour=18)
    stamps, months = source.start_times("test", 91, 0)
    found = dict(zip(hours_met(source, "test", 91)[:, 0], stamps, strict=True))
    assert found[14 * 24 + 17] == "2023-01-15T18:00"
    assert found[182 * 24 + 16] == "2023-07-02T18:00"
    assert months == [int(stamp[5:7]) for stamp in stamps]

    for hours, first, month in ((YEAR, "01-15T18:00", 1), (3 * WEEK, "day 15 18:00", None)):
        file = write(tmp_path, "hour,pv_actual", [f"{hour},0.5" for hour in range(hours)])
        stamps, months = hybrid(shape="wind", file=file, start_hour=18)[1].start_times(
            "test", 91, 0
        )
        assert (min(stamps), months and min(months)) == (first, month)
    assert hybrid(start_hour=7)[1].start_times("test", 2, 0) == (["07:00", "07:00"], None)
