import json
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("feeder", [*BUNDLED, "solar", "solar_island", "weak_diesel"])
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


def test_the_feeder_in_the_help_raises_no_warning(check, tmp_path):
    shutil.copy(MATPOWER / "case69.m", tmp_path)
    example = re.search(r"true:\n(.*?)  3\.", check("--help"), re.S)[1]
    (tmp_path / "my_feeder.yaml").write_text(textwrap.dedent(example))
    assert check("+feeder=my_feeder.yaml", "format=json")["warnings"] == []
