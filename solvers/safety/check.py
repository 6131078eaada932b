"""Whether a command is safe, by the exact plant."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation import window
from envs.simulation.limits import saturate
from envs.simulation.margins import RATING_TOLERANCE
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation


class Verdict(NamedTuple):
    """A batch of commands, what the plant makes of them, and which of them are safe."""

    command: Command
    applied: Command
    flow: Flow
    safe: Mask


def check(plant: Plant, observation: Observation, command: Command) -> Verdict:
    """Call a command safe if it breaks no limit, needs no protection and strands no turbine.

    Asking a device for more than it has is harmless, since it saturates.
    """
    feeder = plant.feeder
    applied, flow, outcome = plant.respond(observation, command)
    highest_kw = sustainable_kw(feeder, observation, overdraft=RATING_TOLERANCE / 2)
    stranded = applied.p_kw[:, feeder.units.turbines] > highest_kw
    safe = ~np.asarray(outcome.violations.any(axis=1) | stranded.any(axis=1))
    if not _followed(command, applied, feeder.turbines.droop).all():
        safe &= _followed(saturate(feeder, observation, command), applied, feeder.turbines.droop)
    return Verdict(command, applied, flow, safe)


def sustainable_kw(feeder: Feeder, observation: Observation, overdraft: float = 0.0) -> Array:
    """Return `Turbines.stoppable_kw` for an observation.

    Args:
        overdraft: By how much a turbine's last step down may exceed the ramp, as a part of that.
    """
    group, rules = window.sharing(feeder, observation.online), feeder.rules
    reserve_kw = feeder.turbines.reserve_kw(observation.state.fuel, rules.step_hours)
    steps_left = rules.steps - observation.step
    reserve_kw += overdraft * group.ramp_down_kw
    return feeder.turbines.stoppable_kw(reserve_kw, group.ramp_down_kw, steps_left)


def _followed(command: Command, applied: Command, droop: Mask) -> Mask:
    """Tell where the plant left the loads and the commanded units' real power as they were."""
    same = command.p_kw == applied.p_kw
    same[:, : len(droop)] |= droop
    return np.asarray(same.all(axis=1) & (command.pickup == applied.pickup).all(axis=1))
