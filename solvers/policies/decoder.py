"""The decoder: turns any action into a command that the plant follows within its limits.

1. `wishes` chooses the sets that run, and places each set-point in its range.
2. `prices` shifts them all until supply meets the load and the losses.
3. The exact power flow gives the losses, and shows which of the network's limits break.
4. `tangents` adds those to the limits that have a price, and step 2 runs again.

The command that comes out is the last one that the power flow has checked.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.compiling import compiled
from envs.flow.power_flow import Flow
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, net_demand
from solvers.policies import prices, tangents
from solvers.policies.features import Features
from solvers.policies.wishes import Wishes

MARGIN = 1e-3  # the part of each limit that is kept clear, unless a policy names another
MAX_ROUNDS = 30
PATIENT_ROUNDS = 10  # after these, each round aims further inside the limits, so that it ends safe
# A shift of 1 in the units' logits moves these by so much: loads of the lowest priority,
# renewables, and reactive power.
LOAD_GAIN, RENEWABLE_GAIN, REACTIVE_GAIN = 0.4, 2.0, 2.0
WIDEST_PRIORITIES = 200  # a higher ratio between two loads' counts as this


class Decoded(NamedTuple):
    """A command, and what its gradient needs."""

    command: Command
    inputs: Array  # the readings and the action, end to end
    on: Array  # by set that starts and stops
    wishes: Array
    responses: Array  # these three are `prices.settle`'s
    slopes: Array  # (scenarios, slots, set-points)
    prices: Array


class Decoder:
    """Maps actions to commands on one plant, `margin` inside the network's limits."""

    def __init__(self, plant: Plant, margin: float = MARGIN) -> None:
        feeder = plant.feeder
        self.plant, self.margin, self.features = plant, margin, Features(feeder)
        self.wishes = Wishes(self.features)
        loads, units = feeder.loads, feeder.units
        self.size, self.scale_kw = self.wishes.size, float(loads.consumed_kw.sum(axis=1).max())
        self._p = slice(len(loads), len(loads) + len(units))
        self._sets = np.flatnonzero(feeder.turbines.switched)
        self._q = slice(self._p.stop, None)

        worth = loads.priority / loads.priority[loads.priority > 0].min()
        gains = [
            np.where(
                loads.consumes, LOAD_GAIN / worth.clip(0.5, WIDEST_PRIORITIES), RENEWABLE_GAIN
            ),
            np.where(np.array(units.kinds) == "res", RENEWABLE_GAIN, 1.0),
            np.full(len(units), REACTIVE_GAIN),
        ]
        ones, self.set_points = np.ones(len(units)), len(loads) + 2 * len(units)
        balance, size = [loads.peak[0], -ones, 0 * ones], [np.hypot(*loads.peak), ones, ones]
        self._per_level = np.array([np.concatenate(parts) for parts in (balance, size, gains)])
        self._own_levels = list(loads.levels[:, None].copy())
        families = plant.margins.families
        self._family_ends = np.flatnonzero(np.append(families[1:] != families[:-1], True)) + 1

    def __call__(self, observation: Observation, action: Array, /) -> Command:
        """Decode actions of shape (scenarios, size)."""
        return self.decode(observation, self.features.read(observation), action).command

    def decode(self, observation: Observation, readings: Array, action: Array) -> Decoded:
        """Return the command with all that led to it, given the observation's `readings`."""
        plant, count, step, level = self.plant, len(action), observation.step, observation.demand
        inputs, rows = np.concatenate((readings, action), 1), np.arange(count)
        wishes, running = self.wishes.tape(inputs, step), observation.online
        on, droop = wishes[:, : self.wishes.sets], plant.feeder.droop.units
        if self.wishes.sets:
            wishes, running = wishes[:, self.wishes.sets :].copy(), running.copy()
            running[:, self._sets] = on > 0
            rows = rows[running.take(droop, 1).any(1)]  # with no grid, every set-point is zero
        n, slots = self.set_points, (count, tangents.SLOTS)
        size, gain, responses = np.empty((count, n)), np.empty((count, n)), np.zeros((count, 3, n))
        limits = np.empty((*slots, n)), np.zeros(slots), np.zeros(slots), np.empty(count, int)
        slopes, bounds, priced, counts = limits
        levels = self._own_levels[step] if level is None else level
        _begin(levels, self._per_level, 1e-9 * self.scale_kw, size, gain, slopes, counts)
        x, sources = responses[:, prices.SET_POINTS], np.zeros(slots, int)
        command = Command(x[:, : self._p.start], x[:, self._p], x[:, self._q])  # these are views
        forming = running.take(droop, 1)

        for number in range(MAX_ROUNDS if len(rows) else 0):
            prices.settle(wishes, gain, limits, responses, rows, self.scale_kw)
            whole = len(rows) == count
            some = command if whole else take(command, rows)
            demand = net_demand(plant.feeder, step, some, level if whole else _rows(level, rows))
            flow = plant.power_flow.solve(demand, forming if whole else forming[rows])
            excess = plant.margins.network_excess(flow, self.margin)
            chosen = tangents.review(
                excess, flow.sweeps, self._family_ends, number < PATIENT_ROUNDS, sources,
                priced, counts, rows,
            )  # fmt: skip
            if len(chosen):
                if number > PATIENT_ROUNDS:
                    excess += tangents.PRECISION * (number - PATIENT_ROUNDS) ** 2
                found = self._slopes(observation, running, flow, rows, chosen)
                tangents.write(chosen, rows, found, excess, x, size, self.scale_kw, slopes, bounds)
            left = _learn_losses(
                demand.kw, flow.droop_kw, flow.sweeps, responses, slopes, bounds, wishes, chosen,
                rows, self._q.start, self.features.margin_kw,
            )  # fmt: skip
            if not left:
                break
            rows = rows[:left]
        return Decoded(command, inputs, on, wishes, responses, slopes, priced)

    def _slopes(
        self, observation: Observation, running: Mask, flow: Flow, rows: Indices, chosen: Indices
    ) -> Array:
        """Return the gradient by the set-points of each limit that `tangents.review` chose."""
        place, limit = chosen[:, 0], np.maximum(chosen[:, 2], 0)
        flow, rows = Flow._make([field.take(place, 0) for field in flow]), rows.take(place)
        running, level = running.take(rows, 0), _rows(observation.demand, rows)
        return np.concatenate(self.plant.slopes(observation.step, flow, running, limit, level), 1)


