import copy
import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.scenarios.weather.measured import step_means
from envs.scenarios.weather.splits import SPLITS
from tests.feeders import bundled_plant, make_plant, make_source

SHARED = Path(__file__).parents[3] / "shared" / "weather"
WEEK = 168
START = datetime.datetime(2023, 2, 1)


def write_weather(folder, samples=5 * WEEK, title="hour", stamp=str, edit=lambda rows: rows):
    """Site a's forecast counts the samples, so a draw tells where it came from."""
    rows = [f"{stamp(i)},{i / 10_000},0.25,0.5,{i % 2}" for i in range(samples)]
    path = folder / "weather.csv"
    path.write_text("\n".join([f"{title},a_forecast,a_actual,b_forecast,b_actual", *edit(rows)]))
    return str(path)


def source(file, plant=None, **changes):
    return make_source(plant or bundled_plant("36"), "measured", file=file, **changes)


def samples_of(scenarios):
    return np.rint(scenarios.forecast_kw[:, :, 0] / 200 * 10_000).astype(int)


def every_window(source, split):
    return samples_of(source.draw(split, len(source.weather.starts[split]), seed=0))


def spelt(spelling):
    return lambda hour: (START + datetime.timedelta(hours=hour)).strftime(spelling)


def test_windows_hold_the_files_figures_times_the_rating(tmp_path):
    drawn = source(write_weather(tmp_path)).draw("test", 5, seed=1)
    hours = samples_of(drawn)
    assert (np.diff(hours) == 1).all()
    np.testing.assert_allclose(drawn.actual_kw[:, :, 0], 50)
    np.testing.assert_allclose(drawn.forecast_kw[:, :, 1], 100)
    np.testing.assert_allclose(drawn.actual_kw[:, :, 1], 200 * (hours % 2))


