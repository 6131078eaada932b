"""What a policy's network puts out.

Policies store weights for this layout and these scales, so a change to either needs a new policy
format version.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from solvers.policies.reading.reserves import keeps_reserves


class Action(NamedTuple):
    """The parts of an action. Each adds to what the zero action does."""

    trust: Array  # in the whole forecast, and in its next hours
    tier_trust: Array  # by tier: more trust, for the level to which loads are picked up
    hold_trust: Array  # by tier: more trust, for the level to which they are shed
    pick_up: Array  # by tier: raises `tiers.lasting` and `tiers.carried`
    spill: Array  # by tier: raises `tiers.spilling`
    hold: Array  # by tier: raises `tiers.holding`
    shift: Array  # by tier: raises the logits of both levels
    preference: Array  # by load: likewise
    power: Array  # by unit: raises its P in its range
    reactive: Array  # by unit: raises its Q
    start_bias: Array  # by set that starts and stops: lowers the cost of running it
    headroom: Array  # one entry if there is such a set: raises `HEADROOM`
    # The rest is empty unless the feeder `keeps_reserves`.
    reserve_trust: Array  # by tier: raises `RESERVE_TRUST`
    reserve: Array  # by tier: raises the reserve that it leaves, by the factor 1 + tanh
    hold_steps: Array  # by tier, with an open end: puts off shedding, in steps of its demand
    tail: Array  # by tier, with an open end: raises the level from which it may ramp down
    caution: Array  # one entry if there is a survival target: lowers `GUARD_TRUST`
    backup: Array  # one entry: the part of the batteries' capacity that the turbines keep charged


def action_scales(feeder: Feeder, tiers: int) -> Action:
    """Return what an entry of 1 in the action is worth."""
    units, sets = feeder.units, int(feeder.turbines.switched.sum())
    mean_kw = feeder.loads.consumed_kw.mean(axis=0)
    keeps = keeps_reserves(feeder)
    return Action(
        trust=np.full(2, 1.0),
        tier_trust=np.full(tiers, 1.0),
        hold_trust=np.full(tiers, 1.5),
        pick_up=np.full(tiers, 0.3),
        spill=np.full(tiers, 0.6),
        hold=np.full(tiers, 0.6),
        shift=np.full(tiers, 3.0),
        # A load's gradient grows with its demand. This scale lets all learn at a like pace.
        preference=2.0 * np.sqrt(mean_kw.sum() / (mean_kw + 0.2 * mean_kw.mean())),
        power=np.where(np.array(units.kinds) == "res", 4.0, 0.5),
        reactive=np.full(len(units), 3.0),
        start_bias=np.full(sets, 0.3),
        headroom=np.full(min(sets, 1), 0.3),
        reserve_trust=np.full(tiers * keeps, 0.7),
        reserve=np.full(tiers * keeps, 0.5),
        hold_steps=np.full(tiers * feeder.open_ended, 3.0),
        tail=np.full(tiers * feeder.open_ended, 0.3),
        caution=np.full(min(feeder.target_steps, 1), 0.5),
        backup=np.full(int(keeps), 0.5),
    )
