"""What the parts of a relaxed problem share: its variables, its parameters and its constraints.

Every variable's first axis is the step. Variables are of order one: a unit's power is a fraction
of its rating, and a store's energy is in steps at rated power.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from envs.arrays import Array, Indices, Mask
from envs.devices.turbine import TRICKLE_KW
from envs.grid.feeder import Feeder
from envs.simulation.margins import RATING_TOLERANCE
from envs.simulation.plant import local_plant
from envs.simulation.signals import State

Reader = Callable[[cp.Variable], Array]  # gives a variable's value in a solution
TARGET_PRICE = 30  # of a kWh that a survival target lacks, times the highest priority


@dataclass(frozen=True)
class Formulation:
    """What a problem adds to the paper's relaxation."""

    secant: bool = False  # close Lemma 1's cone from above, which gives the convex hull
    rationed: bool = False  # spend no more fuel and charge than the outlook's ration
    hard_leeway: bool = False  # eq. (13) as a constraint, not at a price
    bounding: bool = False  # the plant's own score, and limits as wide as its tolerances
    zoned: bool = False  # the later steps may be planned on zones, where that saves time
    integer_steps: int = 0  # the first steps, in which a set is wholly on or off
    moving: bool = False  # the steps after the window are a `Tail`, and a survival target counts


class Coarse(NamedTuple):
    """What a problem simplifies after its first step."""

    pooled: bool = False  # each priority keeps the leeway as a whole, and not each load
    zones: Mask | None = None  # the branches that are left out
    block_steps: int = 24  # with many loads, at least one step in so many is pooled


class SparseTangents(NamedTuple):
    """Limits in one step: (local + weights @ shared) @ columns + offsets ≤ 0."""

    step: int
    local: sp.csr_array  # (rows, columns)
    weights: Array  # (rows, patterns)
    shared: Array  # (patterns, columns)
    offsets: Array


class Tangents(NamedTuple):
    """A network, linearised in each step of a window.

    The columns are the pickups, then each unit's P and then its Q, over their ratings. A tangent
    is a slope for each column, followed by an offset.
    """

    point: Array  # where they were taken, (window, columns)
    losses: Array  # kW and kvar, (window, 2, columns + 1)
    limits: Array  # excesses, as in `Margins`: (rows, columns + 1)
    limit_steps: Indices  # of each of those rows
    damping: float  # moving a column by u counts as a waste of this × its kVA × u²
    sparse: Sequence[SparseTangents] = ()  # further limits


class Tail(NamedTuple):
    """The steps after a window, in blocks, and the futures that they may have."""

    blocks: Mask  # which steps each block holds, (blocks, steps); empty ones come last
    repeats: Array  # on how many days a block's steps lie, if it is the same part of each
    chances: Array  # of each future
    available_kw: Array  # all renewables together, (futures, steps)
    delivered: Array  # the fuel that has come since the window, (futures, steps, turbines)
    demand: Array  # kW and kvar, (2, steps, loads)
    no_load: Array  # the kW and kvar that the network draws by itself
    loss_part: float  # its further losses, as a part of the load


class Outlook(NamedTuple):
    """One scenario, as a plan takes it to be from `step` to the end of its window."""

    step: int
    state: State  # without the scenario axis
    available_kw: Array  # (window, renewables)
    online: Mask  # (window, units)
    demand: Array | None = None  # levels, (window, loads); None is the feeder's own
    droop_range_pu: Array | None = None  # narrows the first step's hulls, (2, droop units)
    ration: float = 1.0  # the part of its fuel and charge that a rationed plan may spend
    commitment: Mask | None = None  # which sets run in the first steps, (some steps, sets)
    losses: Array | None = None  # kW and kvar, for a plan without the network: (2, window)
    tangents: Tangents | None = None  # for a plan on the linearised network
    delivered: Array | None = None  # fuel before each step but the first, (window, turbines)
    tail: Tail | None = None

    @property
    def window(self) -> slice:
        """The steps of the episode that it covers."""
        return slice(self.step, self.step + len(self.online))

    @property
    def headroom(self) -> float:
        """A round figure that no level exceeds, so that most outlooks share one problem."""
        return 1.0 if self.demand is None else max(float(np.ceil(self.demand.max())), 2.0)


