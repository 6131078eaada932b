"""Whether a command is safe, by the exact plant."""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.arrays import Array, Indices, Mask
from envs.feeder import Feeder
from envs.limits import saturate
from envs.plant import RATING_TOLERANCE, Plant
from envs.power_flow import Flow
from envs.signals import Command, Observation
from solvers.decoder.limits import sustainable_output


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
    safe = _within_limits(outcome.violations, applied.p_kw, highest_kw)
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
    return _sustainable_kw(
        observation.state.fuel / (mt.fuel_per_kwh * rules.step_hours),
        mt.ramp_down_kw,
        feeder.droop.units,
        feeder.droop.kw_per_hz,
        observation.online,
        rules.steps - observation.step,
        overdraft,
    )


@njit(cache=True)
def _sustainable_kw(
    energy: Array,
    ramp_down_kw: Array,
    droop_units: Indices,
    kw_per_hz: Array,
    online: Mask,
    steps_left: int,
    overdraft: float,
) -> Array:
    highest = np.empty(energy.shape)
    for row in range(len(energy)):
        # The droop units share one frequency, so all come down at the pace of the slowest.
        ramp_kw, pace_hz = ramp_down_kw.copy(), np.inf
        for number, unit in enumerate(droop_units):
            if online[row, unit]:
                pace_hz = min(pace_hz, ramp_kw[unit] / kw_per_hz[number])
        for number, unit in enumerate(droop_units):
            ramp_kw[unit] = min(ramp_kw[unit], pace_hz * kw_per_hz[number])
        for unit, ramp in enumerate(ramp_kw):
            budget = energy[row, unit] + overdraft * ramp
            highest[row, unit] = sustainable_output(budget, ramp, steps_left)[0]
    return highest


# Compiled, because numpy's overhead on these few numbers would be a tenth of a whole decision.
@njit(cache=True)
def _within_limits(violations: Mask, p_kw: Array, highest_kw: Array) -> Mask:
    within = np.ones(len(p_kw), np.bool_)
    for row in range(len(p_kw)):
        for broken in violations[row]:
            within[row] &= not broken
        for turbine, highest in enumerate(highest_kw[row]):
            within[row] &= p_kw[row, turbine] <= highest
    return within


def _followed(command: Command, applied: Command, droop: Mask) -> Mask:
    """Tell where the plant left the loads and the commanded units' real power as they were."""
    same = command.p_kw == applied.p_kw
    same[:, : len(droop)] |= droop
    return np.asarray(same.all(axis=1) & (command.pickup == applied.pickup).all(axis=1))
