"""The steps after a moving window, which give a value to the fuel, charge and load it leaves.

The tail is a chain of blocks for each future, and all chains start at the window's end. It has no
network, one battery for all, and one pickup for each tier of loads. A variable has a row for each
future and block, and holds the mean over the block or the level at its end.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from envs.arrays import Array
from envs.grid.feeder import Feeder
from solvers.relaxed.devices import shed_at_dark
from solvers.relaxed.program import Outlook, Program, Tail, target_price, times
from solvers.relaxed.turbines import in_steps


def tail_shape(feeder: Feeder, outlook: Outlook) -> tuple[int, int, bool] | None:
    """Return all that decides the form of a tail's constraints."""
    if (tail := outlook.tail) is None:
        return None
    return len(tail.chances), len(tail.blocks), _only_sets_form(feeder, outlook)


def add_tail(
    program: Program,
    outlook: Outlook,
    fuel_left: cp.Expression | None,
    charge_left: cp.Expression | None,
) -> cp.Expression:
    """Add the chains, given what the window leaves. Return their expected score."""
    feeder, units, chains = program.feeder, program.feeder.units, _Chains(program, outlook)
    rating = units.p_max_kw.sum()
    lit: cp.Expression = cp.Constant(np.ones((chains.rows, 1)))
    if only_sets := _only_sets_form(feeder, outlook):
        lit = cp.Variable((chains.rows, 1))
    value, used_kw, used_kvar = _add_tiers(chains, lit)

    def free_kw(seen: Outlook, tail: Tail) -> Array:
        embedded_kw = -(tail.demand[0] * ~feeder.loads.consumes).sum(axis=1)
        return _mean(tail, np.maximum(tail.available_kw + embedded_kw, 0)[..., None])

    def most_kvar(seen: Outlook, tail: Tail) -> Array:
        return np.maximum(units.q_max_kvar @ seen.online[-1] - tail.no_load[1], 0)

    given_kw = cp.multiply(chains.parameter(1, free_kw), lit)[:, 0]
    if fuel_left is not None:
        output_kw, cost = _add_turbines(chains, fuel_left, lit if only_sets else None)
        given_kw, value = given_kw + output_kw, value - cost
    if charge_left is not None:
        given_kw += _add_battery(chains, charge_left)
    program.constraints += [
        (used_kw - given_kw) / rating <= 0,
        (used_kvar - chains.parameter(1, most_kvar)[:, 0]) / rating <= 0,
    ]
    return value


class _Chains:
    """What the parts of a tail share."""

    def __init__(self, program: Program, outlook: Outlook) -> None:
        assert outlook.tail is not None
        self.program, self.feeder = program, program.feeder
        self._shape = futures, blocks = len(outlook.tail.chances), len(outlook.tail.blocks)
        self.rows = futures * blocks
        self._shift = sp.csr_array(sp.kron(sp.eye_array(futures), sp.eye_array(blocks, k=-1)))
        self._first = sp.csr_array(np.arange(self.rows)[:, None] % blocks == 0, dtype=float)

    def parameter(
        self, columns: int, value: Callable[[Outlook, Tail], Array], nonneg: bool = False
    ) -> cp.Parameter:
        """Return a parameter whose `value` broadcasts to (futures, blocks, columns)."""

        def rows(seen: Outlook) -> Array:
            assert seen.tail is not None
            values = np.broadcast_to(value(seen, seen.tail), (*self._shape, columns))
            return values.reshape(self.rows, columns)

        return self.program.parameter((self.rows, columns), rows, nonneg)

    def before(self, values: cp.Expression, start: cp.Expression) -> cp.Expression:
        """Return the values of the block before each; `start` gives those at the window's end."""
        return self._shift @ values + self._first @ cp.reshape(start, (1, -1), order="F")

    def weights(self, seen: Outlook, tail: Tail) -> Array:
        """Return the score's weight of each step, relative to the window's first: (steps, 1)."""
        window = self.program.steps
        return self.feeder.weights(window + tail.blocks.shape[1], seen.step)[window:, None]


def _only_sets_form(feeder: Feeder, outlook: Outlook) -> bool:
    """Tell whether the island is dark unless a set runs."""
    working = feeder.droop.units[outlook.online[-1, feeder.droop.units]]
    return bool(np.isin(working, np.flatnonzero(feeder.turbines.switched)).all())


