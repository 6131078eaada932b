"""The turbines' constraints. A set that starts and stops is in the convex hull of on and off."""

import cvxpy as cp
import numpy as np

from envs.arrays import Array, Mask
from envs.devices.turbine import TRICKLE_KW
from envs.grid.feeder import Feeder
from envs.simulation.margins import RATING_TOLERANCE
from solvers.relaxed.program import Outlook, Program, times

# A droop unit never gives quite the planned power. Without these margins, a plan that ends on its
# last fuel would leave the next plan infeasible, and one at the minimum load would break it.
LATER_RAMP_DOWN = 0.995  # of the limit, after a plan's first step
ABOVE_MINIMUM = 0.002, 0.006  # of the minimum load: in a plan's first step, and later
SURELY_DRY = 0.98  # of the fuel that a set needs for one step
COST_TANGENTS = np.linspace(0, 1, 9)  # outputs at which a MILP has the quadratic cost exactly


def add_ramps(program: Program) -> None:
    """Eq. (5). A start or stop may jump the minimum load. A trip or a blackout has no ramp."""
    mt, columns = program.feeder.turbines, program.feeder.units.turbines
    p = program.p[:, columns]
    change = p - program.before(p, lambda seen: seen.state.turbine_kw / mt.p_max_kw)
    first_down, ramp_up = _ramps(program)
    up, down = program.each_step(ramp_up), program.each_step(_later_ramp_down(program))
    down[0] = first_down
    rise, fall = up, down + 1 - program.online[:, columns] + program.darkness(len(mt))
    if mt.any_switched:
        off = program.stopped[:, columns]
        was_off = program.before(off, lambda seen: mt.switched & (seen.state.turbine_kw == 0))
        start = np.maximum(up, (mt.start_kw + program.slack * mt.ramp_up_kw) / mt.p_max_kw)
        stop = np.maximum(down, (mt.p_min_kw + program.slack * mt.ramp_down_kw) / mt.p_max_kw)
        stop[0] = (mt.stop_kw + RATING_TOLERANCE * mt.ramp_down_kw) / mt.p_max_kw
        # The last terms tighten the hull, as far as a set at its minimum can still stop or start.
        least = (1 - RATING_TOLERANCE) * mt.p_min_kw / mt.p_max_kw
        rise = up + cp.multiply(start - up, was_off)
        rise -= cp.multiply(np.minimum(start, up + least), off)
        fall += cp.multiply(stop - down, off) - cp.multiply(np.minimum(stop, down + least), was_off)
    program.constraints += [change <= rise, -change <= fall]


def add_fuel(program: Program) -> cp.Expression:
    """Eq. (6), with idling. Return the fuel left."""
    burnt, formulation = cp.sum(_burning(program), axis=0), program.formulation
    if program.refuelled:
        fuel_left = _add_deliveries(program)
    else:
        fuel_left = program.parameter(burnt.shape, lambda seen: _fuel(program, seen)) - burnt
        program.constraints.append(fuel_left >= 0)
    if formulation.rationed or formulation.moving:
        _keep_fuel_to_ramp_down(program, fuel_left)
    if formulation.rationed:
        _add_ration(program, burnt)
    return fuel_left


def in_steps(feeder: Feeder, fuel: Array) -> Array:
    """Return for how many steps each turbine's fuel lasts at its rating, idling aside."""
    return feeder.turbines.reserve_kw(fuel, feeder.rules.step_hours) / feeder.turbines.p_max_kw


def _add_deliveries(program: Program) -> cp.Expression:
    """Follow each tank's level. It may spill at any time, which relaxes `Turbines.refuelled`."""
    feeder, burning = program.feeder, _burning(program)
    left = cp.Variable(burning.shape)  # after each step
    delivered = program.parameter(left.shape, lambda seen: in_steps(feeder, seen.delivered))
    program.constraints += [
        left + burning <= program.before(left, lambda seen: _fuel(program, seen)) + delivered,
        left + burning <= program.each_step(in_steps(feeder, feeder.turbines.fuel_max)),
        left >= 0,
    ]
    return left[-1]


def add_commitment(program: Program) -> None:
    """Keep each set off, or between its minimum and its rating, as the outlook allows."""
    mt, on = program.feeder.turbines, program.on
    sets = np.flatnonzero(mt.switched)

    def allowed(outlook: Outlook) -> Array:
        ends = np.stack([np.zeros(on.shape), _able(program, outlook)[:, sets]])
        if outlook.commitment is not None:
            ends[:, : len(outlook.commitment)] = outlook.commitment
        return ends

    least = program.parameter(on.shape, lambda seen: _least_output(program, seen)[:, sets])
    program.constraints += [
        on >= program.parameter(on.shape, lambda seen: allowed(seen)[0]),
        on <= program.parameter(on.shape, lambda seen: allowed(seen)[1]),
        program.p[:, sets] >= cp.multiply(least, on),
        program.p[:, sets] <= on,
    ]
    if steps := min(program.formulation.integer_steps, program.steps):
        program.constraints.append(on[:steps] == cp.Variable((steps, len(sets)), boolean=True))


