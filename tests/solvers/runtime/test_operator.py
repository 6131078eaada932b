"""Lockouts and an operator's own commands, in the stateless runtime."""

import re

import numpy as np
import pytest

from envs.errors import InputError
from solvers.runtime import Runtime, UnusualInputWarning
from tests.feeders import bundled_plant
from tests.outages import LOADS, hybrid, island
from tests.solvers.random_controllers import random_policy
from tests.solvers.requests import midday
from tests.solvers.runtime.sites import policy_for
from tests.stored import FEEDER_36


@pytest.fixture(scope="module")
def runtime():
    return Runtime(policy_for(hybrid()[0]))


def noon(runtime, **changes):
    now = {"available_kw": {"pv": 300}, "start_hour": 12, "demand_kw": {}}
    return runtime.initial_state() | now | changes


@pytest.mark.parametrize("names", [["hospital"], ["pv"], ["battery"], ["diesel", "shops"]])
def test_what_is_locked_out_is_off_and_the_rest_balances(runtime, names):
    request = noon(runtime, pickup=dict.fromkeys(LOADS, 1), turbine_kw={"diesel": 200})
    decision = runtime.decide(**request, locked_out=names)
    assert decision.safe
    for name in names:
        assert (decision.pickup | decision.p_kw)[name] == decision.q_kvar.get(name, 0) == 0
    served_kw = sum(part * LOADS[name][0] for name, part in decision.pickup.items())
    assert sum(decision.p_kw.values()) == pytest.approx(served_kw, abs=0.1) and served_kw > 90
    assert runtime.check({}, **request, locked_out=names).safe


def test_no_energy_is_kept_for_a_load_that_is_locked_out():
    runtime = Runtime(policy_for(island()[0]))
    request = runtime.initial_state() | {
        "fuel": {"diesel": 600},
        "available_kw": {},
        "demand_kw": {},
    }
    assert runtime.decide(**request).pickup["shops"] < 0.1
    locked = runtime.decide(**request, locked_out=["hospital"])
    smaller = Runtime(
        policy_for(island(loads={name: LOADS[name] for name in ("shops", "homes")})[0])
    )
    without = smaller.decide(**request | {"pickup": {"shops": 0, "homes": 0}})
    assert locked.pickup["shops"] == pytest.approx(without.pickup["shops"], abs=0.02)
    assert locked.pickup["shops"] > 0.3


def test_a_policy_that_is_blind_to_demand_keeps_a_lockout_too():
    runtime = Runtime.load(FEEDER_36)
    decision = runtime.decide(**midday(runtime), locked_out=["701"])
    assert decision.safe and decision.pickup["701"] == decision.next_state["pickup"]["701"] == 0
    assert runtime.check({}, **midday(runtime), locked_out=["701"]).safe


def test_with_every_forming_unit_locked_out_all_is_off(runtime):
    with pytest.warns(UnusualInputWarning, match="every droop unit is out"):
        decision = runtime.decide(**noon(runtime), locked_out=["diesel", "battery"])
    assert not any([*decision.pickup.values(), *decision.p_kw.values()])


def command(pickup, diesel, battery, pv):
    p_kw = {"diesel": diesel, "battery": battery, "pv": pv}
    return {"pickup": dict.fromkeys(LOADS, pickup), "p_kw": p_kw, "q_kvar": {"pv": 0}}


@pytest.mark.parametrize(
    ("own", "changes", "reasons"),
    [
        (command(1, 0, 50, 300), {}, []),
        (command(1, 0, 50, 300), {"locked_out": ["homes"]}, ["homes is locked out."]),
        (command(1, 0, 0, 350), {}, ["pv cannot follow 350.0 kW now; it would go to 300.0 kW."]),
        (command(1, 0, 300, 0), {}, ["protection sheds 50.0 kW"]),
        (command(0, 0, 0, 200), {}, ["The frequency is 60.67 Hz"]),
        (command(0, 0, 0, 80), {"energy_kwh": {"battery": 1000}}, ["cuts generation by 80.0 kW"]),
        (command(0.2, 100, 0, 40), {}, ["diesel runs at 60.0 kW, below its minimum."]),
        (command(1, 0, 0, 0), {"locked_out": ["battery"]}, ["The island goes dark"]),
    ],
)
def test_a_command_is_judged_in_words(runtime, own, changes, reasons):
    verdict = runtime.check(own, **noon(runtime, **changes))
    assert verdict.safe == (not reasons) and len(verdict.reasons) == len(reasons), verdict.reasons
    assert all(part in text for part, text in zip(reasons, verdict.reasons, strict=True)), verdict


def test_a_command_that_breaks_the_networks_limits_is_told_so():
    runtime = Runtime(random_policy(bundled_plant("33")))
    feeder = runtime.feeder
    output_kw = dict(zip(feeder.renewables.names, 0.3 * feeder.renewables.p_max_kw, strict=True))
    forecast_kw = {name: np.full(24, kw) for name, kw in output_kw.items()}
    request = runtime.initial_state() | {"available_kw": output_kw, "forecast_kw": forecast_kw}
    assert runtime.check({}, **request).safe
    text = " ".join(
        runtime.check({"pickup": dict.fromkeys(feeder.loads.names, 1)}, **request).reasons
    )
    assert "Voltages lie from 0.8" in text and "beyond its ramp" in text


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"pickups": {}}, "command: there is no field 'pickups'. Did you mean pickup?"),
        ({"pickup": {"homes": 80}}, "command['pickup']['homes'] is 80. Give a part from 0 to 1"),
        ({"p_kw": {"diesel": None}}, "command['p_kw']['diesel'] is None"),
        ({"p_kw": {"deisel": 5}}, "there is no unit 'deisel'. Did you mean diesel?"),
    ],
)
def test_a_bad_command_is_named(runtime, own, message):
    with pytest.raises(InputError, match=re.escape(message)):
        runtime.check(own, **noon(runtime))
