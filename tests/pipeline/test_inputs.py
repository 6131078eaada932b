"""`check` on made-up files in common layouts. pandapower gave the networks' figures."""

import shlex

import pytest

from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from pipeline.checking.problem import read_source
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.terminal import comparison_table
from solvers.bound import bounds
from solvers.policies.decoded_policy import untrained
from tests.networks import INPUTS

ROOFTOP = f"+feeder={INPUTS}/rooftop-pv-runs-all-night/feeder.yaml"
TANKS = f"+feeder={INPUTS}/small-tank-stops-big-genset"


@pytest.mark.parametrize(
    "network",
    [
        "one-table-feeder",
        "one-table-feeder/feeder.csv",
        "nodes-and-lines",
        "nodes-and-lines/Lines_4.csv",
    ],
)
def test_posted_tables(check, network):
    report = check(f"network={INPUTS / network}", "base_kv=11", "format=json")
    assert (report["load_kw"], report["load_kvar"]) == (430, 225)
    assert report["loss_kw"] == pytest.approx(0.746, abs=5e-4)
    assert report["vmin_pu"] == pytest.approx(0.9976, abs=5e-5)
    assert "assumed: R in ohm, X in ohm" in " ".join(report["notes"])


def test_twin_transformers_behind_a_coupler(check):
    text = check(f"network={INPUTS}/twin-transformers-bus-coupler/net.json")
    assert "86.5 kW lost; voltage from 0.9838 p.u." in text


def test_an_old_pandapower_file_is_told_its_version_and_the_cure(check):
    message = check(f"network={INPUTS}/pandapower-1x-message/net.json", code=2)
    assert "pandapower 1.6" in message
    assert "convert=True" in message


def test_firm_units_are_counted_and_warned_of(check):
    report = check(ROOFTOP, "format=json")
    assert report["supply_kwh"] == pytest.approx(9 / 0.9 + (50 - 8) * 24)
    (warning,) = (each for each in report["warnings"] if "1,008 kWh are taken as firm" in each)
    assert "feeder.network_units=devices" in warning


@pytest.mark.parametrize(("choice", "units"), [("devices", ["res_Barn"]), ("off", [])])
def test_one_key_makes_them_devices_or_leaves_them_off(check, choice, units):
    report = check(ROOFTOP, f"feeder.network_units={choice}", "format=json")
    assert report["units"] == ["mt_Hut", *units]
    assert report["supply"]["renewables"]["rated_kw"] == 50 * len(units)
    assert report["demand_kwh"] == pytest.approx(38 * 24)
    assert "firm" not in " ".join(report["warnings"])


def weather(name):
    return "+feeder=36", f"scenario.file={INPUTS}/weather-{name}/weather.csv"


def test_a_spare_forecast_column_gets_a_note(check):
    report = check(*weather("spare-forecast-column"), "scenario=measured", "format=json")
    assert report["weather"]["span"] == "504 rows, 60 minutes apart, from 2022-05-01 22:00 UTC"
    assert list(report["weather"]["output"]) == ["pv"]
    assert "Columns of weather.csv not used: Latest forecast." in report["notes"]


def test_times_in_separate_columns(check):
    assert "504 rows, 60 minutes apart, from 2022-05-02 00:00" in check(
        *weather("year-month-day-hour")
    )


def test_a_range_is_no_offset(check):
    message = check(*weather("time-range-as-offset"), code=2)
    assert "too little data" in message
    assert "100 rows, 15 minutes apart" in message


RATED = "a peak of 0.75, and 5.697 hours of rated output a day"


@pytest.mark.parametrize("name", ["pvwatts", "ninja"])
def test_downloads_are_rated_from_their_headers(check, name):
    text = check(*weather(name))
    assert text.count("\nOutput") == 1
    assert f"pv: {RATED}" in text
    assert "made from the 7 days before" in text


def test_a_file_replaces_the_scenario_that_a_feeder_chooses(check):
    assert RATED in check("+feeder=solar_island", weather("pvwatts")[1])


def test_a_logger_is_shown_the_line_to_type(check):
    (line,) = shlex.split(check(*weather("site-logger"), code=2).splitlines()[1])
    assert line == 'scenario.sites={all: {actual: "Roof array [kW]", rating: 90}}'
    assert RATED in check(*weather("site-logger"), line.replace("90", "120 kW"))


