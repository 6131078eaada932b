"""The QCLP's rows: one per family of limits, over all of a batch's steps and episodes.

A family's offset at a step is the excess of its worst bus, line or unit, plus the margin to keep.
Its row is the largest offset while none is positive, and otherwise the norm of the positive ones.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, merge_leading_axes, take
from envs.simulation.margins import BLACKOUT_DEPTH, RATING_TOLERANCE
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory
from envs.simulation.signals import Command
from solvers.policies.dispatch.tangents import PRECISION

# The decoder sees one step only, so nothing but this margin keeps the turndown on a rare day.
TURNDOWN_MARGIN = 0.05
SURVIVAL_MARGIN = 0.01  # in days of the critical loads' demand
FAR = 0.3  # a turndown or survival row this far inside its limit gets no gradient, which saves time


class Family(NamedTuple):
    """One kind of limit. Arrays have one entry per step and scenario, in that order."""

    name: str
    offsets: Array
    worst: Indices | None = None  # the row of the plant's table, for a limit of the network

    @property
    def row(self) -> float:
        """Its value in the QCLP; above zero, its margin is broken."""
        return float(np.linalg.norm(np.maximum(self.offsets, 0)) or self.offsets.max())

    @property
    def needs_gradient(self) -> bool:
        """A limit that the decoder holds has no slope; the line search still watches it."""
        return self.row > (0 if self.worst is not None else -FAR)

    def weights(self) -> Array:
        """Return the row's slope by each offset."""
        if self.row > 0:
            return np.maximum(self.offsets, 0) / self.row
        return (np.arange(len(self.offsets)) == self.offsets.argmax()).astype(float)


def family_names(plant: Plant) -> list[str]:
    """Return the rows' names, in the order of `families`."""
    return [*dict.fromkeys(plant.margins.families.tolist()), "turndown", "blackout"]


def families(plant: Plant, trajectory: Trajectory, levels: Array, margin: float) -> list[Family]:
    """Measure every family on a trajectory, whose demand is `levels`: (steps, scenarios, loads)."""
    flow = merge_leading_axes(trajectory.flows)
    excess, names = plant.margins.network_excess(flow), plant.margins.families
    found = []
    for name in family_names(plant)[:-2]:
        rows = np.flatnonzero(names == name)
        own = excess[:, rows[0] : rows[-1] + 1]
        offsets = np.where(flow.converged, own.max(axis=1) + margin - 2 * PRECISION, -1)
        found.append(Family(name, offsets, rows[0] + own.argmax(axis=1)))

    # The turbines break their ramp if the next step's demand cannot take their least output.
    least_kw = _least_kw(plant, trajectory).sum(axis=2)
    turndown = least_kw / _next_demand_kw(plant, levels) - 1 + margin + TURNDOWN_MARGIN
    # A blackout is the deepest violation, and the deeper the more load was asked for.
    asked = (trajectory.requested.pickup * _load_shares(plant, levels)).sum(axis=2).ravel()
    blackout = np.where(trajectory.outcomes.violations[..., -1].ravel(), BLACKOUT_DEPTH + asked, -1)
    return [*found, Family("turndown", turndown.ravel()), Family("blackout", blackout)]


def _least_kw(plant: Plant, trajectory: Trajectory) -> Array:
    """Return each turbine's least output in the step after, which is zero if it may stop."""
    mt, p_kw = plant.feeder.turbines, trajectory.applied.p_kw[..., plant.feeder.units.turbines]
    return np.asarray(mt.least_kw(p_kw) * (p_kw > mt.stop_kw + RATING_TOLERANCE * mt.p_min_kw))


def _next_demand_kw(plant: Plant, levels: Array) -> Array:
    loads = plant.feeder.loads
    demand_kw = np.maximum(levels @ (loads.peak[0] * loads.consumes), 1e-3 * _peak_kw(plant))
    return np.vstack([demand_kw[1:], np.inf + demand_kw[:1]])


def _load_shares(plant: Plant, levels: Array) -> Array:
    loads = plant.feeder.loads
    return np.asarray(levels * (loads.peak[0] * loads.consumes / _peak_kw(plant)))


def _peak_kw(plant: Plant) -> float:
    return float(plant.feeder.loads.consumed_kw.sum(axis=1).max())


def row_slopes(
    plant: Plant, running: Mask, levels: Array, trajectory: Trajectory, family: Family
) -> Array:
    """Return a row's gradient by the set-points of each step, (steps, scenarios, set-points).

    Args:
        running: Shape (steps × scenarios, units).
    """
    feeder, (steps, count) = plant.feeder, trajectory.flows.converged.shape
    slopes, weights = Command(*map(np.zeros_like, trajectory.applied)), family.weights()
    if family.worst is not None:
        chosen = np.flatnonzero(weights)
        flow = take(merge_leading_axes(trajectory.flows), chosen)
        level = levels[np.divmod(chosen, count)]
        found = plant.slopes(chosen // count, flow, running[chosen], family.worst[chosen], level)
        for whole, part in zip(slopes, found, strict=True):
            whole[np.divmod(chosen, count)] = part
    elif family.name == "turndown":
        held = _least_kw(plant, trajectory) > 0
        slopes.p_kw[..., feeder.units.turbines] = held / _next_demand_kw(plant, levels)[..., None]
    else:
        slopes.pickup[:] = _load_shares(plant, levels) * ~trajectory.flows.converged[..., None]
    return np.asarray(np.concatenate(slopes, axis=2) * weights.reshape(steps, count, 1))
