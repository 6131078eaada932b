"""From an action to wishes: where each set-point would lie in its range if nothing else bound.

The set-points are the pickups, then the units' P, then their Q. Each is low + span σ(logit), and a
pickup has floor σ(kept) in place of its low, so that it rests on its floor before it is shed.
Policies store weights for this layout and these scales, so a change to either needs a new policy
format version.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, split_columns
from envs.simulation.window import reserves_kw, sharing
from solvers.autodiff.tape import Tape
from solvers.policies import tiers
from solvers.policies.commitment import Commitment, LineUp, Need
from solvers.policies.features import Features, Readings, Stores

EDGE = 0.03  # the width of a range's soft ends, as a part of it
PLATEAU_EDGE = 0.015  # and that of the floor's, in pickup
FREE = 10.0  # the logit of renewables and embedded generation
TRUST, HOLD_TRUST = 0.8, 0.6  # the parts of the forecast that the zero action counts on
HOLD_BAND = 0.3  # a tier is shed only once it is served this much more than will last
NEAR_HOURS = 3
HEADROOM = 0.05  # of the wished load: the sets that run leave room for this, and so for the losses
PATIENCE = 0.5  # with less than this part of the horizon left, less load is put off until later
CHARGING = 0.7  # the part of the storage's rating at which a set that can stop charges it
STOPPING = -14.0  # the logit that takes a set down to where it can stop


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
    start: Array  # by set that starts and stops
    headroom: Array  # one entry if there is such a set


class Wishes:
    """Maps readings and an action, end to end, to the sets that run, lows, spans, logits and kept.

    A load is picked up to one level, shed down to a second, and rests on its floor in between.
    With the zero action the first is what the energy can keep up. The second lies a band above it,
    as far as that leaves the higher tiers enough. The stores share the load that renewables leave,
    by the energy that they hold.
    """

    def __init__(self, features: Features) -> None:
        self._features, feeder = features, features.feeder
        loads, units, count = feeder.loads, feeder.units, len(features.tiers)
        self._commitment = Commitment(feeder, features.set_fuel)
        self.sets = len(features.set_fuel.sets)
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
            start=np.full(self.sets, 0.3),
            headroom=np.full(min(self.sets, 1), 0.3),
        )
        self.size = sum(map(len, self._scale))
        self.rationing = sum(map(len, self._scale[:6]))  # the entries that ration the tiers
        self.tape = Tape(self._wishes, features.width + self.size, features.calendar)

    def named(self, action: Array) -> Action:
        """Split actions of shape (scenarios, size) into views of their parts."""
        return Action(*split_columns(action, [len(part) for part in self._scale]))

    def _wishes(self, inputs: Array, *rows: Array) -> Array:
        features, feeder = self._features, self._features.feeder
        seen = features.named(inputs)
        ahead = features.spans(seen, rows)
        action = self.named(inputs[:, features.width :] * np.concatenate(self._scale))
        stores = features.stores(seen, ahead)
        floor = feeder.loads.floor(seen.state.pickup, feeder.rules.leeway)

        picking, holding, lasting = self._load_logits(seen, stores, ahead, action)
        level = _sigmoid(picking)
        raised = picking - np.log(level + PLATEAU_EDGE) + _log_positive(level - floor)
        kept = holding - _log_positive(floor - _sigmoid(holding))

        wanted = np.maximum(level, floor)
        if self.sets:
            wanted = floor * _sigmoid(kept) + (1 - floor) * _sigmoid(raised)
        load_kw, load_kvar = ((wanted * seen.demand) @ peak for peak in feeder.loads.peak)
        load_kvar = load_kvar - feeder.network.shunt_kvar.sum()
        q_max = feeder.units.q_max_kvar * seen.online
        if self.sets:
            # Where energy is scarce, what one set cannot carry now is as well served later.
            scarce = np.minimum(np.maximum(1 - lasting, 0), 1) @ features.tiers
            time_left = np.minimum((ahead.steps[-1:] - 1) / (PATIENCE * feeder.rules.steps), 1)
            deferred = scarce * time_left * features.set_fuel.must_form(seen.online)
            firm = np.maximum(wanted - deferred, np.minimum(floor, wanted))
            need = self._need(seen, ahead, action, firm, load_kw)
            line_up = self._commitment(seen, stores, ahead.steps, need, action.start)
            stores, store_logits = self._dispatch(seen, ahead, action, need, line_up)
            others = 1 + 0 * seen.available_kw
            q_max = q_max * np.concatenate([line_up.running, others], axis=1)
            on = line_up.running[:, features.set_fuel.sets]
        else:
            share_kw = _shares(load_kw - seen.available_kw.sum(axis=1), stores.usable_kw)
            store_logits = self._store_logits(stores, share_kw, action, seen.online)
            on = floor[:, :0]

        logits = [
            raised,
            store_logits,
            FREE + action.power[:, feeder.units.renewables],
            2 * (load_kvar / (q_max.sum(axis=1) + 1e-9))[:, None] + action.reactive,
        ]
        least_kw, most_kw = feeder.renewables.range_kw(seen.available_kw)
        low = np.concatenate([floor, stores.low_kw, least_kw, -q_max], axis=1)
        high = np.concatenate([1 + 0 * floor, stores.high_kw, most_kw, q_max], axis=1)
        return np.concatenate([on, low, high - low, *logits, kept], axis=1)

    def _load_logits(
        self, seen: Readings, stores: Stores, ahead: tiers.Spans, action: Action
    ) -> tuple[Array, Array, Array]:
        """Return the logits of each load's two levels, and the part of each tier that lasts."""
        features, loads = self._features, self._features.feeder.loads
        near = 1 / (1 + (ahead.steps - 1) * (features.feeder.rules.step_hours / NEAR_HOURS))
        trust = (action.trust[:, :1] + action.trust[:, 1:] * near)[:, None]
        to_pick = TRUST + trust + action.tier_trust[:, :, None]
        to_hold = HOLD_TRUST + trust + action.hold_trust[:, :, None]
        supply, later = features.supply(seen, stores, ahead), features.expected(seen, ahead)
        picked = supply + to_pick * later
        unstored = features.unstored(seen, ahead) + to_pick * later
        firm_kw = features.firm_kw(seen, stores, ahead)[:, None]
        spare = tiers.spare(ahead, supply + to_hold * later - features.leftover(seen, ahead))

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
        return by_tier[0] @ features.tiers + own, by_tier[1] @ features.tiers + own, lasting

    def _need(
        self, seen: Readings, ahead: tiers.Spans, action: Action, firm: Array, wished_kw: Array
    ) -> Need:
        """Return what it takes to keep up the `firm` pickups."""
        features, feeder = self._features, self._features.feeder
        loads = feeder.loads
        load_kw, load_kvar = ((firm * seen.demand) @ peak for peak in loads.peak)
        load_kvar = load_kvar - feeder.network.shunt_kvar.sum()
        by_tier = (firm @ features.served)[:, None]
        later_kw = (by_tier @ (ahead.own - ahead.own[..., :1]))[:, 0]
        more = 1 + HEADROOM + action.headroom
        renewable_kw = (TRUST + action.trust[:, :1]) * features.expected(seen, ahead)[:, 0]
        renewable_kw = renewable_kw + seen.available_kw.sum(axis=1)[:, None]
        peak_kw = more * (by_tier @ ahead.peak_own)[:, 0] - TRUST * seen.peak_kw
        most_kw = seen.demand @ (loads.peak[0] * loads.consumes)
        now = wished_kw[:, None], more * load_kvar[:, None], most_kw[:, None]
        return Need(more * (load_kw[:, None] + later_kw) - renewable_kw, peak_kw, *now)

    def _dispatch(
        self, seen: Readings, ahead: tiers.Spans, action: Action, need: Need, line_up: LineUp
    ) -> tuple[Stores, Array]:
        """Return the stores' ranges and logits with these sets running.

        A set that can stop runs hard, charging the storage with as much as will be needed.
        """
        features, commitment = self._features, self._commitment
        fuel, is_set = features.set_fuel, features.set_fuel.is_set
        running = seen.online[:, : len(is_set)] * line_up.running
        stores = features.stores(seen, ahead, running)
        need_kw = need.load_kw[:, 0] - seen.available_kw.sum(axis=1)
        held = stores.usable_kw * (line_up.running - line_up.stopping)
        room_kw = -np.minimum(stores.low_kw, 0).sum(axis=1)
        lacking_kw = (need.kw - commitment.others_kw(stores, ahead.steps)).max(axis=1)
        hard_kw = np.minimum(need_kw + CHARGING * room_kw, lacking_kw)
        hard_kw = stores.usable_kw * (hard_kw / (held @ is_set + 1e-9))[:, None]
        hard_kw = np.minimum(hard_kw, stores.high_kw)
        must_form = fuel.must_form(seen.online)
        sets_kw = must_form * _shares(need_kw, held) + (1 - must_form) * hard_kw
        sets_kw = np.maximum(sets_kw, stores.low_kw)
        sets_kw = fuel.without_leftover_kw(reserves_kw(features.feeder, seen.state), sets_kw)
        sets_kw = sets_kw * (1 - line_up.stopping)
        sets_kw = np.minimum(np.maximum(sets_kw, stores.low_kw), stores.high_kw) * is_set

        rest_kw = need_kw - (sets_kw * line_up.running).sum(axis=1)
        share_kw = sets_kw + _shares(rest_kw, held * (1 - is_set))
        logits = self._store_logits(stores, share_kw, action, running)
        tied = features.feeder.droop.ignores_p[: len(is_set)]
        low_kw, high_kw = stores.low_kw * line_up.running, stores.high_kw * line_up.running
        stores = stores._replace(low_kw=low_kw, high_kw=high_kw)
        return stores, logits + STOPPING * line_up.stopping * ~tied

    def _store_logits(
        self, stores: Stores, share_kw: Array, action: Action, running: Array
    ) -> Array:
        """Droop units with fixed set-points have one logit, so that they stay in step."""
        feeder, entry = self._features.feeder, np.arange(share_kw.shape[1])
        part = (share_kw - stores.low_kw) / (stores.high_kw - stores.low_kw + 1e-9)
        if not feeder.droop.dispatched:
            tied = feeder.droop.ignores_p[entry]
            part = part * ~tied + tied * (part * sharing(feeder, running).tied).sum(axis=1)[:, None]
            entry[tied] = feeder.droop.units[0]
        return _soft_logit(np.minimum(np.maximum(part, -0.1), 1.1) + action.power[:, entry])


def _shares(need_kw: Array, held_kw: Array) -> Array:
    """Share a need among the stores, by the energy that they hold."""
    return held_kw * (need_kw / (held_kw.sum(axis=1) + 1e-9))[:, None]


def _sigmoid(logit: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * logit)


def _soft_logit(part: Array) -> Array:
    """Return about the logit of `part`. Outside 0 to 1 it goes on, so a gradient remains."""
    return np.arcsinh(part / EDGE) + np.arcsinh((part - 1) / EDGE)


def _log_positive(value: Array) -> Array:
    """Return the logarithm of a smooth max(value, 0), whose tail falls off as 1 / |value|."""
    return np.arcsinh(value / PLATEAU_EDGE) + np.log(PLATEAU_EDGE / 2)
