"""The constraints of loads, storage and the units' ranges, whatever the network's formulation."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from envs.arrays import Array
from envs.grid.feeder import Feeder
from solvers.relaxed.pools import number_pools
from solvers.relaxed.program import Outlook, Program, flat, target_price, times


def add_frequency_droop(program: Program) -> None:
    """Eq. (11) with fixed set-points: one frequency shares out P among the units that run."""
    feeder, rules, units = program.feeder, program.feeder.rules, program.feeder.droop.units
    per_hz = feeder.droop.kw_per_hz / feeder.units.p_max_kw[units]
    sag_hz = cp.Variable((program.steps, 1))
    band_hz = program.slack * (rules.f_max_hz - rules.f_min_hz)
    least = rules.no_load_hz - rules.f_max_hz - band_hz
    most = rules.no_load_hz - rules.f_min_hz + band_hz
    # A unit's output less what its droop line gives. Only a set that is off may leave that line.
    deviation = program.p[:, units] - cp.multiply(program.online[:, units], sag_hz @ per_hz[None])
    if program.dark is None:
        program.constraints.append(deviation == 0)
    else:
        off = times(program.stopped[:, units], per_hz)
        program.constraints += [deviation >= -most * off, deviation <= -least * off]
    program.constraints.append(sag_hz <= most)
    if feeder.storage.droop.any():  # a turbine's output keeps the sag above zero
        program.constraints.append(sag_hz >= least)


def add_unit_ranges(program: Program) -> None:
    """Eq. (5a), (9) and the Q limits. Storage has its own range of P."""
    feeder, units, q = program.feeder, program.feeder.units, program.q
    sources = np.flatnonzero(np.array(units.kinds) != "ess")

    def highest(outlook: Outlook) -> Array:
        high = outlook.online.astype(float)
        high[:, units.renewables] *= outlook.available_kw / feeder.renewables.p_max_kw
        return high[:, sources]

    if len(sources):
        p = program.p[:, sources]
        high = cp.multiply(program.parameter(p.shape, highest), 1 - program.darkness(len(sources)))
        program.constraints += [p >= 0, p <= high]
    q_high = (1 + program.slack) * program.running
    program.constraints += [q <= q_high, q >= -q_high]


def add_loads(program: Program) -> cp.Expression:
    """Eq. (12) and (13). Return the value of the load served, less the price of shedding."""
    feeder, pickup, steps = program.feeder, program.pickup, program.steps
    loads, rules = feeder.loads, feeder.rules

    def priced(price: Callable[[int], Array]) -> cp.Parameter:
        """Return the demand at a price that depends on the window's first step."""

        def value(seen: Outlook) -> Array:
            return price(seen.step) * loads.demand(seen.window, seen.demand)[0].clip(0)

        return program.parameter(pickup.shape, value)

    if program.level is None:
        worth = usual_worth = loads.priority * loads.consumes * program.demand_kw
    else:
        at_peak = loads.priority * loads.consumes * np.maximum(loads.peak[0], 0)
        worth, usual_worth = times(program.level, at_peak), program.each_step(at_peak)
    if feeder.open_ended:
        worth = priced(lambda step: np.outer(feeder.weights(steps, step), loads.priority))
    value = cp.sum(cp.multiply(worth, pickup))
    if program.formulation.moving and feeder.target_steps:
        value += cp.sum(cp.multiply(priced(lambda step: target_price(feeder, step, steps)), pickup))
    fall = flat(program.before(pickup, lambda seen: seen.state.pickup) - pickup - rules.leeway)
    program.constraints += [pickup >= 0, pickup <= 1 - program.darkness(len(loads))]
    if program.formulation.hard_leeway:
        consumes = program.each_step(loads.consumes).ravel("F")
        program.constraints.append(fall[np.flatnonzero(consumes)] <= 0)
        return value

    costly, pool = rules.shed_penalty * usual_worth.ravel("F") > 0, number_pools(program).ravel("F")
    if len(alone := np.flatnonzero(costly & (pool < 0))):
        shed = cp.Variable(len(alone))  # not `cp.pos`: a parameter may not multiply another
        program.constraints += [shed >= fall[alone], shed >= 0]
        if program.formulation.moving and (dark := program.dark) is not None:
            darkened = dark - program.before(dark, lambda _: np.zeros(1))
            program.constraints.append(shed >= flat(darkened @ shed_at_dark(feeder)[None])[alone])
        value -= rules.shed_penalty * flat(worth)[alone] @ shed
    if len(pooled := np.flatnonzero(costly & (pool >= 0))):
        row = np.unique(pool[pooled], return_inverse=True)[1]
        size = np.bincount(row, usual_worth.ravel("F")[pooled])
        sums = sp.csr_array((1 / size[row], (row, np.arange(len(row)))))
        fall = flat(pickup)[pooled - 1] - flat(pickup)[pooled] - rules.leeway
        shed = cp.Variable(len(size))
        program.constraints += [shed >= sums @ cp.multiply(flat(worth)[pooled], fall), shed >= 0]
        value -= rules.shed_penalty * size @ shed
    return value


def shed_at_dark(feeder: Feeder) -> Array:
    """Return the part of each load that is shed when the last set runs dry, if only sets form.

    It is what the set's minimum load serves. Without this floor, a plan on the hull would let
    the island fade by the leeway in each step, and shed nothing.
    """
    loads, mt = feeder.loads, feeder.turbines
    if feeder.storage.droop.any():
        return np.zeros(len(loads))
    mean_kw = loads.profile[0].mean(axis=0) * loads.consumes
    higher_kw = (loads.priority[:, None] < loads.priority) @ mean_kw
    tier_kw = (loads.priority[:, None] == loads.priority) @ mean_kw
    return np.clip((mt.p_min_kw[mt.droop].min() - higher_kw) / np.maximum(tier_kw, 1e-9), 0, 1)


def add_storage(program: Program) -> cp.Expression:
    """Lemma 2's hull in place of (7), and the state of charge (8). Return the charge left."""
    ess, columns, charge = program.feeder.storage, program.feeder.units.storage, program.charge
    step_kwh = ess.discharge_max_kw * program.feeder.rules.step_hours

    def at_start(outlook: Outlook) -> Array:
        return (outlook.state.energy_kwh - ess.energy_min_kwh) / step_kwh

    def kept(outlook: Outlook) -> Array:
        usable = program.steps_after(outlook) / ess.discharge_efficiency
        return np.minimum((1 - outlook.ration) * at_start(outlook), usable)

    discharge, energy = program.p[:, columns] + charge, cp.Variable(charge.shape)
    stored = times(charge, ess.charge_efficiency) - times(discharge, 1 / ess.discharge_efficiency)
    busy = times(charge, ess.discharge_max_kw / ess.charge_max_kw) + discharge
    program.constraints += [
        charge >= 0,
        discharge >= 0,
        busy <= cp.multiply(program.online[:, columns], 1 - program.darkness(len(ess))),
        energy - program.before(energy, at_start) == stored,
        energy >= 0,
        energy <= program.each_step((ess.energy_max_kwh - ess.energy_min_kwh) / step_kwh),
    ]
    program.waste_kw.append(cp.sum((charge + discharge) @ ess.discharge_max_kw))
    if program.formulation.rationed:
        beyond = program.parameter((len(ess),), kept) - energy[-1]
        program.add_overdraft(beyond, ess.discharge_max_kw)
    return energy[-1]
