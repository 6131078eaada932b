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
BACK_OFF = 0.6  # the part of its power that a command keeps after a flow without a solution


class Limits(NamedTuple):
    """The linear limits of each scenario; see `prices`."""

    slopes: Array  # (scenarios, slots, set-points)
    bounds: Array
    prices: Array
    counts: Indices


class Scales(NamedTuple):
    """Figures by set-point that depend on the demand: one row for all scenarios, or one each."""

    balance: Array  # its slopes
    size: Array  # in kVA
    gain: Array  # see `prices`


class Decoded(NamedTuple):
    """A command, and what its gradient needs."""

    command: Command
    inputs: Array  # the readings and the action, end to end
    on: Array  # by set that starts and stops
    wishes: Array
    responses: Array  # see `prices.settle`
    limits: Limits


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
        self._own_scales = [self._scales(level[None]) for level in loads.levels]
        families = plant.margins.families
        self._family_ends = np.flatnonzero(np.append(families[1:] != families[:-1], True)) + 1

    def _scales(self, level: Array) -> Scales:
        scales = np.empty((3, len(level), self.set_points))
        _fill_scales(scales, np.ascontiguousarray(level), self._per_level, 1e-9 * self.scale_kw)
        return Scales(*scales)

    def __call__(self, observation: Observation, action: Array, /) -> Command:
        """Decode actions of shape (scenarios, size)."""
        return self.decode(observation, self.features.read(observation), action).command

    def decode(self, observation: Observation, readings: Array, action: Array) -> Decoded:
        """Return the command with all that led to it, given the observation's `readings`."""
        plant, count, step, level = self.plant, len(action), observation.step, observation.demand
        balance, size, gain = self._own_scales[step] if level is None else self._scales(level)
        inputs, rows = np.concatenate([readings, action], 1), np.arange(count)
        wishes, running = self.wishes.tape(inputs, step), observation.online
        on, droop = wishes[:, : self.wishes.sets], plant.feeder.droop.units
        if self.wishes.sets:
            wishes, running = wishes[:, self.wishes.sets :].copy(), running.copy()
            running[:, self._sets] = on > 0
            rows = rows[running[:, droop].any(axis=1)]  # with no grid, every set-point is zero
        slots = (count, tangents.SLOTS)
        slopes, bounds = np.empty((*slots, self.set_points)), np.zeros(slots)
        limits = Limits(slopes, bounds, np.zeros(slots), np.array([1] * count))
        slopes[:, 0] = balance
        sources, responses = np.zeros(slots, np.int64), np.zeros((count, 3, self.set_points))
        x, given = responses[:, prices.SET_POINTS], (wishes, gain, tuple(limits), responses)
        command = Command(x[:, : self._p.start], x[:, self._p], x[:, self._q])  # these are views
        forming = running.take(droop, axis=1)

        for number in range(MAX_ROUNDS if len(rows) else 0):
            prices.settle(*given, rows, self.scale_kw)
            whole = len(rows) == count
            some = command if whole else take(command, rows)
            demand = net_demand(plant.feeder, step, some, level if whole else _rows(level, rows))
            flow = plant.power_flow.solve(demand, forming if whole else forming[rows])
            unsettled = _learn_losses(
                demand.kw, flow.droop_kw, flow.sweeps, responses, slopes, bounds, wishes, rows,
                self._q.start, self.features.margin_kw,
            )  # fmt: skip
            excess = plant.margins.network_excess(flow) + self.margin
            chosen = tangents.review(
                excess, flow.sweeps, self._family_ends, number < PATIENT_ROUNDS, sources,
                limits.prices, limits.counts, rows,
            )  # fmt: skip
            if len(chosen):
                excess += tangents.PRECISION * max(number - PATIENT_ROUNDS, 0) ** 2
                self._take_tangents(
                    observation, running, size, flow, excess, x, limits, rows, chosen
                )
                unsettled[chosen[:, 0]] = True
            rows = rows[unsettled]
            if not len(rows):
                break
        return Decoded(command, inputs, on, wishes, responses, limits)

    def _take_tangents(
        self, observation: Observation, running: Mask, size: Array, flow: Flow, excess: Array,
        x: Array, limits: Limits, rows: Indices, chosen: Indices,
    ) -> None:  # fmt: skip
        """Write the chosen tangents, scaled so that their steepest slope is 1 per kVA."""
        place, slot, limit = chosen.T
        row, collapse = rows[place], limit == tangents.COLLAPSE
        limit = np.maximum(limit, 0)
        step, level, size = observation.step, _rows(observation.demand, row), size[row % len(size)]
        by_command = self.plant.slopes(step, take(flow, place), running[row], limit, level)
        slopes = np.concatenate(by_command, axis=1)
        beyond = excess[place, limit]
        if collapse.any():
            slopes[collapse] = np.sign(x[row[collapse]]) * size[collapse]
            beyond[collapse] = (1 - BACK_OFF) * (np.abs(x[row]) * size).sum(axis=1)[collapse]
        steepest = np.maximum((np.abs(slopes) / size).max(axis=1), 1e-3 / self.scale_kw)
        limits.slopes[row, slot] = slopes / steepest[:, None]
        limits.bounds[row, slot] = ((slopes * x[row]).sum(axis=1) - beyond) / steepest


def _rows(level: Array | None, rows: Indices) -> Array | None:
    return None if level is None else level[rows]


@lru_cache(maxsize=2)
def decoder_for(plant: Plant, margin: float) -> Decoder:
    """Return a decoder that is shared: it holds no state, and tracing a new one takes time."""
    return Decoder(plant, margin)


@compiled()
def _fill_scales(scales: Array, level: Array, per_level: Array, least_kva: float) -> None:
    """Write the three fields of `Scales`. A unit's level is 1."""
    for row in range(len(level)):
        for i in range(scales.shape[2]):
            is_load = i < level.shape[1]
            size = max(level[row, i] * per_level[1, i], least_kva) if is_load else 1.0
            scales[0, row, i] = per_level[0, i] * (level[row, i] if is_load else 1.0)
            scales[1, row, i], scales[2, row, i] = size, per_level[2, i] / size


@compiled()
def _learn_losses(
    demand_kw: Array, droop_kw: Array, sweeps: Indices, responses: Array, slopes: Array,
    bounds: Array, wishes: Array, rows: Indices, first_q: int, tolerance_kw: float,
) -> Mask:  # fmt: skip
    """Put each flow's losses into its balance; return where that changed noticeably.

    Where not even the losses can be supplied, the units stop giving Q, which causes them.
    """
    changed, n = np.zeros(len(rows), np.bool_), responses.shape[2]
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
    return changed
