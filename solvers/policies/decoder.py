"""The decoder: turns any action into a command that the plant follows within its limits.

`targets` chooses the sets that run, and places each set-point in its range. `dispatch` then moves
them until supply meets the load and the losses, and the network's limits hold. docs/decoder.md has
the equations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, check_shape
from envs.compiling import compiled
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Decision, DemandMap, Observation
from solvers.policies.dispatch import ceilings, prices, tangents
from solvers.policies.dispatch.prices import Problem
from solvers.policies.dispatch.rounds import Rounds, Step
from solvers.policies.features import Features
from solvers.policies.targets import TargetRule

MARGIN = 1e-3  # the part of each limit that is kept clear, unless a policy names another
# A shift of 1 in the units' logits moves these by so much: loads of the lowest priority,
# renewables, and reactive power.
LOAD_GAIN, RENEWABLE_GAIN, REACTIVE_GAIN = 0.4, 2.0, 2.0
WIDEST_PRIORITIES = 200  # a higher ratio between two loads' counts as this


class Decoded(NamedTuple):
    """A command, and what its gradient needs."""

    command: Command
    problem: Problem
    safe: Mask  # whether the balance and every limit of the network hold

    @property
    def targets(self) -> Array:
        return self.problem.targets

    @property
    def decision(self) -> Decision:
        return Decision(self.command, {"decoder_unsafe": (~self.safe).astype(float)})


class Decoder:
    """Maps actions to commands on one plant, `margin` inside the network's limits."""

    def __init__(
        self,
        plant: Plant,
        margin: float = MARGIN,
        many_limits: bool = True,
        merit_order: bool = True,
    ) -> None:
        """Take the `options`. A stored policy that lacks one of the last two expects it off.

        Args:
            many_limits: Turn to ceilings and joint tangents as soon as many limits break, and not
                only after single tangents have failed.
            merit_order: Spend charge before fuel where the fuel is ample.
        """
        feeder = plant.feeder
        self.plant, self.margin, self.features = plant, margin, Features(feeder)
        self.targets = TargetRule(self.features, merit_order)
        loads, units, pack = feeder.loads, feeder.units, self.targets.set_points.pack
        self.size = self.targets.actions.width
        self._scale_kw = float(loads.consumed_kw.sum(axis=1).max())
        self._running_at = np.full(len(units), -1)  # the column of each set's target, if it is one
        sets, first = (
            np.flatnonzero(feeder.turbines.switched),
            self.targets.layout.columns["running"].start,
        )
        self._running_at[sets] = first + np.arange(len(sets))
        self._rounds = Rounds(plant, margin, self.features.supply.margin_kw, many_limits)

        worth = loads.priority / loads.priority[loads.priority > 0].min()
        if feeder.target_steps:
            worth = np.where(feeder.critical_loads, WIDEST_PRIORITIES, worth)
        gains = Command(
            np.where(
                loads.consumes, LOAD_GAIN / worth.clip(0.5, WIDEST_PRIORITIES), RENEWABLE_GAIN
            ),
            np.where(np.array(units.kinds) == "res", RENEWABLE_GAIN, 1.0),
            np.full(len(units), REACTIVE_GAIN),
        )
        ones = np.ones(len(units))
        net_kw, kva = (
            Command(loads.peak[0], -ones, 0 * ones),
            Command(np.hypot(*loads.peak), ones, ones),
        )
        self._at_peak = pack(net_kw), pack(kva), pack(gains)
        self._own_levels = list(loads.levels[:, None].copy())
        self.options = {"margin": margin, "many_limits": many_limits, "merit_order": merit_order}

    def __call__(self, observation: Observation, action: Array, /) -> Command:
        """Decode actions of shape (scenarios, size)."""
        return self.decode(observation, self.features.read(observation), action).command

    def decode(self, observation: Observation, readings: Array, action: Array) -> Decoded:
        """Return the command with all that led to it, given the observation's `readings`."""
        plant, count, step, level = self.plant, len(action), observation.step, observation.demand
        rule, online, droop = self.targets, observation.online, plant.feeder.droop.units
        row = min(step, self.features.last_row)
        targets = rule.tape(np.concatenate((readings, action), 1), row)  # it checks the width
        check_shape("the units online", online, (count, len(self._running_at)))
        rows, safe, forming = np.arange(count), np.zeros(count, bool), online.take(droop, 1)
        if rule.sets:  # with no grid, every set-point is zero
            rows = rows[: _with_grid(targets, self._running_at, droop, forming, rows)]
        demand_map = DemandMap(plant.feeder, step, level, count)
        levels = self._own_levels[step] if level is None else level
        shape, slots = (count, rule.set_points.width), (count, tangents.SLOTS)
        size_kva, gain = np.empty(shape), np.empty(shape)
        slopes, counts = np.empty((*slots, shape[1])), np.empty(count, np.int64)
        _begin(levels, *self._at_peak, 1e-9 * self._scale_kw, size_kva, gain, slopes, counts)
        limits = slopes, np.zeros(slots), np.zeros(slots), counts
        solution = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        given = targets, rule.layout.edges, self._scale_kw
        none = np.empty((count, 0))
        no_ceilings = none, np.empty((count, 0), np.int64), none
        problem = Problem._make((*given, size_kva, gain, *limits, *solution, *no_ceilings))
        command = rule.set_points.unpack(problem.x)
        if len(rows):
            problem = self._rounds(problem, Step(levels, demand_map, forming, command), rows, safe)
        if (
            np.count_nonzero(safe) < count
            and (spent := plant.out_of_fuel(observation) & ~safe).any()
        ):
            # The plant excuses a dark island once its fuel is spent.
            safe |= spent & ~plant.respond(observation, command).flow.converged
        return Decoded(command, problem, safe)

    def pull_back(self, decoded: Decoded, balance: Array, gradient: Array) -> Array:
        """Turn a gradient by the set-points into one by the packed targets.

        Args:
            balance: How each set-point moves the load and the losses, less the supply.
        """
        check_shape("the gradient", gradient, decoded.problem.x.shape)
        check_shape("the balance's slopes", balance, gradient.shape)
        net = prices.net_of_prices(decoded.problem, balance, gradient)
        if decoded.problem.ceiling.size:
            ceilings.net_of_ceilings(decoded.problem, net)
        return np.asarray(prices.by_targets(decoded.problem, net))


