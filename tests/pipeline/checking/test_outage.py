"""What `check` says of an outage's odds and of a survival target."""

import numpy as np
import pytest

TRUCK = "{unit:diesel,fuel:2000,hour:[30,60],probability:0.7,every_hours:48}"
NO_TARGET = ("+feeder=town", "feeder.critical=null")


def test_the_outage_is_told_in_words(check):
    text = check(
        "+feeder=town", "scenario.start_charge=[0.5,1]", "scenario.start_fuel=0.9",
        f"scenario.deliveries=[{TRUCK}]", "scenario.failures={diesel:{mttf_hours:1100}}",
    )  # fmt: skip
    for words in (
        "half outlast 37 hours and a tenth 160",
        "306 steps of 60 minutes are played, which 2% of outages outlast",
        "50% to 100% of the batteries' usable capacity and 90% of the fuel",
        "2,000 of fuel for diesel between hours 30 and 60 and every 48 hours after",
        "mean time to failure of 1,100 hours",
        "keeping Hospital on for 72 hours with a chance of 99%",
    ):
        assert words in text


def test_a_target_that_is_out_of_reach_gives_a_warning(check):
    report = check("+feeder=town", "feeder.turbines.diesel.fuel=500", "format=json")
    assert report["critical_only"]["high"] < 0.9
    (warning,) = report["warnings"]
    assert warning.startswith("The devices fall short of keeping Hospital on for 72 hours")


def test_energies_are_those_of_the_mean_outage(check):
    """With a Weibull shape of 1, S is geometric."""
    duration = f"scenario.duration={{median_hours:10,p90_hours:{10 * np.log2(10)}}}"
    truck = "scenario.deliveries=[{unit:diesel,fuel:1000,hour:10}]"
    flat = ("feeder.load_profile=null", "scenario.demand_error=0", "scenario.start_fuel=0.1")
    report = check(*NO_TARGET, duration, truck, *flat, "format=json")
    hours = (1 - 0.5 ** (report["steps"] / 10)) / (1 - 0.5**0.1)
    assert report["mean_outage_hours"] == pytest.approx(hours)
    assert report["demand_kwh"] == pytest.approx(785 * hours)
    assert report["supply"]["turbines"]["energy_kwh"] == pytest.approx((350 + 1000 / 2) / 0.25)


@pytest.mark.parametrize(("fuel", "warns"), [(3500, False), (420, True)])
def test_a_forming_sets_fuel_is_held_against_the_median_outage(check, fuel, warns):
    keys = ("feeder.storage.battery.droop=false", f"feeder.turbines.diesel.fuel={fuel}")
    text = check(*NO_TARGET, *keys)
    assert ("the fuel lasts" in text) == warns
    assert ("10 hours, which 79% of outages outlast" in text) == warns


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("scenario.duration.p90_hours=20", "p90_hours (20), must lie above median_hours (37)"),
        (
            "scenario.deliveries=[{unit:deisel,fuel:1,hour:1}]",
            "no unit deisel. Did you mean diesel",
        ),
        ("scenario.deliveries=[{unit:battery,fuel:1,hour:1}]", "battery is a battery"),
        ("scenario.failures={gas:{availability:0.9}}", "scenario.failures: there is no unit gas"),
        ("feeder.critical.loads=[Hospitl]", "no load Hospitl. Did you mean Hospital"),
        ("feeder.critical.probability=99", "feeder.critical.probability=99: it should be less"),
        ("scenario.deliveries=[{unit:diesel,fuel:1,hour:1,probability:-1}]", "0.probability=-1"),
        ("scenario.start_charge=[0.5,80]", "scenario.start_charge.1=80"),
        ("feeder.steps=48", "feeder.critical.hours=72: episodes last only 48 hours"),
    ],
)
def test_a_mistake_is_named(check, argument, message):
    assert message in check("+feeder=town", argument, code=2)
