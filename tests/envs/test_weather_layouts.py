"""Weather as services and loggers lay it out. The figures are made up, and known in closed form."""

import datetime
import shlex
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from tests.feeders import bundled_plant, make_source

BRUSSELS = ZoneInfo("Europe/Brussels")
HOUR, QUARTER = datetime.timedelta(hours=1), datetime.timedelta(minutes=15)
SPRING, AUTUMN = (datetime.datetime(2021, month, 20, tzinfo=datetime.UTC) for month in (3, 10))


def series(start=SPRING, step=HOUR, days=23):
    """Instants with their output, which never repeats within a day."""
    return [(start + i * step, (i % 101) / 125) for i in range(days * 24 * HOUR // step)]


def write(folder, lines):
    (folder / "weather.csv").write_text("\n".join(lines))
    return str(folder / "weather.csv")


def read(file, **keys):
    return make_source(bundled_plant("36"), "measured", file=file, **keys).weather


def assert_holds(weather, rows):
    np.testing.assert_allclose(weather.values[:, 1, 0], [value for _, value in rows], atol=1e-9)


def line_to_type(file):
    """Return the sites of the refusal's line, once it has been through a shell and Hydra."""
    with pytest.raises(InputError) as caught:
        read(file)
    return compose(shlex.split(str(caught.value).splitlines()[1]), Config)["scenario"]["sites"]


def local(instant):
    return instant.astimezone(BRUSSELS)


def pvwatts_before_2022(rows):
    head = ["PVWatts: Hourly PV Performance Data,,,,", "DC System Size (kW):,7.5,,,", ",,,,"]
    head.append("Month,Day,Hour,Beam Irradiance (W/m^2),AC System Output (W)")
    body = [f"{t.month},{t.day},{t.hour},900,{7500 * v}" for t, v in rows]
    return [*head, *body, "Totals, , ,99999,99999"]


def pvwatts_with_units(rows):
    lines = pvwatts_before_2022(rows)
    return [*lines[:4], "-,-,-,W/m^2,W", *lines[4:]]


def pvgis(rows):
    head = ["Latitude (decimal degrees):\t50.1", "", "Slope: 35 deg. "]
    head += ["Nominal power of the PV system (c-Si) (kWp):\t2.5", "time,P,G(i),H_sun,T2m,WS10m,Int"]
    body = [f"{t:%Y%m%d:%H}10,{2500 * v:.2f},700.1,20.5,9.1,3.2,0.0" for t, v in rows]
    return [*head, *body, "", "P: PV system power (W)", "T2m: 2-m air", "PVGIS (c) EU, 2001-2024"]


def ninja_wind(rows):
    head = ["# Renewables.ninja Wind (Point API) - 50.1, 4.2 - Version: 1.3"]
    head.append(
        "# Units: time in UTC, local_time in Europe/Brussels, electricity in kW, a in kW/m²"
    )
    head.append('"# {""params"": {""lat"": ""50.1"", ""capacity"": 900, ""height"": ""80""}}"')
    body = [f"{t:%Y-%m-%d %H:%M},{local(t):%Y-%m-%d %H:%M},{900 * v:.3f},7.7" for t, v in rows]
    return [*head, "time,local_time,electricity,wind_speed", *body]


def plain(rows):
    return [",temperature,Solar (kW/kWp)", *(f"{t:%Y-%m-%d %H:%M},0.5,{v}" for t, v in rows)]


@pytest.mark.parametrize(
    ("layout", "site"),
    [
        (pvwatts_before_2022, "pv"),
        (pvgis, "pv"),
        (pvwatts_with_units, "pv"),
        (ninja_wind, "wind"),
        (plain, "solarkwkwp"),
    ],
)
def test_downloads_load_as_they_are(tmp_path, layout, site):
    weather = read(write(tmp_path, layout(series())))
    assert_holds(weather, series())
    assert set(weather.sites.values()) == {site}


def test_elia_with_its_regions_newest_first(tmp_path):
    rows = series(AUTUMN, QUARTER)
    lines = [
        "Datetime;Resolution code;Region;Measured & Upscaled;Most recent forecast;Most recent P10;"
        "Day Ahead 11AM forecast;Day Ahead 11AM P10;Monitored capacity;Load factor"
    ]
    for number, (time, value) in reversed(list(enumerate(rows))):
        for region, mw, share in (("Belgium", 5000 + number, value), ("Liège", 400, 0.5)):
            lines.append(
                f"{local(time).isoformat()};PT15M;{region};{mw * share};9;8;{mw / 4};7;{mw};3"
            )
    file = write(tmp_path, lines)
    sites = line_to_type(file)
    weather = read(file, sites=sites | {"res_711": sites["all"] | {"rows": "liège"}})
    assert_holds(weather, rows)
    np.testing.assert_allclose(weather.values[:, 0], 0.25)
    np.testing.assert_allclose(weather.values[:, 1, 1], 0.5)
    with pytest.raises(InputError, match=r"rows are of Belgium, Liège.* rows: \[Belgium\]"):
        read(file, sites={"all": sites["all"] | {"rows": []}})


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_entsoe_with_a_column_for_each_type(tmp_path, start):
    """It writes CET in summer too, and keeps an empty row for the hour that the clocks skip."""
    lines = ['"Area","MTU","Biomass  - Actual Aggregated [MW]","Solar  - Actual Aggregated [MW]"']
    for time, value in series(start):
        naive = local(time).replace(tzinfo=None)
        if naive == datetime.datetime(2021, 3, 28, 3):
            lines.append('"BZN|BE","28.03.2021 02:00 - 28.03.2021 03:00 (CET)","",""')
        mtu = f"{naive:%d.%m.%Y %H:%M} - {naive + HOUR:%d.%m.%Y %H:%M} (CET)"
        lines.append(f'"BZN|BE","{mtu}","n/e","{5000 * value:.0f}"')
    file = write(tmp_path, lines)
    site = line_to_type(file)["all"]
    assert site == {"actual": "Solar - Actual Aggregated [MW]", "rating": 4000}
    assert_holds(read(file, sites={"all": site | {"rating": "5 GW"}}), series(start))


def test_entsoe_with_a_row_for_each_type(tmp_path):
    lines = ["MTU (CET/CEST),Area,Production Type,Generation (MW)"]
    for time, value in series(AUTUMN):
        mtu = f"{local(time):%d/%m/%Y %H:%M:%S} - {local(time + HOUR):%d/%m/%Y %H:%M:%S}"
        lines += [f"{mtu},BE,Nuclear,4000", f"{mtu},BE,Wind Onshore,{2000 * value}"]
    file = write(tmp_path, lines)
    site = line_to_type(file)["all"]
    assert site["rows"] == ["Wind Onshore"]
    assert_holds(read(file, sites={"all": site | {"rating": 2000}}), series(AUTUMN))


def test_a_logger_with_a_row_of_units_and_energy_by_interval(tmp_path):
    rows = series(step=QUARTER)
    body = [f"{t:%d.%m.%Y %H:%M};{2500 * v:.0f};ok" for t, v in rows]
    file = write(tmp_path, ["Anlage 7", "Stempel;Ertrag;Status", "[dd.MM.yyyy HH:mm];[Wh];", *body])
    site = line_to_type(file)["all"]
    assert site["rating"] == 8000
    assert_holds(read(file, sites={"all": site | {"rating": "10 kWp"}}), rows)


def test_a_workbook_with_dates_and_times_in_cells_of_their_own(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "pv_actual"])
    for time, value in series():
        book.active.append([time.date(), time.time(), value])
    book.save(tmp_path / "weather.xlsx")
    assert_holds(read(str(tmp_path / "weather.xlsx")), series())


NEW_YEAR, LEAP = (datetime.datetime(*date) for date in ((2021, 12, 20), (2024, 2, 20)))


@pytest.mark.parametrize(
    ("titles", "stamp", "start"),
    [
        ("YEAR,MO,DY,HR", lambda t: f"{t:%Y,%m,%d,%H}", NEW_YEAR),
        ("Month,Day,Hour", lambda t: f"{t:%b,%d},{t.hour + 1}", NEW_YEAR),
        ("Day,Month,Time", lambda t: f"{t:%d,%m,%H:%M}", LEAP),
        ("Date,Hour", lambda t: f"{t:%Y-%m-%d,%H} - {t + HOUR:%H}", LEAP),
        ("Date,Hour,Min", lambda t: f"{t:%Y-%m-%d,%H},{t.day}", LEAP),
        ("Date,von,bis", lambda t: f"{t:%d.%m.%Y,%H:%M},{t + HOUR:%H:%M}", LEAP),
        ("Period", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}", LEAP),
        ("Period", lambda t: f"{t:%Y-%m-%dT%H:%M}-05:00/{t + HOUR:%Y-%m-%dT%H:%M}-05:00", LEAP),
        ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-05:00", LEAP),
        ("Date,Time", lambda t: f"{t:%m/%d/%Y,%I:%M %p} to {t + HOUR:%I:%M %p}", LEAP),
    ],
)
def test_times_in_parts_and_as_ranges(tmp_path, titles, stamp, start):
    rows = series(start)
    file = write(tmp_path, [f"{titles},pv_actual", *(f"{stamp(t)},{v}" for t, v in rows)])
    weather = read(file, start_hour=0)
    assert_holds(weather, rows)
    utc_midnight = 19 if stamp(start).endswith("-05:00") else 0
    assert set(weather.starts["test"] % 24) == {utc_midnight}


@given(
    st.sampled_from(["Europe/Brussels", "America/Denver", "Australia/Lord_Howe", "Asia/Kolkata"]),
    st.sampled_from([(3, 12), (9, 26), (10, 20)]),
    st.booleans(),
)
def test_local_time_gives_an_even_series_and_starts_by_the_clock(tmp_path_factory, name, day, flip):
    zone = ZoneInfo(name)
    rows = series(datetime.datetime(2021, *day, tzinfo=datetime.UTC), 2 * QUARTER, days=25)
    body = [f"{t.astimezone(zone):%Y-%m-%d %H:%M},{v}" for t, v in rows]
    file = write(tmp_path_factory.mktemp("zone"), ["time,pv_actual", *body[:: -1 if flip else 1]])
    weather = read(file, timezone=name, start_hour=6)
    assert_holds(weather, rows)
    starts = np.concatenate(list(weather.starts.values()))
    assert {rows[start][0].astimezone(zone).time() for start in starts} == {datetime.time(6)}


def table(titles, cells, start=SPRING, stamp=lambda time: time):
    return [f"time,{titles}", *(f"{stamp(t):%Y-%m-%d %H:%M},{cells}" for t, _ in series(start))]


def rated(rating):
    return {"sites": {"all": {"actual": "PV (kW)", "rating": rating}}}


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        (table("GHI,DNI,Temperature", "500,700,9"), {}, r"this is irradiance \(GHI, DNI\)"),
        (table("G(i),H_sun,T2m,WS10m", "0.5,30,9,1"), {}, "this is irradiance"),
        (table("Solar radiation (kW/m²)", "0.5"), {}, "this is irradiance"),
        (table("Irradiance (W/m2),PV1", "700,30"), {}, 'actual: "PV1", rating: 30'),
        (table("pv", "0.5")[1:], {}, "it has no header"),
        (table("pv", ""), {}, "the column pv holds no figure"),
        (table("a,b", "0.5,"), {"sites": {"all": "b"}}, "the column b holds no figure"),
        (table("wind_speed", "0.9"), {}, "this is wind speed"),
        (table("pv_forecast,pv_actual", "40,50"), {}, 'forecast: "pv_forecast", rating: 50}}'),
        (table("PV (kW)", "0.5"), {}, "at what rating"),
        (table("PV (kW)", "50"), rated("120 W"), "row 2: .* 417 times the rating"),
        (table("PV (kW)", "50"), rated(120_000), "peaks at 0.00042 of the rating"),
        (table("PV (kW)", "50"), rated(-5), "Give a positive power"),
        (table("PV (kW)", "50"), rated("1,200"), "Give a positive power"),
        (table("PV (kW)", "50"), rated("size"), "no column size"),
        (
            table("PV (kW)", "50"),
            {"sites": {"all": {"actul": "a"}}},
            r"sites\.all\.actual: missing",
        ),
        (table("a", "0.5"), {"sites": {"res_707": "a"}}, "res_711 has no site"),
        (table("pv", "0.5", AUTUMN, local), {}, "scenario.timezone=Europe/Brussels"),
        (
            table("pv", "0.5"),
            {"timezone": "Europe/Paris"},
            "row 196: .* clocks of Europe/Paris skip",
        ),
        (table("pv", "0.5"), {"timezone": "europe/berlin"}, "such as Europe/Berlin"),
        (pvwatts_before_2022(series()), {"timezone": "UTC"}, "have no year"),
        (table("pv", "0.5"), {"forecast": 20}, "persistence, exact, or an error from 0 to 1"),
        (["Month,Day,Hour,pv", "2,28,0,0", "2,30,0,0"], {}, 'Day is "30", which month 2 lacks'),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_told_why(tmp_path, lines, keys, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, lines), **keys)