def test_a_loggers_load_serves_as_measured_demand(check):
    site = 'scenario.sites={all: {actual: "Roof array [kW]", rating: 120 kW}}'
    (note,) = (n for n in check(*weather("site-logger"), site).splitlines() if "demand from" in n)
    line = shlex.split(note.removesuffix("."))[-1]
    report = check(*weather("site-logger"), site, line, "scenario.start_hour=0", "format=json")
    rows = (INPUTS / "weather-site-logger/weather.csv").read_text().splitlines()[1:25]
    day_kwh = sum(float(row.split(";")[2].replace(",", ".")) for row in rows)
    assert report["demand_kwh"] == pytest.approx(day_kwh)


def test_fixed_set_points_warn_of_the_fuel_that_they_strand(check):
    (warning,) = check(f"{TANKS}/two.yaml", "format=json")["warnings"]
    assert "1,000 of the droop turbines' 8,200 kWh" in warning
    assert "when small runs dry" in warning
    cure = warning.split()[-1].removesuffix(".")
    assert not check(f"{TANKS}/two.yaml", cure, "format=json")["warnings"]
    assert not check(f"{TANKS}/one.yaml", "format=json")["warnings"]


def test_fixed_set_points_warn_of_a_forming_battery_that_cannot_charge(check):
    fixed = "+feeder=solar", "feeder.droop_setpoints=fixed"
    assert "battery cannot charge within f_max_hz" in " ".join(check(*fixed).split())
    assert "Warning" not in check(*fixed, "feeder.no_load_hz=60")


def test_fuel_that_no_load_is_worth_is_warned_of(check):
    feeder = f"+feeder={INPUTS}/fuel-price-above-priority/feeder.yaml"
    assert "No load is worth the fuel of big: a kWh costs 18" in check(feeder)
    assert "Warning" not in check(feeder, "feeder.priorities={Clinic: 20}")


def test_such_fuel_has_a_bound_of_zero_and_no_ratio():
    arguments = [f"+feeder={INPUTS}/fuel-price-above-priority/feeder.yaml"]
    source = read_source(Config.parse(compose(arguments, Config)))
    plant, days = local_plant(source.feeder), source.draw("test", 1, 0)
    bound, runs = bounds(source.feeder, days), {"untrained": rollout(plant, untrained(plant), days)}
    assert bound == pytest.approx(0, abs=0.01)
    assert "there is no ratio" in comparison_table(Comparison(source.feeder, days, bound, runs), "")


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ("p_min_kw: 100, fuel: 600", None),
        ("p_min_kw: 100, fuel: 600, idle_fuel_per_h: 5", "the fuel lasts 20 of the 24 hours"),
        ("p_min_kw: 450, fuel: 9000", "minimum load of 450 kW. The demand falls to 420 kW"),
    ],
)
def test_a_lone_forming_set_must_last_and_find_its_minimum_load(check, keys, warning):
    unit = f"bus: Plant, droop: true, p_max_kw: 500, q_max_kvar: 300, fuel_per_kwh: 0.25, {keys}"
    arguments = f"{TANKS}/one.yaml", f"feeder.turbines=[{{{unit}}}]", "format=json"
    report = check(*arguments)
    assert (report["droop_setpoints"], report["start_stop_units"]) == ("dispatched", ["mt_Plant"])
    assert [warning in each for each in report["warnings"]] == [True] * bool(warning)
    assert not check(*arguments, "feeder.storage=[{bus: Quay, droop: true}]")["warnings"]


def test_an_island_without_a_turbine_is_reported_and_drawn(check, tmp_path):
    report = check("+feeder=solar", "format=json", "draw=solar.svg")
    assert (report["droop_units"], report["supply"]["turbines"]["units"]) == (["battery"], 0)
    assert "droop battery" in (tmp_path / "solar.svg").read_text()


@pytest.mark.parametrize(("setpoints", "kwh"), [("fixed", 999), ("dispatched", 8175)])
def test_dispatched_set_points_free_the_big_sets_fuel(setpoints, kwh):
    arguments = [f"{TANKS}/two.yaml", f"feeder.droop_setpoints={setpoints}"]
    source = read_source(Config.parse(compose(arguments, Config)))
    plant = local_plant(source.feeder)
    played = rollout(plant, untrained(plant), source.draw("test", 1, 0)).episodes()
    assert played.served_kwh[0] == pytest.approx(kwh, rel=0.005)
    assert not played.violations.any()
