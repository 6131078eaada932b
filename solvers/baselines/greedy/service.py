"""The loads in tiers, and the outputs that balance their pickups."""

from abc import ABC, abstractmethod

import numpy as np

from envs.arrays import Array, Mask
from envs.simulation.plant import Plant
from envs.simulation.signals import Observation
from solvers.baselines.greedy.dispatch import Supply, rebalanced, share_out


class Service(ABC):
    """The loads at one step, in tiers from the highest priority down."""

    def __init__(self, plant: Plant, observation: Observation, critical_first: bool) -> None:
        """With `critical_first`, the critical loads form tiers of their own, above all others."""
        feeder = self._feeder = plant.feeder
        loads, count = feeder.loads, len(observation.online)
        keys = np.column_stack([feeder.critical_loads & critical_first, loads.priority])
        tiers = np.unique(keys[loads.consumes], axis=0)[::-1]
        self._member = 1.0 * ((keys[:, None] == tiers).all(axis=2) & loads.consumes[:, None])
        self._critical_tiers, self._priorities = int(tiers[:, 0].sum()), tiers[:, 1]
        now_kw = loads.demand(observation.step, observation.demand)[0] * np.ones((count, 1))
        self._demand_kw, self._embedded_kw = now_kw.clip(0), (-now_kw).clip(0)
        self._no_load_kw = plant.no_load_kw

    @abstractmethod
    def plan(self, cap: Array, loss_part: Array, stale: Mask) -> tuple[Array, Array, Supply]:
        """Return the pickups within `cap`, those that are wanted without it, and their supply.

        Args:
            loss_part: The losses that the load causes, as a part of it.
            stale: The scenarios to plan anew. The others may keep their last plan.
        """

    def balanced(
        self, supply: Supply, pickup: Array, cap: Array, loss_kw: Array, last_kw: Array | None
    ) -> tuple[Array, Array]:
        """Return pickups and outputs that balance, as near `pickup` as `cap` and the units allow.

        Args:
            last_kw: Outputs to stay near, or None to share the load out afresh.
        """
        feeder, embedded_kw = self._feeder, self._embedded_kw.sum(axis=1)
        most_kw = supply.high_kw.sum(axis=1) + embedded_kw - loss_kw
        pickup = self._first(np.minimum(pickup, cap), most_kw)
        lacking_kw = supply.low_kw.sum(axis=1) - loss_kw - (pickup * self._demand_kw).sum(axis=1)
        pickup = pickup + self._first((cap - pickup).clip(0), lacking_kw)  # for the minimum loads

        need_kw = (pickup * self._demand_kw).sum(axis=1) + loss_kw - embedded_kw
        if last_kw is None:
            p_kw = share_out(feeder, supply, need_kw)
        else:
            p_kw = rebalanced(feeder, supply, need_kw, last_kw)
        kept = 1 - ((p_kw.sum(axis=1) - need_kw) / embedded_kw.clip(1e-9)).clip(0, 1)
        embedded = kept[:, None] * (self._embedded_kw > 0)  # it is curtailed last
        return np.where(feeder.loads.consumes, pickup, embedded), p_kw

    def loss_part(self, pickup: Array, loss_kw: Array) -> Array:
        """Return the losses beyond those without load, as a part of the load."""
        load_kw = (pickup * self._demand_kw).sum(axis=1)
        return np.asarray(((loss_kw - self._no_load_kw) / load_kw.clip(1e-9)).clip(0, 0.5))

    def _forecast_kw(self, observation: Observation, columns: Array) -> Array:
        """Return the forecast demand of groups of loads, given as (loads, groups) weights."""
        loads, count = self._feeder.loads, len(observation.online)
        if observation.demand_forecast is None:
            return np.tile(loads.demand_kw[observation.step :] @ columns, (count, 1, 1))
        return observation.demand_forecast @ (loads.peak[0][:, None] * columns)

    def _first(self, pickup: Array, most_kw: Array) -> Array:
        """Return as much of the pickups as fits in `most_kw`, from the highest tier down."""
        tier_kw = self._sums(pickup)
        left_kw = most_kw[:, None] - (tier_kw.cumsum(axis=1) - tier_kw)
        return pickup * self._part(left_kw, tier_kw, left_kw > 0)

    def _sums(self, pickup: Array | float) -> Array:
        """Return each tier's load in kW at these pickups."""
        return (pickup * self._demand_kw) @ self._member

    def _part(self, kw: Array, whole_kw: Array, if_empty: Array | Mask) -> Array:
        """Return each tier's part of its whole, by load."""
        part = np.divide(kw, whole_kw, out=1.0 * if_empty, where=whole_kw > 0)
        return part.clip(0, 1) @ self._member.T
