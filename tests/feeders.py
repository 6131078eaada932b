"""Feeders and scenarios for tests, built without Hydra."""

from functools import cache
from pathlib import Path

import yaml

from envs.feeder_builder import build_feeder
from envs.feeder_settings import FeederSettings
from envs.plant import Plant
from envs.power_flow import LocalPowerFlow
from envs.scenarios import ScenarioSettings, build_source

CONF = Path(__file__).parents[1] / "conf"
BUNDLED = ("36", "141", "141_priority", "33")


def feeder_values(name):
    values = yaml.safe_load((CONF / "feeder" / f"{name}.yaml").read_text())
    parents = [entry for entry in values.pop("defaults", []) if entry != "_self_"]
    return {**(feeder_values(parents[0]) if parents else {}), **values}


def make_plant(name, **changes):
    feeder = build_feeder(FeederSettings.parse({**feeder_values(name), **changes}, "feeder."))
    return Plant(feeder, LocalPowerFlow(feeder))


bundled_plant = cache(make_plant)


def make_source(plant, scenario="uncertain", **changes):
    values = yaml.safe_load((CONF / "scenario" / f"{scenario}.yaml").read_text())
    return build_source(plant.feeder, ScenarioSettings.parse({**values, **changes}, "scenario."))