def add_grid_forming(program: Program, dark: cp.Variable) -> None:
    """Keep some forming unit running until none can.

    Behind sets, the island is then dark until fuel comes or an excuse passes. A plain turbine forms
    it again on wind or sun.
    """
    feeder, mt, constraints = program.feeder, program.feeder.turbines, program.constraints
    dry = np.flatnonzero(program.may_run_dry)
    others = np.setdiff1d(feeder.droop.units, dry)
    least_kw = np.maximum(mt.p_min_kw, program.no_load_kw)
    step_needs = (mt.idle_kw + least_kw + TRICKLE_KW) / mt.p_max_kw
    step_needs *= 1.0 if program.formulation.bounding else SURELY_DRY
    most_burnt = np.outer(np.arange(program.steps), (1 + program.slack) + mt.idle_kw / mt.p_max_kw)

    def to_burn(outlook: Outlook) -> Array:
        spare = np.maximum(_fuel(program, outlook) - step_needs, 0)
        bound_to = _able(program, outlook) & ~_may_be_excused(program, outlook)[:, : len(mt)]
        return np.asarray(spare * bound_to)[:, dry]

    def may_be_dark(outlook: Outlook) -> Mask:
        holding = outlook.online & ~_may_be_excused(program, outlook)
        held = np.asarray(holding[:, others].any(axis=1))
        plain = ~mt.switched[dry]
        held |= (to_burn(outlook) > most_burnt[:, dry])[:, plain].any(axis=1)
        fuelled = _able(program, outlook)[0] & (_reserve_kw(program, outlook) > program.no_load_kw)
        held[0] |= (fuelled & holding[0, : len(mt)])[dry].any()
        return np.asarray(~held[:, None])

    def may_return(outlook: Outlook) -> Mask:
        excused = _may_be_excused(program, outlook)[:-1, feeder.droop.units]
        returns = np.append(False, excused.any(axis=1))
        if outlook.delivered is not None:
            returns |= outlook.delivered[:, dry].any(axis=1)
        return returns[:, None]

    least_dark: cp.Expression | float = 0
    if mt.switched[dry].all():
        least_dark = program.before(dark, lambda _: np.zeros(1))
        if program.more_excuses:
            least_dark -= program.parameter(dark.shape, may_return)
            constraints.append(dark >= 0)
    constraints += [
        dark >= least_dark,
        dark <= program.parameter(dark.shape, may_be_dark),
        cp.sum(program.running[:, feeder.droop.units], axis=1) >= 1 - dark[:, 0],
    ]
    if len(dry):
        burnt = cp.Variable((program.steps, len(dry)))  # before each step
        after = burnt + _burning(program)[:, dry]
        spare = program.parameter((program.steps, len(dry)), to_burn)
        constraints += [
            burnt == program.before(after, lambda _: np.zeros(len(dry))),
            burnt >= cp.multiply(spare, program.darkness(len(dry))),
        ]
    if mt.any_switched:
        constraints.append(program.on <= 1 - program.darkness(program.on.shape[1]))


def _may_be_excused(program: Program, outlook: Outlook) -> Mask:
    """Tell which units `Plant.out_of_fuel` may excuse for a while, (steps, units).

    A set may have nothing to take its minimum load, and a battery nothing for the network's own
    draw. After the first step the charge is not known, so the batteries may be full, or empty.
    """
    feeder, units, excused = program.feeder, program.feeder.units, np.zeros(program.p.shape, bool)
    if not program.more_excuses:
        return excused
    room_kw, reserve_kw = np.zeros((2, program.steps, len(feeder.storage)))
    low_kw, reserve_kw[0] = feeder.storage.range_kw(
        outlook.state.energy_kwh, feeder.rules.step_hours
    )
    room_kw[0] = -low_kw * outlook.online[0, units.storage]
    demand_kw = feeder.loads.demand(outlook.window, outlook.demand)[0].clip(0)
    taken_kw = demand_kw.sum(axis=1) + room_kw.sum(axis=1)
    excused[:, units.turbines] = feeder.turbines.p_min_kw > taken_kw[:, None]
    offered_kw = (outlook.available_kw * outlook.online[:, units.renewables]).sum(axis=1)
    excused[:, units.storage] = reserve_kw + offered_kw[:, None] < program.no_load_kw
    return excused