def _length(tail: Tail) -> Array:
    """Return the steps in each block, (blocks, 1)."""
    return np.asarray(tail.blocks.sum(axis=1, keepdims=True))


def _mean(tail: Tail, by_step: Array) -> Array:
    return np.asarray(tail.blocks @ by_step / np.maximum(_length(tail), 1))


def _gap(tail: Tail) -> Array:
    """Return the steps from the middle of the block before to each one's, (blocks, 1)."""
    middle = _mean(tail, np.arange(1.0, tail.blocks.shape[1] + 1)[:, None])
    return np.maximum(np.diff(middle, axis=0, prepend=0), 1)


def _add_tiers(
    chains: _Chains, lit: cp.Expression
) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
    """Eq. (12) and (13) by tier. Return their value less the price of shedding, kW and kvar."""
    program, feeder = chains.program, chains.feeder
    loads, rules = feeder.loads, feeder.rules
    kinds = np.column_stack([feeder.critical_loads & (feeder.target_steps > 0), loads.priority])
    tiers = np.unique(kinds[loads.consumes], axis=0)  # the highest comes last
    members = 1.0 * ((kinds[:, None] == tiers).all(axis=2) & loads.consumes[:, None])
    count = len(tiers)

    def drawn(part: int) -> cp.Expression:
        def demand(seen: Outlook, tail: Tail) -> Array:
            by_tier = _mean(tail, tail.demand[part] @ members) * (1 + tail.loss_part * (part == 0))
            # Charged to the highest tier, the network's own draw never makes a plan infeasible.
            by_tier[:, -1] += tail.no_load[0] * (part == 0)
            return by_tier

        return cp.sum(cp.multiply(chains.parameter(count, demand), pickup), axis=1)

    def worth(seen: Outlook, tail: Tail) -> Array:
        price = chains.weights(seen, tail) * loads.priority
        price += target_price(feeder, seen.step + program.steps, len(price))
        by_tier = tail.blocks @ (price * tail.demand[0] @ members)
        return np.asarray(tail.chances[:, None, None] * by_tier)

    def shed_price(seen: Outlook, tail: Tail) -> Array:
        by_step = chains.weights(seen, tail) * loads.priority * tail.demand[0] @ members
        by_tier = rules.shed_penalty * tail.repeats[:, None] * _mean(tail, by_step)
        return np.asarray(tail.chances[:, None, None] * by_tier)

    pickup = cp.Variable((chains.rows, count))
    program.constraints += [pickup >= 0, pickup <= lit @ np.ones((1, count))]
    value = cp.sum(cp.multiply(chains.parameter(count, worth), pickup))
    if rules.shed_penalty:
        usual_kw = members * loads.profile[0].mean(axis=0).clip(1e-9)[:, None]
        shares = usual_kw / usual_kw.sum(axis=0)
        last = program.pickup[-1] @ shares
        leeway = chains.parameter(count, lambda _, tail: np.minimum(rules.leeway * _gap(tail), 1))
        shed = cp.Variable(pickup.shape)
        program.constraints += [shed >= chains.before(pickup, last) - pickup - leeway, shed >= 0]
        if isinstance(lit, cp.Variable) and program.dark is not None:
            darkened = chains.before(lit, 1 - program.dark[-1]) - lit
            program.constraints.append(shed >= darkened @ (shed_at_dark(feeder) @ shares)[None])
        value -= cp.sum(cp.multiply(chains.parameter(count, shed_price), shed))
    return value, drawn(0), drawn(1)


