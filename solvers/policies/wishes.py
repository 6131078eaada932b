"""From an action to wishes: where each set-point would lie in its range if nothing else bound.

The set-points are the pickups, then the units' P, then their Q. Each is low + span σ(logit), and a
pickup has floor σ(kept) in place of its low, so that it rests on its floor before it is shed.
Policies store weights for this layout and these scales, so a change to either needs a new policy
format version.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, split_columns
from solvers.autodiff.tape import Tape
from solvers.policies import tiers
from solvers.policies.features import Features, Readings, Stores

EDGE = 0.03  # the width of a range's soft ends, as a part of it
PLATEAU_EDGE = 0.015  # and that of the floor's, in pickup
FREE = 10.0  # the logit of renewables and embedded generation
TRUST, HOLD_TRUST = 0.8, 0.6  # the parts of the forecast that the zero action counts on
HOLD_BAND = 0.3  # a tier is shed only once it is served this much more than will last
NEAR_HOURS = 3


class Action(NamedTuple):
    """The parts of an action, in their order."""

    trust: Array  # in the forecast, and in its next hours
    tier_trust: Array  # these six by tier: more trust, to pick up and to hold
    hold_trust: Array
    pick_up: Array  # raise the levels: the lasting one, the spilling one, and that to hold
    spill: Array
    hold: Array
    shift: Array  # raises the logits of both
    preference: Array  # by load
    power: Array  # by unit
    reactive: Array


class Wishes:
    """Maps readings and an action, end to end, to all lows, spans, logits and kept, end to end.

    A load is picked up to one level, shed down to a second, and rests on its floor in between.
    With the zero action the first is what the energy can keep up. The second lies a band above it,
    as far as that leaves the higher tiers enough. The stores share the load that renewables leave,
    by the energy that they hold.
    """

    def __init__(self, features: Features) -> None:
        self._features, feeder = features, features.feeder
        loads, units, count = feeder.loads, feeder.units, len(features.tiers)
        # A load's gradient grows with its demand. This scale lets all learn at a like pace.
        mean_kw = loads.consumed_kw.mean(axis=0)
        self._scale = Action(
            trust=np.full(2, 1.0),
            tier_trust=np.full(count, 1.0),
            hold_trust=np.full(count, 1.5),
            pick_up=np.full(count, 0.3),
            spill=np.full(count, 0.6),
            hold=np.full(count, 0.6),
            shift=np.full(count, 3.0),
            preference=2.0 * np.sqrt(mean_kw.sum() / (mean_kw + 0.2 * mean_kw.mean())),
            power=np.where(np.array(units.kinds) == "res", 4.0, 0.5),
            reactive=np.full(len(units), 3.0),
        )
        self.size = sum(map(len, self._scale))
        self.rationing = sum(map(len, self._scale[:6]))  # the entries that ration the tiers
        tables = [loads.demand_kw, loads.demand_kvar, *features.spans]
        self.tape = Tape(self._wishes, features.width + self.size, tables)

    def named(self, action: Array) -> Action:
        """Split actions of shape (scenarios, size) into views of their parts."""
        return Action(*split_columns(action, [len(part) for part in self._scale]))

    def _wishes(self, inputs: Array, demand_kw: Array, demand_kvar: Array, *rows: Array) -> Array:
        features, feeder = self._features, self._features.feeder
        seen, ahead = features.named(inputs), tiers.Spans(*rows)
        action = self.named(inputs[:, features.width :] * np.concatenate(self._scale))
        stores = features.stores(seen, ahead)
        floor = feeder.loads.floor(seen.state.pickup, feeder.rules.leeway)

        picking, holding = self._load_logits(seen, stores, ahead, action)
        level = _sigmoid(picking)
        raised = picking - np.log(level + PLATEAU_EDGE) + _log_positive(level - floor)
        kept = holding - _log_positive(floor - _sigmoid(holding))

        wanted = np.maximum(level, floor)
        need_kw = wanted @ demand_kw - seen.available_kw.sum(axis=1)
        q_max = feeder.units.q_max_kvar * seen.online
        used = (wanted @ demand_kvar - feeder.network.shunt_kvar.sum()) / (q_max.sum(axis=1) + 1e-9)
        logits = [
            raised,
            self._store_logits(stores, need_kw, action),
            FREE + action.power[:, feeder.units.renewables],
            2 * used[:, None] + action.reactive,
        ]
        least_kw, most_kw = feeder.renewables.range_kw(seen.available_kw)
        low = np.concatenate([floor, stores.low_kw, least_kw, -q_max], axis=1)
        high = np.concatenate([1 + 0 * floor, stores.high_kw, most_kw, q_max], axis=1)
        return np.concatenate([low, high - low, *logits, kept], axis=1)

    def _load_logits(
        self, seen: Readings, stores: Stores, ahead: tiers.Spans, action: Action
    ) -> tuple[Array, Array]:
        """Return the logits of the level to pick each load up to, and of that to hold it at."""
        features, loads = self._features, self._features.feeder.loads
        near = 1 / (1 + (ahead.steps - 1) * (features.feeder.rules.step_hours / NEAR_HOURS))
        trust = (action.trust[:, :1] + action.trust[:, 1:] * near)[:, None]
        to_pick = TRUST + trust + action.tier_trust[:, :, None]
        to_hold = HOLD_TRUST + trust + action.hold_trust[:, :, None]
        supply, later = features.supply(seen, stores, ahead), features.expected(seen, ahead)
        picked = supply + to_pick * later
        unstored = features.unstored(seen, ahead) + to_pick * later
        firm_kw = features.firm_kw(seen, stores, ahead)[:, None]
        spare = tiers.spare(ahead, supply + to_hold * later)

        lasting = tiers.lasting(ahead, picked) + action.pick_up
        spilling = tiers.spilling(ahead, picked, unstored) + action.spill
        carried = tiers.carried(ahead, firm_kw + to_pick * seen.peak_kw[:, None]) + action.pick_up
        level = np.minimum(np.maximum(lasting, spilling), np.minimum(carried, spare))
        holding = tiers.holding(ahead, picked, unstored, seen.available_kw.sum(axis=1)[:, None])
        hold = np.minimum(holding + HOLD_BAND + action.hold, spare)

        typical = np.maximum(features.tier_priority @ features.tiers, 1e-300)
        order = 8 * np.log(np.clip(loads.priority / typical, 0.5, 2)) * (loads.priority > 0)
        own = action.preference + np.where(loads.consumes, order, FREE)
        by_tier = _soft_logit(level) + action.shift, _soft_logit(hold) + action.shift
        return by_tier[0] @ features.tiers + own, by_tier[1] @ features.tiers + own

    def _store_logits(self, stores: Stores, need_kw: Array, action: Action) -> Array:
        """All droop units follow the first one's entry, so that they stay in step."""
        droop, held = self._features.feeder.droop.units, stores.usable_kw
        share_kw = held * (need_kw / (held.sum(axis=1) + 1e-9))[:, None]
        part = (share_kw - stores.low_kw) / (stores.high_kw - stores.low_kw + 1e-9)
        entry = np.arange(held.shape[1])
        entry[droop] = droop[0]
        return _soft_logit(np.minimum(np.maximum(part, -0.1), 1.1) + action.power[:, entry])


def _sigmoid(logit: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * logit)


def _soft_logit(part: Array) -> Array:
    """Return about the logit of `part`. Outside 0 to 1 it goes on, so a gradient remains."""
    return np.arcsinh(part / EDGE) + np.arcsinh((part - 1) / EDGE)


def _log_positive(value: Array) -> Array:
    """Return the logarithm of a smooth max(value, 0), whose tail falls off as 1 / |value|."""
    return np.arcsinh(value / PLATEAU_EDGE) + np.log(PLATEAU_EDGE / 2)
