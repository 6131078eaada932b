"""Demand from a meter's own file, beside measured or synthetic weather."""

import datetime
import shlex
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from envs.errors import InputError
from envs.scenarios.weather.splits import SPLITS
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from tests.envs.scenarios.files import HOUR, MAY, QUARTER, source, sun, times, write

DENVER = ZoneInfo("America/Denver")
YEAR = times(datetime.datetime(2019, 1, 1), 365)


def code(t):
    """A figure that tells the month, the day and the hour."""
    return 24 * (31 * (t.month - 1) + t.day) + t.hour


def meter(folder, rows, stamp=str, name="load.csv"):
    lines = (f"{stamp(t)},{100 + code(t) / 100:.2f}" for t in rows)
    return {"file": write(folder, "Timestamp,Load [kW]", lines, name), "actual": "Load [kW]"}


def weather(folder, rows, stamp=str):
    return write(folder, "time,wind", (f"{stamp(t)},{code(t) / 10_000:.4f}" for t in rows))


def total_kw(found, drawn):
    return drawn.demand @ found.feeder.loads.peak[0]


def assert_joined(found):
    """In every episode, the demand and the wind are of one month, day and hour."""
    for split in SPLITS:
        drawn = found.draw(split, 200, 0)
        wind = drawn.actual_kw[..., 0] / found.feeder.renewables.p_max_kw[0]
        np.testing.assert_allclose(100 * (total_kw(found, drawn) - 100), 10_000 * wind, atol=1e-4)


@pytest.mark.parametrize("step", [HOUR, QUARTER])
@pytest.mark.parametrize("year", [2019, 2023, 2024])
def test_a_few_weeks_of_a_meter_find_their_place_in_a_year(tmp_path, year, step):
    demand = {"all": meter(tmp_path, times(MAY.replace(year=year), step=step))}
    found = source(weather(tmp_path, YEAR), demand=demand)
    assert_joined(found)
    assert any("by the time of year" in note for note in found.notes) == (year != 2019)
    assert any("only from the 23.0 days" in note for note in found.notes)


def test_a_year_of_hours_keeps_its_dates_for_a_second_meter(tmp_path):
    file = write(tmp_path, "hour,wind", (f"{i},{code(t) / 10_000}" for i, t in enumerate(YEAR)))
    april = times(datetime.datetime(2023, 4, 20), 40)
    demand = {
        source().feeder.loads.names[0]: meter(tmp_path, times(), name="a.csv") | {"rating": 200},
        "all": meter(tmp_path, april),
    }
    joined = source(file, demand=demand).weather
    np.testing.assert_allclose(joined.metered.values[:, 1, 1], 100 + 100 * joined.values[:, 1, 0])


def test_a_meters_year_from_july_covers_a_calendar_year(tmp_path):
    demand = {"all": meter(tmp_path, times(datetime.datetime(2023, 7, 1), 366))}
    found = source(weather(tmp_path, YEAR), demand=demand)
    assert_joined(found)
    assert len(found.weather.values) == 8760 and not found.weather.skipped


def test_no_day_of_demand_serves_two_years(tmp_path):
    file = weather(tmp_path, times(datetime.datetime(2018, 5, 1), 400))
    found = source(file, demand={"all": meter(tmp_path, times())})
    assert_joined(found)
    assert len(found.weather.values) == 23 * 24 and "2019-05-01" in found.weather.span


@pytest.mark.parametrize("spelling", ["%F %R", "%FT%R%z"])
def test_local_time_is_joined_to_utc_across_a_change_of_the_clocks(tmp_path, spelling):
    start = datetime.datetime(2023, 10, 24, tzinfo=datetime.UTC)
    rows = [t.astimezone(DENVER) for t in times(start, 25)]
    file = weather(tmp_path, rows, lambda t: t.astimezone(datetime.UTC))
    demand = {"all": meter(tmp_path, rows, lambda t: t.strftime(spelling))}
    assert_joined(source(file, demand=demand, timezone="America/Denver"))
    if "z" in spelling:
        assert_joined(source(file, demand=demand))


