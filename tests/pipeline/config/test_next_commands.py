"""The commands that a sweep suggests when it ends."""

import shlex

import pytest

from envs.scenarios.settings import OUTAGE_KEYS
from pipeline.cli import next_commands
from pipeline.config.composition import compose
from pipeline.config.sweep_config import SweepConfig
from pipeline.evaluate import EvaluateConfig

OWN_SCENARIO = """
file: weather.csv
timezone: Europe/Brussels
sites:
  roof (east): 'Solar, "DC" [kW]'
  '701': {actual: wind, rating: 3.5}
"""


@pytest.mark.parametrize(
    ("feeder", "scenario"),
    [
        ("town", ["scenario.file=weather.csv", "scenario.sites={pv:solar}"]),
        ("town", ["scenario.demand_error=0", "scenario.start_hour=18"]),
        ("36", ["scenario=stress", "scenario.outages=[{probability:0.5}]"]),
        ("36", ["scenario=own.yaml"]),
    ],
)
def test_evaluate_gets_the_scenario_of_a_sweep_that_was_resumed_by_name(
    feeder, scenario, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.yaml").write_text(OWN_SCENARIO)
    sweep = SweepConfig.parse(compose([f"+feeder={feeder}", *scenario, "resume=true"], SweepConfig))
    monkeypatch.setattr("sys.argv", ["sweep", "name=first", "resume=true"])
    line = next_commands.after_sweep(sweep, None, "").splitlines()[2]
    arguments = [f"+feeder={feeder}", *shlex.split(line)[3:]]
    suggested = EvaluateConfig.parse(compose(arguments, EvaluateConfig))
    assert suggested.scenario == sweep.scenario
    assert not any(f"scenario.{key}" in line for key in OUTAGE_KEYS)
