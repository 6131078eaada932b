"""The QCLP's rows: one per family of limits, over all of a batch's steps and episodes.

A family's offset at a step is the excess of its worst bus, line or unit, plus the margin to keep.
Its row is the largest offset while none is positive, and otherwise the norm of the positive ones.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, merge_leading_axes, take
from envs.simulation.margins import BLACKOUT_DEPTH
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory
from envs.simulation.signals import Command
from solvers.policies.tangents import PRECISION

# The decoder sees one step only, so nothing but this margin keeps the turndown on a rare day.
TURNDOWN_MARGIN = 0.05
FAR = 0.3  # a turndown row this far inside its limit gets no gradient, which saves time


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


def families(plant: Plant, trajectory: Trajectory, margin: float) -> list[Family]:
    """Measure every family on a trajectory."""
    feeder, flow = plant.feeder, merge_leading_axes(trajectory.flows)
    excess, names = plant.margins.network_excess(flow), plant.margins.families
    found = []
    for name in family_names(plant)[:-2]:
        rows = np.flatnonzero(names == name)
        own = excess[:, rows[0] : rows[-1] + 1]
        offsets = np.where(flow.converged, own.max(axis=1) + margin - 2 * PRECISION, -1)
        found.append(Family(name, offsets, rows[0] + own.argmax(axis=1)))

    # The turbines break their ramp if the next step's demand cannot take their least output.
    least_kw = feeder.turbines.least_kw(trajectory.applied.p_kw[..., feeder.units.turbines])
    turndown = least_kw.sum(axis=2) / _next_demand_kw(plant) - 1 + margin + TURNDOWN_MARGIN
    # A blackout is the deepest violation, and the deeper the more load was asked for.
    asked = (trajectory.requested.pickup * _load_shares(plant)).sum(axis=2).ravel()
    blackout = np.where(flow.converged, -1, BLACKOUT_DEPTH + asked)
    return [*found, Family("turndown", turndown.ravel()), Family("blackout", blackout)]


def _next_demand_kw(plant: Plant) -> Array:
    demand_kw = plant.feeder.loads.consumed_kw.sum(axis=1)
    return np.append(np.maximum(demand_kw[1:], 1e-3 * demand_kw.max()), np.inf)[:, None]


def _load_shares(plant: Plant) -> Array:
    demand_kw = plant.feeder.loads.consumed_kw
    return np.asarray(demand_kw[:, None] / demand_kw.sum(axis=1).max())


def row_slopes(plant: Plant, online: Mask, trajectory: Trajectory, family: Family) -> Array:
    """Return a row's gradient by the set-points of each step, (steps, scenarios, set-points).

    Args:
        online: Shape (steps × scenarios, units).
    """
    feeder, (steps, count) = plant.feeder, trajectory.flows.converged.shape
    slopes, weights = Command(*map(np.zeros_like, trajectory.applied)), family.weights()
    if family.worst is not None:
        chosen = np.flatnonzero(weights)
        flow = take(merge_leading_axes(trajectory.flows), chosen)
        found = plant.slopes(chosen // count, flow, online[chosen], family.worst[chosen])
        for whole, part in zip(slopes, found, strict=True):
            whole[np.divmod(chosen, count)] = part
    elif family.name == "turndown":
        turbines = feeder.units.turbines
        running = feeder.turbines.least_kw(trajectory.applied.p_kw[..., turbines]) > 0
        slopes.p_kw[..., turbines] = running / _next_demand_kw(plant)[..., None]
    else:
        slopes.pickup[:] = _load_shares(plant) * ~trajectory.flows.converged[..., None]
    return np.asarray(np.concatenate(slopes, axis=2) * weights.reshape(steps, count, 1))