def running_cost(program: Program) -> cp.Expression:
    """Return the turbines' cost in eq. (1)."""
    mt, p = program.feeder.turbines, program.p[:, program.feeder.units.turbines]
    cost = program.weighted_sum(p @ (mt.cost_per_kwh * mt.p_max_kw))
    if not mt.quadratic_cost.any():
        return cost
    squared = cp.square(p)
    if program.formulation.integer_steps:  # HiGHS takes no integers beside a quadratic
        squared = cp.Variable(p.shape)
        program.constraints += [squared >= 2 * at * p - at**2 for at in COST_TANGENTS]
    return cost + program.weighted_sum(squared @ (mt.quadratic_cost * mt.p_max_kw**2))


def _fuel(program: Program, outlook: Outlook) -> Array:
    """Return the fuel left, in steps at the rating."""
    return in_steps(program.feeder, outlook.state.fuel)


def _burning(program: Program) -> cp.Expression:
    """Return the fuel that each turbine burns in each step."""
    mt, columns = program.feeder.turbines, program.feeder.units.turbines
    if not mt.any_switched:
        return program.p[:, columns]
    return program.p[:, columns] + times(1 - program.stopped[:, columns], mt.idle_kw / mt.p_max_kw)


def _reserve_kw(program: Program, outlook: Outlook) -> Array:
    return program.feeder.turbines.reserve_kw(outlook.state.fuel, program.feeder.rules.step_hours)


def _able(program: Program, outlook: Outlook) -> Mask:
    """Tell which sets are online in each step, and have the fuel now to run or get some by then."""
    mt = program.feeder.turbines
    fuelled = mt.can_run(_reserve_kw(program, outlook))
    if outlook.delivered is not None:
        fuelled = fuelled | (outlook.delivered.cumsum(axis=0) > 0)
    return np.asarray(outlook.online[:, : len(mt)] & fuelled)


def _least_output(program: Program, outlook: Outlook) -> Array:
    """Return the minimum loads, with as much of their margin as a start or a stop leaves."""
    mt = program.feeder.turbines
    if program.formulation.bounding:
        return program.each_step((1 - program.slack) * mt.p_min_kw / mt.p_max_kw)
    margin = np.full((program.steps, 1), ABOVE_MINIMUM[1])
    margin[0] = ABOVE_MINIMUM[0]
    fall_kw, rise_kw = mt.change_range_kw
    ramp_kw = np.minimum(rise_kw, -LATER_RAMP_DOWN * fall_kw)
    highest_kw = np.minimum(ramp_kw, mt.capacity_kw(_reserve_kw(program, outlook)))
    room_kw = np.maximum(highest_kw - mt.p_min_kw, 0)
    return np.asarray((mt.p_min_kw + np.minimum(margin * mt.p_min_kw, room_kw)) / mt.p_max_kw)


def _ramps(program: Program) -> Array:
    """Return the largest fall and the largest rise in one step, as parts of the rating."""
    mt = program.feeder.turbines
    return np.asarray((1 + program.slack) * np.abs(mt.change_range_kw) / mt.p_max_kw)


def _later_ramp_down(program: Program) -> Array:
    formulation = program.formulation
    cautious = formulation.secant and not formulation.bounding
    return np.asarray(_ramps(program)[0] * (LATER_RAMP_DOWN if cautious else 1))


def _keep_fuel_to_ramp_down(program: Program, fuel_left: cp.Expression) -> None:
    """The fuel left must cover every step of a ramp down that lies within the horizon."""
    mt, horizon = program.feeder.turbines, program.feeder.steps_ahead(0)
    n = np.arange(1.0, min(np.ceil((mt.p_max_kw / mt.ramp_down_kw).max()), horizon) + 1)
    last = program.p[-1:, program.feeder.units.turbines]
    needed = n[:, None] @ last - np.outer(n * (n + 1) / 2, _later_ramp_down(program))
    past_horizon = program.parameter(n.shape, lambda seen: n > program.steps_after(seen))
    waived = cp.outer(cp.multiply(n, past_horizon), np.ones(len(mt)))
    program.constraints.append(needed <= cp.outer(np.ones(len(n)), fuel_left) + waived)


def _add_ration(program: Program, burnt: cp.Expression) -> None:
    """Price the fuel beyond the ration. Sets pool theirs, so that they can take turns."""
    mt = program.feeder.turbines

    def ration(outlook: Outlook) -> Array:
        # Nothing is kept that the steps after the window could not use at full power.
        fuel, usable = _fuel(program, outlook), program.steps_after(outlook)
        allowed = np.maximum(outlook.ration * fuel, fuel - usable * (1 + mt.idle_kw / mt.p_max_kw))
        return np.asarray(allowed * (_able(program, outlook)[0] | ~mt.switched))

    beyond = burnt - program.parameter(burnt.shape, ration)
    if mt.any_switched:
        rating_kw = mt.p_max_kw.sum(keepdims=True)
        program.add_overdraft(mt.p_max_kw / rating_kw @ beyond, rating_kw)
    else:
        program.add_overdraft(beyond, mt.p_max_kw)
