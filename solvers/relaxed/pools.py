"""Pools of loads, which keep the leeway (13) together.

The leeway ties each load's steps together, and the network ties each step's loads, so the
solver's factorisation fills in faster than the horizon grows. A pool keeps only the sum of its
loads' rows, weighted by their worth. That is a relaxation, and it cuts those ties.
"""

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from solvers.relaxed.program import Outlook, Program

FEW_LOADS = 40  # so few fill in little, and are never pooled
POOLS = 16  # the fewest in a step between two blocks
SHAPE_STEPS, SHAPE_RESOLUTION = 6, 0.1  # shapes are compared so far either side, to this level


def number_pools(program: Program) -> Indices:
    """Number the pools, (steps, loads), with -1 for a load alone. The first step has none."""
    loads, pool = program.feeder.loads, np.full(program.pickup.shape, -1)
    tier = np.unique(loads.priority, return_inverse=True)[1]
    if program.coarse.pooled:
        pool[1:] = np.arange(1, program.steps)[:, None] * len(loads) + tier
    elif program.formulation.secant and len(loads) > FEW_LOADS:
        # Within a pool, a plan can swap one load for another at no cost. That gains little if
        # they are neighbours of one priority, and their demand has the same shape at that time.
        levels = (_last_steps(program, loads.levels) / SHAPE_RESOLUTION).round()
        for step in _block_starts(program):
            around = levels[max(step - SHAPE_STEPS, 0) : step + SHAPE_STEPS]
            kind = np.unique(np.vstack([tier, around]), axis=1, return_inverse=True)[1].ravel()
            rank = np.argsort(np.argsort(kind, kind="stable"))
            pool[step] = 2 * step * len(loads) + kind + rank * POOLS // len(loads)
    return pool


def _last_steps(program: Program, by_step: Array) -> Array:
    """Windows of one length may share a problem, so a window is taken to end with the horizon."""
    return by_step.take(range(-program.steps, 0), axis=0, mode="wrap")


def _block_starts(program: Program) -> Indices:
    """Cut a long window where the demand falls most, since the leeway binds least there."""
    longest = program.coarse.block_steps
    demand_kw = _last_steps(program, program.feeder.loads.consumed_kw).sum(axis=1)
    rise_kw, starts = np.diff(demand_kw, prepend=0), [0]
    while starts[-1] + longest < program.steps:
        choices = starts[-1] + np.arange(longest // 2, longest + 1)
        starts.append(choices[rise_kw[choices].argmin()])
    return np.array(starts[1:], np.int64)


def unpool(feeder: Feeder, outlook: Outlook, pickup: Array, evenness: float) -> tuple[Array, float]:
    """Return pickups that serve each priority as much, and keep each load's leeway if they can.

    Also return the score that they lose by shedding, beyond what the pools paid for it.

    Args:
        evenness: From 0 to 1, how far each pickup moves towards the mean of its priority. A pool
            counts the leeway of loads that are off, which only a more even pickup can use.
    """
    loads, rules, unpaid = feeder.loads, feeder.rules, 0.0
    tier = np.unique(loads.priority, return_inverse=True)[1]
    worth = loads.priority * loads.consumes * loads.demand(outlook.window, outlook.demand)[0]
    worth, members = np.maximum(worth, 0), np.eye(tier.max() + 1)[tier]
    mean = (worth * pickup) @ members / np.maximum(worth @ members, 1e-300)
    own = pickup + evenness * (mean[:, tier] - pickup) * (worth > 0)
    weights = feeder.weights(len(pickup), outlook.step)
    for step in range(1, len(pickup)):
        weight, floor = worth[step], loads.floor(own[step - 1], rules.leeway)
        above = np.maximum(own[step] - floor, 0)
        planned, held, spare, fall = (
            np.bincount(tier, weight * part)
            for part in (pickup[step], floor, above, pickup[step - 1] - pickup[step] - rules.leeway)
        )
        of_floor = np.minimum(planned / np.maximum(held, 1e-300), 1)
        of_above = np.maximum(planned - held, 0) / np.maximum(spare, 1e-300)
        moved = floor * of_floor[tier] + above * np.minimum(of_above, 1)[tier]
        own[step] = np.where(weight > 0, moved, pickup[step])
        unpaid += weights[step] * (np.maximum(held - planned, 0).sum() - np.maximum(fall, 0).sum())
    return own, max(unpaid, 0) * rules.shed_penalty * rules.step_hours
