"""Feeders and scenarios for tests, built without Hydra."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import yaml

from envs.grid.feeder_settings import FeederSettings
from envs.readers.feeder_builder import build_feeder
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.plant import local_plant

CONF = Path(__file__).parents[1] / "conf"
BUNDLED = ("36", "141", "141_priority", "33")


def feeder_values(name):
    values = yaml.safe_load((CONF / "feeder" / f"{name}.yaml").read_text())
    parents = [entry for entry in values.pop("defaults", []) if entry in BUNDLED]
    return {**(feeder_values(parents[0]) if parents else {}), **values}


def make_plant(name, /, **changes):
    feeder = build_feeder(FeederSettings.parse({**feeder_values(name), **changes}, "feeder."))
    return local_plant(feeder)


bundled_plant = cache(make_plant)


def feeder_on(network, droop_bus, **changes):
    turbines = [{"bus": droop_bus, "droop": True}]
    values = {"name": "own", "network": str(network), "turbines": turbines, **changes}
    return build_feeder(FeederSettings.parse(values, "feeder."))


def make_source(plant, scenario="uncertain", **changes):
    values = yaml.safe_load((CONF / "scenario" / f"{scenario}.yaml").read_text())
    return build_source(plant.feeder, ScenarioSettings.parse({**values, **changes}, "scenario."))


@cache
def awkward_plant():
    """Unequal droop units, short steps, varying demand, embedded generation and shunts."""
    turbines = [
        {"bus": 702, "droop": True, "fuel": 500, "quadratic_cost": 0.002},
        {"bus": 730, "droop": True, "p_max_kw": 120, "droop_hz": 0.8, "droop_pu": 0.03},
        {"bus": 708, "fuel": 100, "cost_per_kwh": 0.5},
    ]
    feeder = make_plant(
        "36", turbines=turbines, steps=12, step_hours=0.5, priority_cycle=[3, 1]
    ).feeder
    sign = np.where(np.arange(25) == 4, -1.0, 1.0)
    profile = sign * (1 + 0.1 * np.sin(np.arange(12)[:, None] / 3 + np.arange(25)))
    loads = replace(
        feeder.loads,
        priority=feeder.loads.priority * (sign > 0),
        demand_kw=feeder.loads.demand_kw * profile,
        demand_kvar=feeder.loads.demand_kvar * profile,
    )
    network = replace(feeder.network, shunt_kw=np.full(36, 0.01), shunt_kvar=np.full(36, 0.3))
    feeder = replace(feeder, loads=loads, network=network)
    return local_plant(feeder)