def test_a_meter_with_no_summer_time_and_weather_with_no_zone(tmp_path):
    rows = times(datetime.datetime(2023, 3, 1))
    file = weather(tmp_path, rows, lambda t: f"{t}Z")
    demand = {"all": meter(tmp_path, rows)}
    assert "scenario.timezone" in source(file, demand=demand).warnings[0]
    found = source(file, demand=demand, timezone="America/Denver")
    hours = np.rint(100 * (found.weather.metered.values[:, 1, 0] - 100)) % 24
    assert not found.warnings and (hours == found.weather.hours).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Load [kW]", "{1:.2f}"),
        ("", "{1:.2f}"),
        ("Clinic, as modelled\n\nLoad", "{1:.2f}"),
        ("Last", "{2}"),
        ("", "{2}"),
        ("Hour Ending,Load", "{0},{1:.2f}"),
    ],
)
def test_8760_figures_are_a_year_of_hours(tmp_path, header, row):
    kw = (100 + code(t) / 100 for t in YEAR)
    lines = (row.format(i, v, f"{v:.2f}".replace(".", ",")) for i, v in enumerate(kw, start=1))
    demand = {"all": {"file": write(tmp_path, header, lines, "load.csv")}}
    assert_joined(source(weather(tmp_path, times()), demand=demand))


def test_weather_with_no_dates_is_joined_from_its_first_day(tmp_path):
    lines = (f"{i},{code(t) / 10_000}" for i, t in enumerate(times()))
    found = source(write(tmp_path, "hour,wind", lines), demand={"all": meter(tmp_path, times())})
    assert_joined(found)


@pytest.mark.parametrize("start_hour", [None, 18, "any"])
def test_a_meter_beside_synthetic_sun_is_on_its_clock(tmp_path, start_hour):
    found = source(demand={"all": meter(tmp_path, times())}, start_hour=start_hour)
    days = []
    for split in SPLITS:
        drawn = found.draw(split, 50, 0)
        day, hour = np.divmod(np.rint(100 * (total_kw(found, drawn) - 100)), 24)
        assert (hour[:, 0] == found.start_hours(split, 50, 0)).all()
        assert ((drawn.forecast_kw[..., 0] > 0) == (abs(hour - 12) < 6)).all()
        days.append(set(day.ravel()))
    assert sum(map(len, days)) == len(set().union(*days))


def test_each_load_keeps_its_column_among_several_files(tmp_path):
    own = [
        write(tmp_path, "time,kW", (f"{t},{kw}" for t in times()), f"{kw}.csv") for kw in (20, 200)
    ]
    file = write(tmp_path, "time,pv,B", (f"{t},{sun(t)},30" for t in times()))
    loads = source().feeder.loads
    demand = {loads.names[0]: {"file": own[0]}, "all": {"file": own[1]}, loads.names[1]: "B"}
    kw = source(file, demand=demand).draw("test", 1, 0).demand[0] * loads.peak[0]
    np.testing.assert_allclose([*kw[5, :2], kw[5, 2:].sum()], [20, 30, 200])


@pytest.mark.parametrize("step", [HOUR, QUARTER])
@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Startdatum;Enddatum;Wert;Einheit", ";kWh"),
        ("Zählpunkt;DE0001\nEinheit;kWh\nBeginn;Ende;Wert", ""),
    ],
)
def test_a_meter_with_unknown_titles_and_its_unit_elsewhere(tmp_path, header, unit, step):
    kwh = f"{300 * (step / HOUR):.1f}".replace(".", ",")
    lines = (f"{t:%d.%m.%Y %R};{t + step:%d.%m.%Y %R};{kwh}{unit}" for t in times(step=step))
    found = source(demand={"all": {"file": write(tmp_path, header, lines), "actual": "Wert"}})
    assert found.measured.metered.values[:, 1, 0].tolist() == [300] * len(times(step=step))


def test_a_meters_file_given_as_weather_is_told_the_line_to_type(tmp_path):
    given = meter(tmp_path, times())
    with pytest.raises(InputError) as caught:
        source(given["file"])
    typed = shlex.split(str(caught.value).splitlines()[1])
    assert compose(typed, Config)["scenario"]["demand"] == {"all": given}


def test_what_cannot_be_joined_is_told_why(tmp_path):
    file = weather(tmp_path, times())
    winter = meter(tmp_path, times(datetime.datetime(2023, 1, 1)))
    short = write(tmp_path, "Load", ["300"] * 8759, "short.csv")
    two = write(tmp_path, "time,A,B", (f"{t},300,200" for t in times()), "two.csv")
    mixed = [f"{t},300,{'kW' if t.day < 9 else 'MW'}" for t in times()]
    for given, message in [
        (winter, r"load.csv \(.*2023-01-01.*shares no time of year"),
        ({"file": short}, "a year of 8,760 rows; this has 8,759"),
        ({"file": two}, 'name the column of demand.*"A", "B"'),
        ({"file": write(tmp_path, "time,A,Unit", mixed, "m.csv")}, 'row 194: Unit is "MW"'),
        ({"rating": 5}, "give a column's title as actual"),
    ]:
        with pytest.raises(InputError, match=message):
            source(file, demand={"all": given})
    with pytest.raises(InputError, match=r"demand\.all is in no table"):
        source(demand={"all": "Load"})
