"""Version 1's decoder."""

import numpy as np

from envs.arrays import Array
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, net_demand
from solvers.paper_scope import devices_beyond_the_paper, refuse
from solvers.policies.version_1 import balance
from solvers.policies.version_1.features import Features
from solvers.policies.version_1.limits import source_figures, source_levels, turbine_reference_kw

MAX_LOSS_ROUNDS = 20
KINDS = {"mt": balance.TURBINE, "ess": balance.STORAGE, "res": balance.RENEWABLE}


class Decoder:
    """Maps actions to commands on one plant.

    An action has one entry per slot, then one per unit for Q, then one preference per load.
    Zero is a sensible default everywhere, and it knows nothing of priorities.
    """

    def __init__(self, plant: Plant) -> None:
        refuse(devices_beyond_the_paper(plant.feeder), "A version 1 policy", "a newer one")
        self.plant, self.features = plant, Features(plant.feeder)
        feeder = plant.feeder
        units, loads, droop = feeder.units, feeder.loads, feeder.droop.units
        slots = len(units) + 2
        self.reactive = slice(slots, slots + len(units))
        self.preferences = slice(slots + len(units), None)
        self.size = slots + len(units) + len(loads)

        self.sources = source_figures(feeder)
        self.kind = np.array([*map(KINDS.get, units.kinds), balance.RENEWABLE, balance.LOAD])
        self.demand_kw = loads.consumed_kw
        self.embedded_kw = -(loads.demand_kw * ~loads.consumes).sum(axis=1)
        self._shunt_kvar = feeder.network.shunt_kvar.sum()

        reference = turbine_reference_kw(feeder)
        reference[droop[0]] = reference[droop].sum()
        self._scale_kw = np.zeros(slots)
        self._scale_kw[units.turbines] = reference
        self._scale_kw[units.storage] = feeder.storage.discharge_max_kw
        self._scale_kw[balance.ALL_LOADS] = -0.25 * self.demand_kw.sum(axis=1).max()
        # A load's gradient grows with its demand. This scale lets all learn at a like pace.
        mean_kw = self.demand_kw.mean(axis=0)
        self.preference_scale = 0.3 * np.sqrt(mean_kw.sum() / (mean_kw + 0.2 * mean_kw.mean()))

    def __call__(self, observation: Observation, action: Array) -> Command:
        """Decode actions of shape (scenarios, size)."""
        feeder, step, state = self.plant.feeder, observation.step, observation.state
        online, droop = np.ascontiguousarray(observation.online), feeder.droop
        demand_kw, demand_kvar = self.demand_kw[step], feeder.loads.demand_kvar[step]
        floor = np.maximum(state.pickup - feeder.rules.leeway, 0)
        levels = source_levels(tuple(self.sources), *state[:3], online, feeder.rules.steps - step)
        balance.wish(
            levels, self.kind, self._scale_kw, action, observation.available_kw,
            observation.forecast_kw, floor, demand_kw, self.embedded_kw[step],
        )  # fmt: skip
        preference = action[:, self.preferences] * self.preference_scale
        tilt = np.tanh(action[:, self.reactive])
        droop_online, shares = online[:, droop.units], droop.shares(online)

        loss_kw, unsettled = np.zeros(len(action)), np.ones(len(action), bool)
        for rounds_left in range(MAX_LOSS_ROUNDS, -1, -1):
            power = balance.close_gap(levels, self.kind, loss_kw)
            pickup = balance.share_load(
                power, levels, preference, floor, demand_kw, feeder.loads.consumes
            )
            q_kvar = balance.share_reactive(
                pickup @ demand_kvar - self._shunt_kvar, tilt, feeder.units.q_max_kvar, online
            )
            command = Command(pickup, power[:, :-2].copy(), q_kvar)
            if not (rounds_left and unsettled.any()):
                break
            demand = net_demand(feeder, step, command)
            flow = self.plant.power_flow.solve(demand, droop_online)
            change = (flow.droop_kw - demand.kw.sum(axis=1) - loss_kw) * (
                unsettled & flow.converged
            )
            loss_kw += change
            unsettled = np.abs(change) > self.sources.margin_kw

        command.p_kw[:, droop.units] = shares * power[:, self.sources.droop_slot, None]
        return command
