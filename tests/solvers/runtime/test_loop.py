"""The control loop, against the exact plant."""

import gc
import json
import re
import shutil
import sys
import warnings
from datetime import timedelta, timezone

import numpy as np
import pytest

from envs.errors import InputError
from solvers.policies.policy import save_policy
from solvers.runtime import ControlLoop, UnusualInputWarning
from tests.commands import ROOT
from tests.outages import LOADS, PV, TANK, hybrid, island
from tests.solvers.runtime.sites import MIDNIGHT, Site, policy_for, town

pytestmark = pytest.mark.filterwarnings("ignore::solvers.runtime.UnusualInputWarning")

HOUR, NOON = timedelta(hours=1), MIDNIGHT + timedelta(hours=12)
DELIVERY = {"unit": "diesel", "fuel": 3000, "hour": [20, 44], "every_hours": 48}


@pytest.fixture(scope="module")
def policy():
    return policy_for(hybrid(deliveries=[DELIVERY])[0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def black_start(**changes):
    return {
        "time": NOON,
        "fuel": {"diesel": 4000},
        "turbine_kw": {"diesel": 0},
        "energy_kwh": {"battery": 800},
        "available_kw": {"pv": 300},
        "load_kw": dict.fromkeys(LOADS, 0),
    } | changes


def an_hour_after(decision, demand=1.0, **changes):
    """Return the readings of a site that obeyed, with each load at `demand` times its own."""
    state = {key: decision.next_state[key] for key in ("fuel", "turbine_kw", "energy_kwh")}
    load_kw = {name: demand * kw * decision.pickup[name] for name, (kw, _) in LOADS.items()}
    time = NOON + decision.next_state["step"] * HOUR
    return black_start(**state, load_kw=load_kw, time=time) | changes


def taken(path):
    """Return the readings on which the loop last decided."""
    return json.loads(path.read_text())["last"]["readings"]


def allocated_blocks():
    """Count Python's objects, without the bounded cache of attribute names that numpy fills."""
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    gc.collect()
    return sys.getallocatedblocks()


@pytest.mark.parametrize("build", [hybrid, town])
def test_thirty_days_with_a_restart_and_missing_readings_are_safe_in_flat_memory(build, path):
    plant, source = build({"steps": 720}, demand_error=0.1, deliveries=[DELIVERY])
    policy = policy_for(plant, profile_hour=0 if build is town else "start")
    site, loop = Site(plant, source, missing=0.05), ControlLoop(policy, path)
    sizes, blocks, warned, vouched, served_kwh = np.zeros(720), np.zeros(30), 0, 0, 0.0
    for step in range(720):
        if step == 100:
            loop = ControlLoop(policy, path)
        with warnings.catch_warnings():  # pytest would keep each one
            warnings.simplefilter("ignore")
            decision = loop.decide(**site.readings())
        response, safe = site.apply(decision)
        assert safe, (step, decision)
        warned, vouched = warned + ("is missing" in str(decision.warnings)), vouched + decision.safe
        sizes[step], served_kwh = path.stat().st_size, served_kwh + response.outcome.served_kwh[0]
        if step in (239, 719):
            blocks[step // 24] = allocated_blocks()
    assert warned > 150 and vouched > 700 and served_kwh > 720 * 100
    assert blocks[29] - blocks[9] < 240  # a leak would be at least a block in each of 480 steps
    assert sizes[-240:].max() < 1.05 * sizes[:240].max()


def test_a_restart_changes_no_decision(policy, tmp_path):
    site = Site(*hybrid(demand_error=0.1, deliveries=[DELIVERY]), missing=0.2)
    steady = ControlLoop(policy, tmp_path / "steady.json")
    for step in range(30):
        readings = site.readings(forecast=step == 3)
        decision = steady.decide(**readings)
        assert ControlLoop(policy, tmp_path / "restarted.json").decide(**readings) == decision
        site.apply(decision)


def test_a_load_that_is_off_is_picked_up_with_supply_for_it(policy, path):
    loop = ControlLoop(policy, path)
    loop.lock_out("shops")
    first = loop.decide(**black_start())
    loop.release("shops")
    second = loop.decide(**an_hour_after(first, demand=1.2))
    assert first.pickup["shops"] == 0 and second.pickup["shops"] > 0.9
    demand_kw = taken(path)["demand_kw"]
    assert demand_kw["hospital"] == pytest.approx(120)
    assert 112 < demand_kw["shops"] < 120  # its own 100 kW, and most of the others' error
    served_kw = sum(part * demand_kw[name] for name, part in second.pickup.items())
    assert sum(second.p_kw.values()) == pytest.approx(served_kw, abs=0.1)


def test_a_meter_is_divided_by_the_pickup_of_an_operators_command(policy, path):
    loop = ControlLoop(policy, path)
    with pytest.raises(InputError, match="Call decide first"):
        loop.check({})
    first = loop.decide(**black_start())
    own = {
        "pickup": {"hospital": 1, "shops": 0.5, "homes": 0},
        "p_kw": {"diesel": 0, "battery": -150, "pv": 300},
    }
    before = path.read_bytes()
    assert loop.check({}).safe and loop.check(own).safe and path.read_bytes() == before
    verdict = loop.override(own)
    load_kw = {"hospital": 100, "shops": 55, "homes": 0}
    ControlLoop(policy, path).decide(**an_hour_after(first, load_kw=load_kw, energy_kwh=None))
    assert taken(path)["demand_kw"]["shops"] == pytest.approx(110)
    assert taken(path)["energy_kwh"] == pytest.approx(verdict.next_state["energy_kwh"])
    assert taken(path)["energy_kwh"]["battery"] > 900


def test_a_meter_that_contradicts_the_switch_is_believed(policy, path):
    loop = ControlLoop(policy, path)
    loop.lock_out("homes")
    first = loop.decide(**black_start())
    second = loop.decide(
        **an_hour_after(first, load_kw={"hospital": 100, "shops": 0, "homes": 180})
    )
    assert [warning.split()[:2] for warning in second.warnings] == [
        ["load_kw['shops']", "is"],
        ["load_kw['homes']", "shows"],
    ]
    assert taken(path)["pickup"] == pytest.approx({"hospital": 1, "shops": 0, "homes": 1}, abs=0.01)
    assert second.pickup["homes"] == 0 and taken(path)["demand_kw"]["shops"] == pytest.approx(
        100, abs=1
    )


def test_after_missed_steps_a_dark_site_is_started_with_supply(policy, path):
    first = ControlLoop(policy, path).decide(**black_start())
    later = black_start(time=NOON + 24.5 * HOUR)
    with pytest.warns(UnusualInputWarning, match="steps were missed"):
        decision = ControlLoop(policy, path).decide(**later)
    assert first.pickup["hospital"] > 0.9 and decision.next_state["step"] == 25
    assert decision.safe and taken(path)["demand_kw"]["hospital"] == pytest.approx(100)


def test_the_model_runs_on_through_missed_steps(policy, path):
    loop = ControlLoop(policy, path)
    loop.decide(**black_start())
    loop.override(
        {"pickup": dict.fromkeys(LOADS, 1), "p_kw": {"diesel": 200, "battery": 0, "pv": 150}}
    )
    loop.decide(time=NOON + 5 * HOUR)
    assert taken(path)["fuel"]["diesel"] == pytest.approx(4000 - 5 * (200 + 40), abs=0.1)


def test_steps_follow_the_time_that_has_passed(policy, path):
    loop, summer, winter = ControlLoop(policy, path), timezone(2 * HOUR), timezone(HOUR)
    times = [NOON.replace(tzinfo=summer), NOON.replace(tzinfo=winter) - HOUR / 60]
    times += [times[1] + HOUR / 2, times[0] - 9 * HOUR]
    decisions = [loop.decide(**black_start(time=time)) for time in times]
    assert [decision.next_state["step"] - 1 for decision in decisions] == [0, 1, 1, 0]
    assert "Check the site's clock" in decisions[3].warnings[0]


@pytest.mark.parametrize("reading", [None, float("nan"), float("inf"), "7", True, -999, 65535])
@pytest.mark.parametrize(
    ("key", "name"), [("fuel", "diesel"), ("turbine_kw", "diesel"), ("energy_kwh", "battery")]
)
def test_a_bad_reading_is_replaced_by_the_models_value(policy, path, key, name, reading):
    loop = ControlLoop(policy, path)
    first = loop.decide(**black_start(available_kw={"pv": 0}))
    with pytest.warns(UnusualInputWarning, match=re.escape(f"{key}['{name}'] is missing or")):
        assert loop.decide(**an_hour_after(first, **{key: {name: reading}})).safe
    assert taken(path)[key] == pytest.approx(first.next_state[key])


def test_a_charge_that_is_unread_at_the_start_may_be_the_least_of_training(path):
    loop = ControlLoop(policy_for(hybrid(start_charge=[0.05, 0.95])[0]), path)
    decision = loop.decide(**black_start(energy_kwh=None, available_kw={"pv": 0}))
    assert taken(path)["energy_kwh"] == {"battery": 500}
    assert decision.safe and decision.p_kw["battery"] < 50 and decision.pickup["hospital"] > 0.9


def test_what_protection_has_shed_is_not_taken_for_the_demand(path):
    """The set that forms the grid has no fuel, so protection meets any error in the demand."""
    units = {"turbines": [TANK | {"fuel": 0}], "renewables": [PV | {"p_max_kw": 2000}], "steps": 24}
    plant, source = island(units, loads={"hospital": (100, 10)}, shape="wind")
    site, loop = Site(plant, source), ControlLoop(policy_for(plant), path)
    for _ in range(6):
        site.truth.demand[:] = 1.25
        decision = loop.decide(**site.readings())
        response, safe = site.apply(decision)
        assert safe or not decision.safe
    assert response.applied.pickup[0, 0] == pytest.approx(decision.pickup["hospital"], abs=1e-3)


def test_the_documented_example_runs(tmp_path, monkeypatch, capsys):
    save_policy(policy_for(town({"steps": 72})[0], profile_hour=0), tmp_path / "policy")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/control-loop.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert "available_kw['pv'] is missing" in capsys.readouterr().out
    assert taken(tmp_path / "outage.json")["fuel"] == {"diesel": 3400}


def test_an_unread_solar_unit_is_counted_on_by_half_and_may_give_nothing(policy, path):
    loop = ControlLoop(policy, path)
    first = loop.decide(**black_start(forecast_kw={"pv": [300, 280, np.nan, 200]}))
    assert "is cut there" in first.warnings[0]
    readings = an_hour_after(first, available_kw={})
    decision = loop.decide(**readings)
    assert decision.safe and decision.p_kw["pv"] == pytest.approx(140, abs=1)
    assert loop.check({"p_kw": {"pv": 0}}).safe


def test_a_set_is_started_before_the_hospital_is_shed_as_a_precaution(policy, path):
    loop, on = ControlLoop(policy, path), {"hospital": 1, "shops": 0, "homes": 0}
    loop.lock_out("shops")
    loop.lock_out("homes")
    low = {"energy_kwh": {"battery": 110}, "available_kw": None, "load_kw": {}, "pickup": on}
    decision = loop.decide(**black_start(**low))
    assert decision.safe and decision.pickup["hospital"] > 0.99 and decision.p_kw["diesel"] >= 100


def test_an_array_that_gives_next_to_nothing_is_not_counted_on_at_night(policy, tmp_path):
    pickups = []
    for kw in (0, 300):
        loop = ControlLoop(policy, tmp_path / f"{kw}.json")
        for hour in range(61):
            sun = {"pv": kw * (abs((12 + hour) % 24 - 12) < 5)}
            decision = loop.decide(
                **black_start(time=NOON + hour * HOUR, available_kw=sun, fuel={"diesel": 1500})
            )
        pickups.append(sum(decision.pickup.values()))
    assert pickups[0] < pickups[1] - 0.1


def test_a_delivery_is_seen_in_the_tank(policy, path):
    loop = ControlLoop(policy, path)
    decision = loop.decide(**black_start(fuel={"diesel": 1000}))
    for gain, expected in [(20, {}), (2000, {"diesel": 2}), (0, {"diesel": 2})]:
        fuel = {"diesel": decision.next_state["fuel"]["diesel"] + gain}
        decision = loop.decide(**an_hour_after(decision, fuel=fuel))
        assert decision.next_state["last_delivery"] == expected


def test_a_lockout_lasts_through_a_restart_and_reaches_a_loop_that_is_running(policy, path):
    running = ControlLoop(policy, path)
    first = running.decide(**black_start())
    for name in ("hospital", "battery"):
        ControlLoop(policy, path).lock_out(name)
    second = running.decide(**an_hour_after(first))
    assert second.safe and second.pickup["hospital"] == second.p_kw["battery"] == 0
    assert ControlLoop(policy, path).locked_out == ("battery", "hospital")
    assert "hospital is locked out." in running.check({"pickup": {"hospital": 1}}).reasons
    with pytest.raises(InputError, match="Did you mean homes"):
        running.lock_out("home")


def test_with_every_forming_unit_out_the_loop_goes_on(policy, path):
    loop = ControlLoop(policy, path)
    dark = loop.decide(**black_start(tripped=["diesel", "battery"]))
    still = loop.decide(**an_hour_after(dark, tripped=None))
    assert not any([*dark.pickup.values(), *still.pickup.values()])
    assert loop.decide(**an_hour_after(still)).pickup["hospital"] > 0.9


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[1]", "is damaged"),
        (lambda text: text.replace("4000.0", "4001.0"), "is damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_kept(policy, path, damage, message):
    ControlLoop(policy, path).decide(**black_start())
    path.write_text(content := damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        ControlLoop(policy, path)
    assert path.read_text() == content


def test_another_policys_file_is_refused_and_kept(policy, path):
    ControlLoop(policy, path).lock_out("homes")
    content = path.read_bytes()
    with pytest.raises(InputError, match=r"the state of another policy.*homes"):
        ControlLoop(policy_for(hybrid(deliveries=[DELIVERY])[0], size=0.02), path)
    assert path.read_bytes() == content


def test_a_bad_call_loses_nothing_and_a_failed_disk_stops_nothing(policy, tmp_path):
    loop = ControlLoop(policy, path := tmp_path / "disk" / "state.json")
    first = loop.decide(**black_start())
    content = path.read_bytes()
    for changes in ({"load_kw": {"hopsital": 5}}, {"time": 3}, {"tripped": ["deisel"]}):
        with pytest.raises(InputError, match=next(iter(changes))):
            loop.decide(**an_hour_after(first, **changes))
    assert path.read_bytes() == content
    shutil.rmtree(path.parent)
    path.parent.touch()
    decision = loop.decide(**an_hour_after(first))
    assert decision.safe and "A restart would lose" in decision.warnings[-1]
    with pytest.raises(InputError, match="Give a file that the loop can read and write"):
        ControlLoop(policy, path)
