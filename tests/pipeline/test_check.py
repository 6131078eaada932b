import json
import re
import shutil
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from envs.readers.opendss.circuit import read_circuit
from tests.circuits import VILLAGE, engine_at_constant_power, island_values
from tests.feeders import BUNDLED
from tests.networks import LINES, LOADS, MATPOWER, write_tables

ROOT = Path(__file__).parents[2]
CASE33 = ROOT / "envs" / "data" / "case33bw"


def test_stdout_holds_only_the_json_and_it_matches_the_reference(tmp_path):
    arguments = ["+feeder=141", "format=json", f"draw={tmp_path}/new/feeder.png"]
    done = subprocess.run(
        [sys.executable, "-m", "pipeline.check", *arguments],
        cwd=ROOT, capture_output=True, text=True, check=True,
    )  # fmt: skip
    report = json.loads(done.stdout)
    expected = json.loads((ROOT / "tests" / "reference" / "case141.json").read_text())
    assert report["buses"] == 141
    for key in ("load_kw", "loss_kw", "vmin_pu"):
        assert report[key] == pytest.approx(expected[key], rel=1e-7)
    assert report["supply"]["turbines"]["energy_kwh"] == pytest.approx(7 * 14 * 930 / 0.9)
    assert report["demand_kwh"] == pytest.approx(24 * expected["load_kw"])
    assert (tmp_path / "new" / "feeder.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "feeder", [*BUNDLED, "solar", "solar_island", "weak_diesel", "123", "town"]
)
def test_bundled_feeders_raise_no_warning(check, feeder):
    assert check(f"+feeder={feeder}", "format=json")["warnings"] == []


def test_a_bare_network_shows_its_voltage_levels_and_notes(check):
    text = check(f"network={MATPOWER}/case1197.m")
    assert "1 at 150 kV, 30 at 23 kV, 1,166 at 0.415 kV" in text
    assert "1,749.0 kW" in text
    assert "Not used: mpc.gencost" in text
    assert "Warning" not in text


def test_losses_include_the_shunts(check, tmp_path):
    lines, loads = "from,to,r_ohm,x_ohm\na,b,0,0", "bus,p_kw,q_kvar,shunt_kw\nb,10,0,3"
    folder = write_tables(tmp_path, lines, loads)
    assert check(f"network={folder}", "base_kv=10", "format=json")["loss_kw"] == pytest.approx(3)


def test_measured_weather_is_counted(check, tmp_path):
    rows = "".join(f"{hour},0.5,{'' if hour == 50 else 0.25}\n" for hour in range(3 * 168))
    (tmp_path / "w.csv").write_text("hour,wind_forecast,wind_actual\n" + rows)
    text = check("+feeder=36", "scenario=measured", "scenario.file=w.csv")
    assert "121 train, 145 validation, 145 test; 24 skipped for gaps" in text
    assert re.search(r"Renewables +2 +400 kW +140 kvar +2,400 kWh", text)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (["+feeder=33", "feeder.load_scale=0.001"], "Are loads in MW"),
        (["+feeder=33", "feeder.device_scale=1000"], "Are both in kW"),
        (["+feeder=141", "feeder.device_scale=1"], "device_scale multiplies"),
        (
            [
                "+feeder=33",
                "feeder.storage=[]",
                "feeder.renewables=[]",
                "feeder.turbines=[{bus:1,droop:true,q_max_kvar:1}]",
            ],
            "Raise q_max_kvar",
        ),
        ([f"network={CASE33}", "base_kv=7.3"], "line to neutral"),
        (["+feeder=36", "feeder.load_scale=2"], "of their rating: "),
    ],
)
def test_likely_unit_mistakes_are_warned_of(check, arguments, warning):
    assert warning in " ".join(check(*arguments, "format=json")["warnings"])