class Program:
    """A problem under construction, for all outlooks with one's length and kind of demand."""

    def __init__(
        self, feeder: Feeder, formulation: Formulation, outlook: Outlook, coarse: Coarse
    ) -> None:
        self.feeder, self.formulation, self.coarse = feeder, formulation, coarse
        self.steps = steps = len(outlook.online)
        self.headroom = outlook.headroom
        self.slack = RATING_TOLERANCE * formulation.bounding
        self.constraints: list[cp.Constraint] = []
        self.waste_kw: list[cp.Expression] = []
        self.overdraft_kw: list[cp.Expression] = []
        self._parameters: list[tuple[cp.Parameter, Callable[[Outlook], Array | Mask]]] = []

        loads, units, mt = feeder.loads, feeder.units, feeder.turbines
        self.pickup = cp.Variable((steps, len(loads)))  # ρ
        self.p, self.q = (cp.Variable((steps, len(units))) for _ in range(2))
        self.charge = cp.Variable((steps, len(feeder.storage)))  # discharge is this plus p
        self.on = cp.Variable((steps, int(mt.switched.sum())))  # of the sets that start and stop
        self.online = self.parameter(self.p.shape, lambda seen: seen.online)

        self.stopped = cp.Constant(np.zeros(self.p.shape))  # 1 for a set that is off
        self.running: cp.Expression = self.online
        if mt.any_switched:
            sets = np.eye(len(units))[np.flatnonzero(mt.switched)]
            self.stopped = (1 - self.on) @ sets
            others = self.parameter(self.p.shape, lambda seen: seen.online * (1 - sets.sum(axis=0)))
            self.running = others + self.on @ sets
        # A forming turbine that runs dry may leave the island dark. A plain one does so only where
        # the network draws power without load, which MPCs reckon with only under an `OutageModel`.
        # That brings further excuses, which `Plant.out_of_fuel` lists.
        self.more_excuses = not feeder.plain_outage
        reckoned = formulation.bounding or self.more_excuses
        self.no_load_kw = local_plant(feeder).no_load_kw if reckoned else 0.0
        self.may_run_dry = mt.droop & (mt.switched | (self.no_load_kw > TRICKLE_KW))
        may_run_flat = (
            self.more_excuses and feeder.storage.droop.any() and self.no_load_kw > TRICKLE_KW
        )
        forming = {units.names[unit] for unit in feeder.droop.units}
        may_fail = formulation.bounding and not forming.isdisjoint(feeder.outage.failures)
        may_be_dark = self.may_run_dry.any() or may_run_flat or may_fail
        self.dark = cp.Variable((steps, 1)) if may_be_dark else None
        self.refuelled = outlook.delivered is not None

        self.level = None
        if outlook.demand is None:
            self.demand_kw, self.demand_kvar = loads.demand(outlook.window, None)
        else:
            self.level = self.parameter(self.pickup.shape, lambda seen: seen.demand, nonneg=True)
            self.demand_kw, self.demand_kvar = (times(self.level, peak) for peak in loads.peak)

    def parameter(
        self, shape: tuple[int, ...], value: Callable[..., Array | Mask], nonneg: bool = False
    ) -> cp.Parameter:
        """Return a parameter that `pose` sets to `value(outlook)`."""
        self._parameters.append((cp.Parameter(shape, nonneg=nonneg), value))
        return self._parameters[-1][0]

    def pose(self, outlook: Outlook) -> None:
        """Set the parameters."""
        for parameter, value in self._parameters:
            parameter.value = np.asarray(value(outlook), float)

    def add_overdraft(self, beyond: cp.Expression, rating_kw: Array) -> None:
        """Price what each store spends beyond its ration, given in steps at its rating."""
        excess = cp.Variable(len(rating_kw))  # CVXPY warns of NaNs as it bounds `cp.pos` for HiGHS
        self.constraints += [excess >= beyond, excess >= 0]
        self.overdraft_kw.append(rating_kw @ excess)

    def steps_after(self, outlook: Outlook) -> int:
        """Return the number of steps between the window's end and the horizon's."""
        return self.feeder.steps_ahead(outlook.step) - self.steps

    def weighted_sum(self, by_step: cp.Expression) -> cp.Expression:
        """Sum over the steps, with the score's weights."""
        if not self.feeder.open_ended:
            return cp.sum(by_step)
        weights = self.parameter(
            (self.steps,), lambda seen: self.feeder.weights(self.steps, seen.step), nonneg=True
        )
        return weights @ by_step

    def each_step(self, row: Array | Mask) -> Array:
        """Repeat a row for each step."""
        return np.tile(row, (self.steps, 1))

    def before(self, values: cp.Expression, start: Callable[[Outlook], Array]) -> cp.Expression:
        """Return the values of the step before each; `start` gives those before the window."""
        first = self.parameter((1, values.shape[1]), lambda seen: start(seen)[None])
        return cp.vstack([first, values[:-1]]) if self.steps > 1 else first

    def darkness(self, columns: int, steps: slice = slice(None)) -> cp.Expression | float:
        """Return `dark` in each of some columns, or zero where the island cannot go dark."""
        return 0.0 if self.dark is None else self.dark[steps] @ np.ones((1, columns))


def target_price(feeder: Feeder, first: int, steps: int) -> Array:
    """Return what the survival target adds to the worth of a kWh, (steps from `first`, loads)."""
    within = first + np.arange(steps) < feeder.target_steps
    return TARGET_PRICE * feeder.loads.priority.max() * np.outer(within, feeder.critical_loads)


def times(values: cp.Expression, factors: Array) -> cp.Expression:
    """Scale each column. CVXPY's fast backend does not broadcast."""
    return cp.multiply(values, np.tile(factors, (values.shape[0], 1)))


def flat(values: cp.Expression) -> cp.Expression:
    """Stack the columns."""
    return cp.vec(values, order="F")
