"""How much the stores may give now, so that no later step has to break a limit."""

import numpy as np

from envs.arrays import Array, Mask
from envs.grid.feeder import Feeder
from envs.simulation import window
from envs.simulation.plant import Plant
from envs.simulation.signals import Observation

SPARE_FUEL = 1e-5  # in steps at its rating: a set that is short by a rounding error cannot run


def sustainable_kw(
    plant: Plant, observation: Observation, running: Mask, overdraft: float = 0.0
) -> Array:
    """Return the highest output of each turbine and battery, (scenarios, stores).

    A turbine keeps the fuel to ramp down and stop, and a forming battery its `spendable_kw`.

    Args:
        overdraft: By how much a turbine's last step down may exceed the ramp, as a part of that.
    """
    feeder, mt = plant.feeder, plant.feeder.turbines
    group, steps_left = window.sharing(feeder, running), feeder.steps_ahead(observation.step)
    ramp_kw = np.where(group.ramp_down_kw > 0, group.ramp_down_kw, mt.ramp_down_kw)
    highest_kw = spendable_kw(plant, observation)
    fuel_kw = highest_kw[:, : len(mt)] + overdraft * ramp_kw * ~mt.switched
    stoppable_kw = mt.stoppable_kw(fuel_kw, ramp_kw, steps_left)
    highest_kw[:, : len(mt)] = np.maximum(stoppable_kw, mt.stop_kw * mt.switched)
    return highest_kw


def keeps_idle_charge(feeder: Feeder) -> bool:
    """Tell whether forming batteries must keep the network live to the last step."""
    return bool(feeder.storage.droop.any()) and feeder.plain_outage


def spendable_kw(plant: Plant, observation: Observation) -> Array:
    """Return `reserves_kw`, less what forming batteries need to keep an idle network live.

    Without that, shunts would black the island out once its batteries were empty. With an
    `OutageModel` that dark is no violation, so nothing is kept for it.
    """
    feeder, reserve_kw = plant.feeder, window.reserves_kw(plant.feeder, observation.state)
    if (mt := feeder.turbines).any_switched:
        fuel_kw = reserve_kw[:, : len(mt)]
        fuel_kw -= np.minimum(SPARE_FUEL * mt.p_max_kw * mt.switched, fuel_kw)
    if not keeps_idle_charge(feeder) or not (idle_kw := plant.no_load_kw):
        return reserve_kw
    forms = np.flatnonzero(feeder.storage.droop) + len(feeder.turbines)
    held_kw = reserve_kw[:, forms] * observation.online[:, forms]
    total_kw = np.maximum(held_kw.sum(axis=1, keepdims=True), 1e-300)
    later_kw = idle_kw * (feeder.steps_ahead(observation.step) - 1)
    # The margin shrinks before this step's own losses go short.
    now_kw = np.maximum(total_kw - later_kw, np.minimum(total_kw, idle_kw))
    reserve_kw[:, forms] = held_kw * now_kw / total_kw
    return reserve_kw