def test_a_load_too_heavy_to_solve_gets_the_place_and_the_cure(check, tmp_path):
    write_tables(tmp_path / "net", LINES, LOADS.replace("300", "300000"))
    message = check("network=net/lines.csv", "base_kv=10", code=2)
    assert message.startswith("net/lines.csv: the load of 300,120 kW is too heavy to solve")
    for part in ("gives way at bus Farm", "line Mühle-Farm", "kW, not W", "about 3.1%"):
        assert part in message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([f"network={CASE33}"], "Add base_kv="),
        (["network=case141", "+feeder=33"], "use feeder.network=FILE"),
        (["base_kv=10"], "set feeder.base_kv"),
        (["draw=feeder.doc"], "end the name in .png"),
        (["format=xml"], "format=xml"),
        (["feeder.storage=[{bus:999}]"], "feeder.storage.0.bus: the network has no bus 999"),
    ],
)
def test_a_mistake_gets_one_line(check, arguments, message):
    error = check(*arguments, code=2)
    assert message in error
    assert error.count("\n") == 1


def test_the_tutorials_feeder_gives_the_output_that_it_shows(check, tmp_path):
    page = (ROOT / "docs" / "own-feeders.md").read_text()
    shutil.copytree(ROOT / "docs" / "tutorial", tmp_path, dirs_exist_ok=True)
    (tmp_path / "my_feeder.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    commands = re.findall(r"pipeline\.check (.*) draw=.*\n```\n\n```text\n([^`]*)", page)
    assert len(commands) == 2
    for arguments, shown in commands:
        assert check(*arguments.split()) == shown
    assert check("+feeder=my_feeder.yaml", "format=json")["start_stop_units"]


def test_the_feeder_in_the_help_raises_no_warning(check, tmp_path):
    shutil.copy(MATPOWER / "case69.m", tmp_path)
    example = re.search(r"true:\n(.*?)  3\.", check("--help"), re.S)[1]
    (tmp_path / "my_feeder.yaml").write_text(textwrap.dedent(example))
    assert check("+feeder=my_feeder.yaml", "format=json")["warnings"] == []


def test_a_circuit_is_held_against_the_engine(check, tmp_path):
    report = check(f"network={VILLAGE}", "format=json", "draw=village.svg")
    engine = engine_at_constant_power(VILLAGE)
    engine("solve")
    assert report["loss_kw"] == pytest.approx(engine.Circuit.Losses()[0] / 1000, rel=1e-5)
    assert report["load_kw"] == pytest.approx(240 + 0.9 * 611)
    assert (report["buses"], report["nodes"]) == (10, engine.Circuit.NumNodes())
    assert report["substation"] == "sourcebus"
    assert 0 < report["engine_difference_pu"] < 1e-6
    text = check(f"network={VILLAGE}")
    assert re.search(r"OpenDSS +its voltages and ours differ by at most \d.\de-\d\d p.u.", text)
    assert "Taken as constant power: 2 of 8 loads" in text


def test_a_difference_to_the_engine_is_warned_of(check, monkeypatch):
    circuit = read_circuit(VILLAGE)
    other = replace(circuit, engine_voltage=1.001 * circuit.engine_voltage)
    monkeypatch.setattr("pipeline.checking.circuit_case.read_circuit", lambda _: other)
    assert re.search(r"is 1.\de-03 p.u. from that of OpenDSS", check(f"network={VILLAGE}"))


def test_a_feeder_on_a_circuit_is_solved_at_its_own_load(check, tmp_path):
    (tmp_path / "village.yaml").write_text(yaml.safe_dump(island_values("village", 900)))
    whole, half = (
        check("+feeder=village.yaml", f"feeder.load_scale={scale}", "format=json", "draw=v.png")
        for scale in (1, 0.5)
    )
    assert half["load_kw"] == pytest.approx(whole["load_kw"] / 2)
    assert half["loss_kw"] == pytest.approx(whole["loss_kw"] / 4, rel=0.1)
    assert half["engine_difference_pu"] == whole["engine_difference_pu"]
    message = check("+feeder=village.yaml", "feeder.load_scale=100", code=2)
    assert "too heavy to solve" in message and "The largest load is clinic" in message


def test_a_circuit_says_that_it_takes_no_base_kv(check):
    Path("village.yaml").write_text(yaml.safe_dump(island_values("village", 900)))
    for what, key in (
        (f"network={VILLAGE}", "base_kv"),
        ("+feeder=village.yaml", "feeder.base_kv"),
    ):
        assert "base_kv is not used" in check(what, f"{key}=11")
        assert "base_kv" not in check(what)
