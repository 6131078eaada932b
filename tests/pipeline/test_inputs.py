"""`check` on made-up files in common layouts. pandapower gave the networks' figures."""

import pytest

from tests.networks import INPUTS

ROOFTOP = f"+feeder={INPUTS}/rooftop-pv-runs-all-night/feeder.yaml"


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