def _add_turbines(
    chains: _Chains, fuel_left: cp.Expression, lit: cp.Expression | None
) -> tuple[cp.Expression, cp.Expression]:
    """Eq. (5) and (6). Return the output and its cost.

    Args:
        lit: The part of each block in which the island is live, if that takes a set. Otherwise
            sets are taken to run at their ratings or not at all.
    """
    program, feeder = chains.program, chains.feeder
    mt, rules, count = feeder.turbines, feeder.rules, len(feeder.turbines)
    p, fuel = (cp.Variable((chains.rows, count)) for _ in range(2))
    most = np.ones(count)
    if not feeder.droop.dispatched:  # the frequency limits a forming turbine's output
        most[mt.droop] = np.minimum((rules.no_load_hz - rules.f_min_hz) / mt.droop_hz, 1)[mt.droop]

    def delivered(seen: Outlook, tail: Tail) -> Array:
        """What comes late in a block serves mostly the next."""
        return np.diff(_mean(tail, in_steps(feeder, tail.delivered)), axis=1, prepend=0).clip(0)

    def price(seen: Outlook, tail: Tail) -> Array:
        return np.asarray(tail.chances[:, None, None] * (tail.blocks @ chains.weights(seen, tail)))

    high = chains.parameter(count, lambda seen, _: most * seen.online[-1, :count])
    comes, on = chains.parameter(count, delivered), p
    if lit is None:
        program.constraints += [p >= 0, p <= high]
    else:
        on, least = cp.Variable(p.shape), mt.p_min_kw / mt.p_max_kw
        step_needs = np.maximum(least + mt.idle_kw / mt.p_max_kw, 1e-3)

        def returns(seen: Outlook, tail: Tail) -> Array:
            lasts = delivered(seen, tail) / step_needs @ mt.droop
            return np.minimum(lasts[..., None] / np.maximum(_length(tail), 1), 1)

        assert program.dark is not None
        program.constraints += [
            p >= times(on, least),
            p <= cp.multiply(high, on),
            on <= lit @ np.ones((1, count)),
            on @ mt.droop[:, None].astype(float) >= lit,
            lit <= chains.before(lit, 1 - program.dark[-1]) + chains.parameter(1, returns),
        ]
        if program.refuelled:
            program.constraints.append(lit <= 1)
    length = chains.parameter(count, lambda _, tail: _length(tail))
    burnt = cp.multiply(length, p + times(on, mt.idle_kw / mt.p_max_kw))
    program.constraints += [fuel + burnt <= chains.before(fuel, fuel_left) + comes, fuel >= 0]
    if program.refuelled:
        program.constraints.append(fuel <= np.tile(in_steps(feeder, mt.fuel_max), (chains.rows, 1)))
    if len(slow := np.flatnonzero(mt.start_kw < mt.p_max_kw)):
        start, ramp = mt.start_kw / mt.p_max_kw, mt.ramp_up_kw / mt.p_max_kw
        rise = chains.parameter(
            count, lambda _, tail: np.minimum(start + ramp * (_gap(tail) - 1), 1)
        )
        program.constraints.append(
            (p - chains.before(p, program.p[-1, :count]) - rise)[:, slow] <= 0
        )

    def priced(values: cp.Expression, by_turbine: Array) -> cp.Expression:
        return chains.parameter(1, price, nonneg=True)[:, 0] @ (values @ by_turbine)

    cost = priced(p, mt.cost_per_kwh * mt.p_max_kw)
    if mt.quadratic_cost.any():
        cost += priced(cp.square(p), mt.quadratic_cost * mt.p_max_kw**2)
    return p @ mt.p_max_kw, cost


def _add_battery(chains: _Chains, charge_left: cp.Expression) -> cp.Expression:
    """Eq. (7) and (8) for all batteries as one, whose charge is what it can give. Return its kW."""
    program, feeder = chains.program, chains.feeder
    ess, columns = feeder.storage, feeder.units.storage
    rating_kw = ess.discharge_max_kw.sum()
    efficiency = ess.charge_efficiency * ess.discharge_efficiency
    round_trip = np.average(efficiency, weights=ess.energy_max_kwh)

    def working(kw: Array, seen: Outlook) -> Array:
        return np.asarray(kw * seen.online[-1, columns] / rating_kw)

    def capacity(seen: Outlook, tail: Tail) -> Array:
        full_kw = ess.reserve_kw(ess.energy_max_kwh, feeder.rules.step_hours)
        return np.asarray(tail.repeats[:, None] * working(full_kw, seen).sum())

    p, energy = (cp.Variable((chains.rows, 1)) for _ in range(2))
    gives_kw = ess.discharge_max_kw * ess.discharge_efficiency
    start = program.parameter((len(ess),), lambda seen: working(gives_kw, seen)) @ charge_left
    fall = chains.before(energy, start) - energy
    given = cp.multiply(chains.parameter(1, lambda _, tail: _length(tail)), p)
    program.constraints += [
        p <= chains.parameter(1, lambda seen, _: working(ess.discharge_max_kw, seen).sum()),
        -p <= chains.parameter(1, lambda seen, _: working(ess.charge_max_kw, seen).sum()),
        fall >= given,
        fall >= round_trip * given,
        energy >= 0,
        energy <= chains.parameter(1, capacity),
    ]
    return rating_kw * p[:, 0]
