"""Each tier's two levels: the part of it to pick up, and the part that may stay on.

All of it is traced. docs/decoder.md has the equations.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from solvers.policies import tiers
from solvers.policies.action import Action
from solvers.policies.features import Features
from solvers.policies.reading.readings import Readings
from solvers.policies.reading.reserves import keeps_reserves
from solvers.policies.supply import Stores

TRUST, HOLD_TRUST = 0.8, 0.6  # the parts of the forecast that the zero action counts on
NEAR_HOURS = 3  # the trust in the next hours has fallen to half after these
# A tier is shed once it is served this much more than will last: with a known and an open end.
HOLD_BAND, OPEN_HOLD_BAND = 0.3, 0.15
# The zero action's trust in the forecast and the deliveries: for the reserves of higher tiers,
# and for that of the survival target.
RESERVE_TRUST, GUARD_TRUST = 0.7, 0.3
GUARDED = 3.0  # both levels of the critical loads, until the target's hours have passed


class Levels(NamedTuple):
    """Parts of each tier, (scenarios, tiers)."""

    pick: Array
    hold: Array
    lasting: Array  # see `tiers.lasting`


def tier_levels(
    features: Features, seen: Readings, stores: Stores, ahead: tiers.Spans, action: Action
) -> Levels:
    """Return the levels that the supply and the action give."""
    feeder, supply, count = features.feeder, features.supply, len(features.tiers)
    near = 1 / (1 + (ahead.steps - 1) * (feeder.rules.step_hours / NEAR_HOURS))
    trust = (action.trust[:, :1] + action.trust[:, 1:] * near)[:, None]
    later, leftover = supply.expected_kw(seen, ahead), supply.leftover_kw(seen, ahead)
    pick_trust = TRUST + trust + action.tier_trust[..., None]
    # The renewable energy that each tier counts on, to pick load up and to hold it.
    to_pick = pick_trust * later
    to_hold = (HOLD_TRUST + trust + action.hold_trust[..., None]) * later
    unstored, peak_kw = supply.unstored_kw(seen, ahead) + to_pick, seen.weather.peak_kw[:, None]
    power_kw = supply.firm_kw(seen, stores, ahead)[:, None] + pick_trust * peak_kw
    carried = tiers.carried(ahead, power_kw) + action.pick_up

    free = supply.certain_kw(seen, stores, ahead)
    if keeps_reserves(feeder):  # there is a claim on each tier, and then the survival target's
        trusts = [RESERVE_TRUST + action.reserve_trust, GUARD_TRUST - action.caution]
        far_trust = np.concatenate(trusts, axis=1)
        scale = np.concatenate([1 + np.tanh(action.reserve), 1 + 0 * action.caution], axis=1)
        claimed = supply.claimed_kw(seen, stores, ahead, far_trust, scale)
        free = supply.free_kw(seen, stores, ahead, claimed[:, :count], far_trust[:, :count])
    spilling = tiers.spilling(ahead, free + to_pick, unstored) + action.spill
    holding = tiers.holding(ahead, free + to_pick, unstored, seen.available_kw.sum(axis=1)[:, None])

    if feeder.open_ended:  # a pickup need not last, and is shed as late as it can be
        claim_kw = claimed[:, :count, 0] * seen.reserves.per_step[:, :count]
        lasting = tiers.lasting(ahead, free + to_pick + tiers.falling(ahead, claim_kw))
        spare = tiers.spare_now(ahead, free - leftover)
        unclaimed = supply.free_kw(seen, stores, ahead, 0 * free, far_trust[:, :count])
        left_kw = supply.held_kw(seen, stores) - claimed[:, :count, 0]
        tail = tiers.tail(ahead, feeder.rules.leeway, unclaimed + to_hold, left_kw, claim_kw)
        postponed = tiers.postponed(ahead, feeder.rules.leeway, left_kw, to_hold)
        hold = np.maximum(holding + OPEN_HOLD_BAND + action.hold, postponed + action.hold_steps)
        hold = np.maximum(np.minimum(hold, spare), tail + action.tail)
    else:
        lasting = tiers.lasting(ahead, free + to_pick)
        spare = tiers.spare(ahead, free + to_hold - leftover)
        hold = np.minimum(holding + HOLD_BAND + action.hold, spare)
    lasting = lasting + action.pick_up
    pick = np.minimum(np.maximum(lasting, spilling), np.minimum(carried, spare))
    if not feeder.target_steps:
        return Levels(pick, hold, lasting)

    # Until the target's hours, the critical tier is served, and the others keep off its reserve.
    guarded = supply.free_kw(seen, stores, ahead, claimed[:, count:], far_trust[:, count:])
    most_held = tiers.spare_now(ahead, guarded - leftover)
    most = tiers.lasting(ahead, guarded + to_pick + tiers.falling(ahead, 0 * spare))
    most, critical = np.minimum(np.maximum(most, spilling), most_held), np.arange(count) == 0
    pick, hold = (
        np.where(ahead.guarded, np.where(critical, GUARDED, np.minimum(level, limit)), level)
        for level, limit in ((pick, most), (hold, most_held))
    )
    return Levels(pick, hold, lasting)
