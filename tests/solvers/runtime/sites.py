"""A site for the control loop: the exact plant, behind meters that sometimes fail."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import yaml

from envs.grid.feeder_settings import FeederSettings
from envs.readers.feeder_builder import build_feeder
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.plant import local_plant
from envs.simulation.rollout import black_start, respond_and_observe
from envs.simulation.signals import Command
from solvers.runtime.answers import named
from tests.feeders import CONF, feeder_values
from tests.solvers.random_controllers import random_policy

MIDNIGHT = datetime(2030, 9, 1)


def town(feeder, **scenario):
    """Return the bundled town's plant and source, with arguments like `hybrid`'s."""
    own = yaml.safe_load((CONF / "feeder_scenario/town.yaml").read_text())
    settings = FeederSettings.parse(feeder_values("town") | feeder)
    source = build_source(build_feeder(settings, True), ScenarioSettings.parse(own | scenario))
    return local_plant(source.feeder), source


def policy_for(plant, size=0.0, **origin):
    """Return a policy with the card of one that was trained for any hour."""
    card = {"start_hour": "any", "profile_hour": "start", "outages": True, "demand_error": 0.1}
    return replace(random_policy(plant, size=size), origin=card | origin)


class Site:
    """Plays one episode. Each reading is lost with the chance `missing`, in one of four ways."""

    def __init__(self, plant, source, seed=0, missing=0.0):
        self.plant, self.feeder, self.missing = plant, plant.feeder, missing
        self.episode, self.rng = source.draw("validation", 1, seed), np.random.default_rng(seed)
        self.start = MIDNIGHT + timedelta(hours=int(source.start_hours("validation", 1, seed)[0]))
        self.truth = black_start(self.feeder, self.episode)

    def readings(self, forecast=True):
        """Return the arguments of `ControlLoop.decide`."""
        feeder, truth, state = self.feeder, self.truth, self.truth.state
        demand_kw = feeder.loads.demand(truth.step, truth.demand)[0]
        meters = {
            "fuel": named(feeder.turbines.names, state.fuel),
            "turbine_kw": named(feeder.turbines.names, state.turbine_kw),
            "energy_kwh": named(feeder.storage.names, state.energy_kwh),
            "available_kw": named(feeder.renewables.names, truth.available_kw),
            "load_kw": named(feeder.loads.names, state.pickup * demand_kw),
        }
        for values in meters.values():
            for name in [name for name in values if self.rng.random() < self.missing]:
                values[name] = (None, np.nan, -9999.0, "left out")[self.rng.integers(4)]
                if values[name] == "left out":
                    del values[name]
        ahead_kw = truth.forecast_kw[0, : feeder.forecast_steps].T.tolist()
        return meters | {
            "time": self.start + timedelta(hours=truth.step * feeder.rules.step_hours),
            "forecast_kw": dict(zip(feeder.renewables.names, ahead_kw, strict=True))
            if forecast
            else None,
            "tripped": np.array(feeder.units.names)[~truth.online[0]],
        }

    def apply(self, set_points):
        """Play a step. Return the plant's response, and whether it was safe and served as told."""
        command = Command(
            *(np.array([[*getattr(set_points, key).values()]]) for key in Command._fields)
        )
        response, self.truth = respond_and_observe(self.plant, self.episode, self.truth, command)
        served = np.allclose(response.applied.pickup, command.pickup, atol=1e-3)
        return response, served and not response.outcome.violations.any()