def decoder_for(
    plant: Plant, margin: float, many_limits: bool = True, merit_order: bool = True
) -> Decoder:
    """Return a decoder that is shared, since tracing a new one takes time."""
    return _shared(plant, margin, many_limits, merit_order)


def environment_decoder(plant: Plant) -> Decoder:
    """Return the decoder of `Relight-v1` and PPO. Users' agents expect no merit order."""
    return Decoder(plant, merit_order=False)


_shared = lru_cache(maxsize=2)(Decoder)


@compiled(_nrt=False)
def _with_grid(
    targets: Array, running_at: Indices, droop: Indices, forming: Mask, rows: Indices
) -> int:
    """Mark in `forming` the sets that the targets run, and return how many scenarios have a grid.

    Those move to the front of `rows`.
    """
    found = 0
    for row in range(len(targets)):
        has_grid = False
        for place, unit in enumerate(droop):
            if running_at[unit] >= 0:
                forming[row, place] = targets[row, running_at[unit]] > 0
            has_grid |= forming[row, place]
        rows[found] = row
        found += has_grid
    return found


@compiled(_nrt=False)
def _begin(
    levels: Array, net_kw: Array, kva: Array, gains: Array, least_kva: float, size_kva: Array,
    gain: Array, slopes: Array, counts: Indices,
) -> None:  # fmt: skip
    """Fill in the last four, which are fields of `Problem`, with the balance as the only limit.

    Args:
        levels: Of the loads, in one row for all scenarios or in one each. A unit's level is 1.
        net_kw: What each set-point draws at a level of 1; `kva` is its size there.
    """
    for row in range(len(counts)):
        level, counts[row] = levels[row % len(levels)], 1
        for i in range(len(kva)):
            is_load = i < len(level)
            size = max(level[i] * kva[i], least_kva) if is_load else 1.0
            slopes[row, 0, i] = net_kw[i] * (level[i] if is_load else 1.0)
            size_kva[row, i], gain[row, i] = size, gains[i] / size
