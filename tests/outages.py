"""Small islands in outages of unknown length, built without Hydra."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from envs.grid.feeder_settings import FeederSettings
from envs.grid.outage import Duration
from envs.readers.feeder_builder import build_feeder
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.plant import local_plant

DURATION = {"median_hours": 12, "p90_hours": 30}  # 45 steps
QUICK = {"ramp_up_kw_per_h": 1e4, "ramp_down_kw_per_h": 1e4}
TANK = {"bus": "plant", "name": "diesel", "droop": True, "p_max_kw": 400, "q_max_kvar": 300,
        "fuel": 4000, "fuel_per_kwh": 1, "cost_per_kwh": 0, "droop_pu": 0.02, **QUICK}  # fmt: skip
SET = {**TANK, "p_min_kw": 100, "idle_fuel_per_h": 40, "cost_per_kwh": 0.3}
BATTERY = {"bus": "plant", "name": "battery", "droop": True, "droop_pu": 0.02, "q_max_kvar": 300,
           "charge_max_kw": 300, "discharge_max_kw": 300, "energy_min_kwh": 0,
           "energy_max_kwh": 1000, "energy_start_kwh": 800}  # fmt: skip
PV = {"bus": "plant", "name": "pv", "p_max_kw": 600, "q_max_kvar": 100}
LOADS = {"hospital": (100, 10), "shops": (100, 3), "homes": (150, 1)}  # kW and priority


def island(feeder=None, loads=LOADS, **scenario):
    """Return the plant and source of loads around one bus, with next to no losses.

    By default a tank alone feeds them, for `DURATION`. `duration=None` gives a known end.
    """
    scenario = ScenarioSettings.parse({"duration": DURATION, **scenario}, "scenario.")
    values = {"name": "island", "turbines": [TANK], **(feeder or {})}
    if isinstance(scenario.duration, Duration):
        values.setdefault("steps", scenario.duration.steps_ahead(values.get("step_hours", 1)))
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"plant,{name},0.001,0.001,11" for name in loads]
        rows = [f"{name},{kw},{0.2 * kw},{priority}" for name, (kw, priority) in loads.items()]
        Path(folder, "lines.csv").write_text("\n".join(["from,to,r_ohm,x_ohm,kv", *lines]))
        Path(folder, "loads.csv").write_text("\n".join(["bus,p_kw,q_kvar,priority", *rows]))
        settings = FeederSettings.parse({**values, "network": folder}, "feeder.")
        source = build_source(build_feeder(settings, scenario.duration is not None), scenario)
    return local_plant(source.feeder), source


def hybrid(feeder=None, **scenario):
    """Return an `island` with a set that starts and stops, a forming battery and solar."""
    units = {"turbines": [SET], "storage": [BATTERY], "renewables": [PV]}
    return island(units | (feeder or {}), **{"shape": "solar", "start_hour": "any", **scenario})


def best_with_a_tank(feeder):
    """Return the optimal score of a default `island`, by a linear programme without a network."""
    demand_kw, priority, rules = feeder.loads.demand_kw, feeder.loads.priority, feeder.rules
    worth = (feeder.weights(rules.steps)[:, None] * demand_kw * priority).ravel()
    falls = sp.kron(sp.eye(rules.steps, k=-1) - sp.eye(rules.steps), sp.eye(len(priority)))
    rows = sp.bmat([[falls, -sp.eye(len(worth))], [demand_kw.reshape(1, -1), None]])
    limits = np.append(np.full(len(worth), rules.leeway), feeder.turbines.fuel)
    return -linprog(np.append(-worth, rules.shed_penalty * worth), rows, limits, bounds=(0, 1)).fun