@pytest.mark.parametrize("steps", [1, 24, 72, 200])
def test_splits_share_no_week_and_each_meets_every_season(tmp_path, steps):
    year = source(write_weather(tmp_path, 8760), make_plant("36", steps=steps))
    weeks = [set(np.unique(every_window(year, split) // WEEK)) for split in SPLITS]
    assert sum(map(len, weeks)) == len(set.union(*weeks)) >= 52
    for own in weeks:
        assert {week // 13 for week in own} >= {0, 1, 2, 3}


def test_no_window_repeats_until_all_are_used_and_a_larger_draw_only_extends(tmp_path):
    weather = source(write_weather(tmp_path))
    first = samples_of(weather.draw("test", 300, seed=3))[:, 0]
    assert sorted(first[:145]) == sorted(first[145:290]) == list(range(2 * WEEK, 3 * WEEK - 23))
    assert (samples_of(weather.draw("test", 7, seed=3))[:, 0] == first[:7]).all()
    assert (samples_of(weather.draw("test", 7, seed=4))[:, 0] != first[:7]).any()


@pytest.mark.parametrize("row", [[], ["50,0.005,,0.5,0"], ["50,0.005,0.25,NaN,0"]])
def test_windows_with_a_gap_are_skipped_and_counted(tmp_path, row):
    gappy = source(write_weather(tmp_path, edit=lambda rows: rows[:50] + row + rows[51:]))
    assert gappy.weather.skipped == 24
    windows = every_window(gappy, "train")
    assert len(windows) == 3 * 145 - 24
    assert 50 not in windows


def test_named_sites_replace_the_order_and_other_sites_do_not_count(tmp_path):
    file = write_weather(tmp_path, edit=lambda rows: ["0,broken,,0.5,0", *rows[1:]])
    named = source(file, sites={"res_707": "B"})
    assert named.weather.skipped == 0
    np.testing.assert_allclose(named.draw("train", 3, seed=0).forecast_kw, 100)


def test_sites_repeat_where_there_are_more_units(tmp_path):
    sites = source(write_weather(tmp_path), bundled_plant("141")).weather.sites
    assert sites == {"res_12": "a", "res_43": "b", "res_88": "a"}


def test_windows_can_start_at_one_hour_of_the_day(tmp_path):
    file = write_weather(tmp_path, stamp=lambda i: i + 5)
    assert set((every_window(source(file, start_hour=18), "train")[:, 0] + 5) % 24) == {18}


@pytest.mark.parametrize("step_hours", [1 / 12, 0.08333])
def test_five_minute_steps_hold_each_hours_value(tmp_path, step_hours):
    plant = make_plant("36", steps=72, step_hours=step_hours)
    hours = samples_of(source(write_weather(tmp_path), plant).draw("test", 4, seed=0))
    assert (hours - hours[:, :1] == np.arange(72) // 12).all()


def test_hourly_steps_average_quarter_hours(tmp_path):
    file = write_weather(tmp_path, 12 * WEEK, stamp=lambda i: i / 4)
    np.testing.assert_allclose(source(file).draw("test", 4, seed=0).actual_kw[:, :, 1], 100)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.integers(1, 50))
def test_resampling_keeps_the_energy_and_the_range(values, steps):
    means = step_means(np.reshape(values, (1, -1, 1, 1)), np.linspace(0, len(values), steps + 1))
    assert means.mean() == pytest.approx(np.mean(values), abs=1e-12)
    assert min(values) - 1e-12 <= means.min() <= means.max() <= max(values) + 1e-12


def with_summer_time(hour):
    zone = datetime.timezone(datetime.timedelta(hours=2 if hour < 100 else 1))
    return (START.replace(tzinfo=datetime.UTC) + datetime.timedelta(hours=hour)).astimezone(zone)


@pytest.mark.parametrize(
    ("title", "stamp"),
    [
        ("time_utc", spelt("%Y-%m-%dT%H:%MZ")),
        ("Timestamp", spelt("%d.%m.%Y %H:%M:%S")),
        ("time", spelt("%m/%d/%y %I:%M %p")),
        ("time", spelt('"%b %d, %Y %H:%M"')),
        ("Date,Time", spelt("%Y/%m/%d,%H:%M")),
        ("hour,date", spelt("%H,%Y%m%d")),
        ("time", with_summer_time),
        ("time", lambda hour: round(44958 + hour / 24, 5)),
        ("time", lambda hour: 1675209600 + 3600 * hour),
    ],
)
def test_every_spelling_of_time_gives_the_same_scenarios(tmp_path, title, stamp):
    expected = source(write_weather(tmp_path)).draw("test", 9, seed=0)
    file = write_weather(tmp_path, title=title, stamp=stamp, edit=reversed)
    np.testing.assert_array_equal(source(file).draw("test", 9, seed=0)[:2], expected[:2])


def test_a_copy_draws_the_same_without_the_file(tmp_path):
    original = source(write_weather(tmp_path))
    expected = original.draw("train", 4, seed=0)
    (tmp_path / "weather.csv").unlink()
    np.testing.assert_array_equal(
        copy.deepcopy(original).draw("train", 4, seed=0)[:2], expected[:2]
    )


def added(row):
    return {"edit": lambda rows: [*rows, row]}


@pytest.mark.parametrize(
    ("file", "settings", "message"),
    [
        (added("840,0.5,153.2,0,0"), {}, 'row 842: a_actual is "153.2", which is not per unit'),
        (added("7,0,0,0,0"), {}, "row 842: .* the same minute as row 9"),
        (added("840.5,0,0,0,0"), {}, "row 842: .* 90 minutes after row 841"),
        (added("1e9,0,0,0,0"), {}, "limit of 2,000,000 intervals"),
        (added("1e308,0,0,0,0"), {}, "row 842: .* out of range"),
        ({"samples": 2 * WEEK}, {}, "too little data: its 14.0 days hold no test window"),
        ({"title": "when"}, {}, "no column hour or time"),
        ({"title": "time"}, {}, 'row 2: time is "0", which is not a date'),
        ({"title": "time", "stamp": spelt("%d/%m/%Y %H:%M"), "samples": 48}, {}, "day or month"),
        ({}, {"sites": {"res_707": "c"}}, "has no site c. Choose from: a, b"),
        ({}, {"sites": {"res_70": "a"}}, "no renewable unit res_70. Did you mean res_707"),
        ({}, {"lull_probability": 0.5}, "lull_probability acts on synthetic weather only"),
    ],
)
def test_a_fault_gets_the_place_and_the_cure(tmp_path, file, settings, message):
    with pytest.raises(InputError, match=message):
        source(write_weather(tmp_path, **file), **settings)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the recorded weather is not distributed")
@pytest.mark.parametrize(
    ("name", "has_gaps"), [("year", False), ("elia_2023", False), ("elia_2025_with_gaps", True)]
)
def test_recorded_weather_is_read(name, has_gaps):
    recorded = source(str(SHARED / f"{name}.csv"), bundled_plant("141"))
    assert (recorded.weather.skipped > 0) == has_gaps
    for split, starts in recorded.weather.starts.items():
        drawn = recorded.draw(split, len(starts), seed=0)
        assert len(starts) >= 64
        assert 0 <= drawn.actual_kw.min() < drawn.actual_kw.max() <= 2800


def test_a_source_tells_the_week_of_each_episode(tmp_path):
    measured = source(write_weather(tmp_path, 15 * WEEK))
    weeks = measured.weeks("test", 40, seed=3)
    assert set(weeks) == {2, 7, 12}
    np.testing.assert_array_equal(weeks, samples_of(measured.draw("test", 40, 3))[:, 0] // WEEK)
    assert make_source(bundled_plant("36")).weeks("test", 40, seed=3) is None
