"""From an action to targets: where each set-point would lie if neither balance nor network bound.

docs/decoder.md has the equations.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from envs.autodiff.tape import Tape
from envs.simulation.layout import Layout
from envs.simulation.signals import Command, command_layout
from envs.simulation.window import reserves_kw, sharing
from solvers.policies import tiers
from solvers.policies.action import Action, action_scales
from solvers.policies.commitment import HEADROOM, Commitment, LineUp, Need
from solvers.policies.features import Features
from solvers.policies.levels import GUARD_TRUST, TRUST, tier_levels
from solvers.policies.merit_order import ampleness, batteries_first, shares
from solvers.policies.reading.readings import Readings
from solvers.policies.supply import Stores

EDGE = 0.03  # the width of a range's soft ends, as a part of it
FLOOR_EDGE = 0.015  # the width of the soft corner at a load's floor, in pickup
FREE = 10.0  # the logit of renewables and embedded generation: they give all that they can
PATIENCE = 0.5  # with less than this part of the horizon left, less load is put off until later
CHARGING = 0.7  # the part of the storage's rating at which a set that can stop charges it
STOPPING = -14.0  # the logit that takes a set down to where it can stop


class Targets(NamedTuple):
    """A set-point is low + span × σ(logit). The set-points are a packed `Command`.

    For a load, `low` is its floor, and counts times σ(kept). That is the floor while `kept` is
    large; as it falls, the load is shed.
    """

    running: Array  # by set that starts and stops, 1 or 0
    low: Array
    span: Array
    logit: Array
    kept: Array  # by load


class Inputs(NamedTuple):
    """What the targets are a function of."""

    readings: Array
    action: Array


class TargetRule:
    """Its tape maps packed `Inputs` to packed `Targets`.

    A load is picked up to one level, shed down to a second, and rests on its floor in between.
    With the zero action the first is what the energy can keep up. The second lies a band above it,
    as far as that leaves the higher tiers enough. The stores share the load that renewables leave,
    by the energy that they hold.
    """

    def __init__(self, features: Features, merit_order: bool) -> None:
        self._merit_order = merit_order
        feeder = self._feeder = features.feeder
        self._features, self._supply = features, features.supply
        self._commitment = Commitment(feeder, features.supply.set_fuel)
        self.sets, self.set_points = len(self._commitment.sets), command_layout(feeder)
        scales = action_scales(feeder, len(features.tiers))
        self.actions = Layout(Action, **{name: len(s) for name, s in scales._asdict().items()})
        self._scale = self.actions.pack(scales)
        self.inputs = Layout(Inputs, readings=features.read.layout.width, action=self.actions.width)
        each = self.set_points.width
        self.layout = Layout(
            Targets, running=self.sets, low=each, span=each, logit=each, kept=len(feeder.loads)
        )
        self.tape = Tape(self._targets, self.inputs.width, features.calendar)

    def _targets(self, inputs: Array, *calendar: Array) -> Array:
        features, feeder, given = self._features, self._feeder, self.inputs.unpack(inputs)
        seen = features.read.unpack(given.readings)
        action = self.actions.unpack(given.action * self._scale)
        ahead = features.spans(seen, calendar)
        stores = self._supply.stores(seen, ahead)
        floor = feeder.loads.floor(seen.state.pickup, feeder.rules.leeway)

        # From the two levels to logits: σ(raised) ≈ (level − floor) / (1 − floor), and σ(kept)
        # is near 1 until the level to hold falls below the floor.
        picking, holding, lasting = self._load_logits(seen, stores, ahead, action)
        level = _sigmoid(picking)
        raised = picking - np.log(level + FLOOR_EDGE) + _log_positive(level - floor)
        kept = holding - _log_positive(floor - _sigmoid(holding))
        pickup = floor * _sigmoid(kept) + (1 - floor) * _sigmoid(raised)

        if self.sets:
            load_kw, load_kvar = self._load(seen, pickup)
            firm = self._firm_pickup(seen, ahead, pickup, floor, lasting)
            need = self._need(seen, ahead, action, firm, load_kw)
            line_up = self._commitment(seen, stores, ahead.steps, need, action.start_bias)
            stores, store_logits = self._dispatch(seen, ahead, action, need, line_up)
            running = seen.online * np.concatenate([line_up.running, 1 + 0 * seen.available_kw], 1)
            sets_running = line_up.running[:, self._commitment.sets]
        else:
            pickup = pickup if feeder.open_ended else np.maximum(level, floor)
            load_kw, load_kvar = self._load(seen, pickup)
            net_kw = load_kw - seen.available_kw.sum(axis=1)
            need = self._need(seen, ahead, action, pickup, load_kw)
            share_kw = self._plain_shares(stores, ahead, need, net_kw)
            store_logits = self._store_logits(stores, share_kw, action, seen.online)
            running, sets_running = seen.online, floor[:, :0]

        least_kw, most_kw = feeder.renewables.range_kw(seen.available_kw)
        least_kvar, most_kvar = feeder.units.range_kvar(running)
        low = Command(floor, np.concatenate([stores.low_kw, least_kw], 1), least_kvar)
        high = Command(1 + 0 * floor, np.concatenate([stores.high_kw, most_kw], 1), most_kvar)
        logit = Command(
            raised,
            np.concatenate([store_logits, FREE + action.power[:, feeder.units.renewables]], 1),
            2 * (load_kvar / (most_kvar.sum(axis=1) + 1e-9))[:, None] + action.reactive,
        )
        lows, highs, logits = map(self.set_points.pack, (low, high, logit))
        return self.layout.pack(Targets(sets_running, lows, highs - lows, logits, kept))

    def _load(self, seen: Readings, pickup: Array) -> tuple[Array, Array]:
        """Return the kW that these pickups draw, and the kvar that the network leaves of theirs."""
        kw, kvar = ((pickup * seen.demand.level) @ peak for peak in self._feeder.loads.peak)
        return kw, kvar - self._feeder.network.shunt_kvar.sum()

    def _load_logits(
        self, seen: Readings, stores: Stores, ahead: tiers.Spans, action: Action
    ) -> tuple[Array, Array, Array]:
        """Return the logits of each load's two levels, and the part of each tier that lasts."""
        features, loads = self._features, self._feeder.loads
        level, hold, lasting = tier_levels(features, seen, stores, ahead, action)
        # Within a tier of several priorities, the higher ones come first.
        typical = np.maximum(features.tier_priority @ features.tiers, 1e-300)
        order = 8 * np.log(np.clip(loads.priority / typical, 0.5, 2)) * (loads.priority > 0)
        if self._feeder.target_steps:  # every critical load needs all of its demand
            order = order - ahead.guarded * (np.minimum(order, 0) * self._feeder.critical_loads)
        own = action.preference + np.where(loads.consumes, order, FREE)
        by_tier = _soft_logit(level) + action.shift, _soft_logit(hold) + action.shift
        return by_tier[0] @ features.tiers + own, by_tier[1] @ features.tiers + own, lasting

    def _plain_shares(self, stores: Stores, ahead: tiers.Spans, need: Need, net_kw: Array) -> Array:
        """Share the net load among stores that never stop.

        With a known end, they share it by the energy that they hold, so that all last that long.
        The batteries go first with an open end, and where the tanks hold far more than is needed.
        """
        feeder, evenly_kw = self._feeder, shares(net_kw, stores.usable_kw)
        in_order_kw = batteries_first(feeder, stores, ahead.steps, need, net_kw)
        if feeder.open_ended:
            return in_order_kw
        if not (self._merit_order and len(feeder.storage)):
            return evenly_kw
        ample = ampleness(feeder, stores, need, self._supply.margin_kw)
        return evenly_kw + ample * (in_order_kw - evenly_kw)

    def _firm_pickup(
        self, seen: Readings, ahead: tiers.Spans, pickup: Array, floor: Array, lasting: Array
    ) -> Array:
        """Return the pickups for which a further set is worth starting.

        Where energy is scarce and only sets form the grid, the rest is as well served later.
        """
        scarce = np.clip(1 - lasting, 0, 1) @ self._features.tiers
        time_left = np.minimum(
            (ahead.steps[-1:] - 1) / (PATIENCE * tiers.window_steps(self._feeder)), 1
        )
        deferred = scarce * time_left * self._supply.set_fuel.must_last(seen.online)
        return np.maximum(pickup - deferred, np.minimum(floor, pickup))

    def _need(
        self, seen: Readings, ahead: tiers.Spans, action: Action, firm: Array, target_kw: Array
    ) -> Need:
        """Return what it takes to keep up the `firm` pickups."""
        loads, (load_kw, load_kvar) = self._feeder.loads, self._load(seen, firm)
        by_tier = (firm @ self._features.shares)[:, None]
        later_kw = (by_tier @ (ahead.own - ahead.own[..., :1]))[:, 0]
        more = 1 + HEADROOM + action.headroom.sum(axis=1)[:, None]
        backup_kw = np.clip(action.backup, 0, 1).sum(axis=1)[:, None] * self._supply.full_kw(seen)
        expected_kw = self._supply.expected_kw(seen, ahead)[:, 0]
        now_kw = seen.available_kw.sum(axis=1)[:, None]
        renewable_kw = (TRUST + action.trust[:, :1]) * expected_kw + now_kw
        critical_kw = (1 + HEADROOM) * ahead.own[:, 0] - GUARD_TRUST * expected_kw - now_kw
        return Need(
            kw=more * (load_kw[:, None] + later_kw) - renewable_kw + backup_kw,
            critical_kw=critical_kw * ahead.guarded,
            peak_kw=more * (by_tier @ ahead.peak_own)[:, 0] - TRUST * seen.weather.peak_kw,
            load_kw=target_kw[:, None],
            load_kvar=more * load_kvar[:, None],
            most_kw=(seen.demand.level @ (loads.peak[0] * loads.consumes))[:, None],
        )

    def _dispatch(
        self, seen: Readings, ahead: tiers.Spans, action: Action, need: Need, line_up: LineUp
    ) -> tuple[Stores, Array]:
        """Return the stores' ranges and logits with these sets running.

        A set that can stop runs hard, charging the storage with as much as will be needed.
        """
        fuel, is_set = self._supply.set_fuel, self._supply.set_fuel.is_set
        running = seen.online[:, : len(is_set)] * line_up.running
        stores = self._supply.stores(seen, ahead, running)
        need_kw = need.load_kw[:, 0] - seen.available_kw.sum(axis=1)
        held = stores.usable_kw * (line_up.running - line_up.stopping)
        room_kw = -np.minimum(stores.low_kw, 0).sum(axis=1)
        lacking_kw = (need.kw - self._commitment.others_kw(stores, ahead.steps)).max(axis=1)
        hard_kw = np.minimum(need_kw + CHARGING * room_kw, lacking_kw)
        hard_kw = stores.usable_kw * (hard_kw / (held @ is_set + 1e-9))[:, None]
        hard_kw = np.minimum(hard_kw, stores.high_kw)
        following_kw = shares(need_kw, held)
        if self._feeder.open_ended:
            spending = stores._replace(usable_kw=held)
            following_kw = batteries_first(self._feeder, spending, ahead.steps, need, need_kw)
        sets_kw = np.where(fuel.must_form(seen.online), following_kw, hard_kw)
        sets_kw = np.maximum(sets_kw, stores.low_kw)
        sets_kw = fuel.without_leftover_kw(reserves_kw(self._feeder, seen.state), sets_kw)
        sets_kw = np.where(line_up.stopping, 0, sets_kw)
        sets_kw = np.clip(sets_kw, stores.low_kw, stores.high_kw) * is_set

        rest_kw = need_kw - (sets_kw * line_up.running).sum(axis=1)
        share_kw = sets_kw + shares(rest_kw, held * (1 - is_set))
        logits = self._store_logits(stores, share_kw, action, running)
        tied = self._feeder.droop.ignores_p[: len(is_set)]
        low_kw, high_kw = stores.low_kw * line_up.running, stores.high_kw * line_up.running
        stores = stores._replace(low_kw=low_kw, high_kw=high_kw)
        return stores, logits + STOPPING * line_up.stopping * ~tied

    def _store_logits(
        self, stores: Stores, share_kw: Array, action: Action, running: Array
    ) -> Array:
        """Return the logits that put the stores near `share_kw`, moved by the action.

        Droop units with fixed set-points have one logit between them, so that they stay in step.
        """
        feeder, entry = self._feeder, np.arange(share_kw.shape[1])
        part = (share_kw - stores.low_kw) / (stores.high_kw - stores.low_kw + 1e-9)
        if not feeder.droop.dispatched:
            tied = feeder.droop.ignores_p[entry]
            part = np.where(tied, (part * sharing(feeder, running).tied).sum(1)[:, None], part)
            entry[tied] = feeder.droop.units[0]
        return _soft_logit(np.clip(part, -0.1, 1.1) + action.power[:, entry])


def _sigmoid(logit: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * logit)


def _soft_logit(part: Array) -> Array:
    """Return about the logit of `part`. Outside 0 to 1 it goes on, so a gradient remains."""
    return np.arcsinh(part / EDGE) + np.arcsinh((part - 1) / EDGE)


def _log_positive(value: Array) -> Array:
    """Return the logarithm of a smooth max(value, 0), whose tail falls off as 1 / |value|."""
    return np.arcsinh(value / FLOOR_EDGE) + np.log(FLOOR_EDGE / 2)