def _rows(level: Array | None, rows: Indices) -> Array | None:
    return None if level is None else level.take(rows, 0)


@lru_cache(maxsize=2)
def decoder_for(plant: Plant, margin: float) -> Decoder:
    """Return a decoder that is shared: it holds no state, and tracing a new one takes time."""
    return Decoder(plant, margin)


@compiled()
def _begin(
    levels: Array, per_level: Array, least_kva: float, size: Array, gain: Array, slopes: Array,
    counts: Indices,
) -> None:  # fmt: skip
    """Write what depends on the demand: each set-point's kVA and gain, and the first limit.

    Args:
        levels: Of the loads, in one row for all scenarios or in one each. A unit's level is 1.
    """
    for row in range(len(counts)):
        level, counts[row] = levels[row % len(levels)], 1
        for i in range(size.shape[1]):
            is_load = i < len(level)
            kva = max(level[i] * per_level[1, i], least_kva) if is_load else 1.0
            slopes[row, 0, i] = per_level[0, i] * (level[i] if is_load else 1.0)
            size[row, i], gain[row, i] = kva, per_level[2, i] / kva


@compiled()
def _learn_losses(
    demand_kw: Array, droop_kw: Array, sweeps: Indices, responses: Array, slopes: Array,
    bounds: Array, wishes: Array, chosen: Indices, rows: Indices, first_q: int, tolerance_kw: float,
) -> int:  # fmt: skip
    """Put each flow's losses into its balance, and return how many scenarios need another round.

    Those move to the front of `rows`: their losses changed noticeably, or they have a new tangent.
    Where not even the losses can be supplied, the units stop giving Q, which causes them.
    """
    changed, n, left = np.zeros(len(rows), np.bool_), responses.shape[2], 0
    for number in range(len(chosen)):
        changed[chosen[number, 0]] = True
    for place, row in enumerate(rows):
        short_kw = -bounds[row, 0]
        for i in range(n):
            short_kw += slopes[row, 0, i] * responses[row, prices.SET_POINTS, i]
        for i in range(first_q, n if short_kw > tolerance_kw / 2 else 0):
            changed[place] |= wishes[row, n + i] > 0
            wishes[row, i] = wishes[row, n + i] = 0.0
        if sweeps[place]:
            before, bounds[row, 0] = bounds[row, 0], demand_kw[place].sum() - droop_kw[place]
            changed[place] |= abs(bounds[row, 0] - before) > tolerance_kw
        rows[left] = row
        left += changed[place]
    return left
