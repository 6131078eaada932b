"""Whether a command is safe, by the exact plant."""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.arrays import Array, Mask
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation.limits import saturate
from envs.simulation.plant import RATING_TOLERANCE, Plant
from envs.simulation.signals import Command, Observation
from solvers.policies.version_1.limits import sustainable_output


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
    """Return each turbine's highest output from which it can ramp down on its fuel.

    Above it a turbine is stranded: it will run dry too fast, whatever is commanded later.

    Args:
        overdraft: By how much its last step down may exceed the ramp, as a part of that.
    """
    mt, rules = feeder.turbines, feeder.rules
    ramp_kw = paced_ramp_down_kw(feeder, observation.online)
    energy = observation.state.fuel / (mt.fuel_per_kwh * rules.step_hours) + overdraft * ramp_kw
    return _sustainable_kw(energy, ramp_kw, rules.steps - observation.step)


def paced_ramp_down_kw(feeder: Feeder, online: Mask) -> Array:
    """Return each turbine's ramp down. Droop units share a frequency, so the slowest paces all."""
    droop, ramp_kw = feeder.droop, np.tile(feeder.turbines.ramp_down_kw, (len(online), 1))
    own_hz = ramp_kw[:, droop.units] / droop.kw_per_hz
    pace_hz = own_hz.min(axis=1, where=online[:, droop.units], initial=own_hz.max(), keepdims=True)
    ramp_kw[:, droop.units] = pace_hz * droop.kw_per_hz
    return ramp_kw


@njit(cache=True)
def _sustainable_kw(energy: Array, ramp_kw: Array, steps_left: int) -> Array:
    highest = np.empty(energy.shape)
    for at in np.ndindex(energy.shape):
        highest[at] = sustainable_output(energy[at], ramp_kw[at], steps_left)[0]
    return highest


def _followed(command: Command, applied: Command, droop: Mask) -> Mask:
    """Tell where the plant left the loads and the commanded units' real power as they were."""
    same = command.p_kw == applied.p_kw
    same[:, : len(droop)] |= droop
    return np.asarray(same.all(axis=1) & (command.pickup == applied.pickup).all(axis=1))
