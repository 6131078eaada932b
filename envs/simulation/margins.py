"""The table of limits: the plant's violations, the decoder, CPO and the filter all read it."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, check_shape
from envs.compiling import compiled
from envs.devices.base import RATING_TOLERANCE
from envs.flow.power_flow import Flow, Seeds
from envs.grid.feeder import Feeder
from envs.grid.phase_network import UNBALANCE_MAX, PhaseNetwork

VIOLATION_KINDS = (
    *("voltage", "current", "frequency", "ramp", "droop_q", "minimum_load"),
    *("unbalance", "phase_current", "blackout"),
)
NETWORK_READINGS = ("voltage_pu", "loading", "droop_kvar", "unbalance", "phase_current")
VOLTAGE_TOLERANCE_PU = 1e-4
BLACKOUT_DEPTH = 10.0  # any other step's depth counts as less than this


class Limit(NamedTuple):
    """One side of a limit on every entry of a reading. Its excess is (reading - bound) / size."""

    family: str
    kind: str  # of violation
    reading: str
    bound: Array | float
    size: Array | float  # negative for a floor
    tolerance: float = RATING_TOLERANCE  # the excess that is no violation yet


def limits(feeder: Feeder) -> list[Limit]:
    """Return the table. The network's limits, on the readings in `Seeds`, come first."""
    rules, mt = feeder.rules, feeder.turbines
    q_min, q_max = (end[feeder.droop.units] for end in feeder.units.range_kvar())
    (fall_kw, rise_kw), band_hz = mt.change_range_kw, rules.f_max_hz - rules.f_min_hz
    p_min = mt.p_min_kw[mt.p_min_kw > 0]
    network = feeder.network
    unbalance = network.unbalance_max if isinstance(network, PhaseNetwork) else UNBALANCE_MAX

    def voltage(family: str, bound: float) -> Limit:
        tolerance = VOLTAGE_TOLERANCE_PU / abs(bound - 1)
        return Limit(family, "voltage", "voltage_pu", bound, bound - 1, tolerance)

    return [
        voltage("voltage_low", rules.v_min_pu),
        voltage("voltage_high", rules.v_max_pu),
        Limit("current", "current", "loading", 1.0, 1.0),
        Limit("droop_q", "droop_q", "droop_kvar", q_min, q_min),
        Limit("droop_q", "droop_q", "droop_kvar", q_max, q_max),
        Limit("unbalance", "unbalance", "unbalance", unbalance, unbalance),
        Limit("phase_current", "phase_current", "phase_current", 1.0, 1.0),
        Limit("frequency", "frequency", "frequency_hz", rules.f_min_hz, -band_hz),
        Limit("frequency", "frequency", "frequency_hz", rules.f_max_hz, band_hz),
        Limit("ramp", "ramp", "change_kw", fall_kw, fall_kw),
        Limit("ramp", "ramp", "change_kw", rise_kw, rise_kw),
        Limit("minimum_load", "minimum_load", "running_kw", p_min, -p_min),
    ]


def _network_widths(feeder: Feeder) -> list[int]:
    """Return how many entries each of `NETWORK_READINGS` has."""
    network, forming = feeder.network, len(feeder.droop.units)
    if isinstance(network, PhaseNetwork):
        buses = len(network.three_phase_nodes)
        return [len(network.pairs), len(network.conductors), forming, buses, 3 * forming]
    return [len(network.buses), int(np.isfinite(network.current_limit_kva).sum()), forming, 0, 0]


def _network_readings(flow: Flow) -> list[Array]:
    return [flow.voltage_pu, flow.loading, flow.droop_kvar, flow.unbalance, flow.phase_current]


class Margins:
    """The table with one row per side of each limit. An excess is negative inside the limit."""

    def __init__(self, feeder: Feeder) -> None:
        self._widths = _network_widths(feeder)
        widths = {
            **dict(zip(NETWORK_READINGS, self._widths, strict=True)),
            "frequency_hz": 1,
            "change_kw": len(feeder.turbines),
            "running_kw": int((feeder.turbines.p_min_kw > 0).sum()),
        }
        ends = np.cumsum(list(widths.values()))
        self._all_widths = int(ends[-1])
        places = dict(zip(widths, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        table = [limit for limit in limits(feeder) if widths[limit.reading]]

        def column(name: str) -> Array:
            return np.concatenate([np.full(widths[r.reading], getattr(r, name)) for r in table])

        self._place = np.concatenate([places[limit.reading] for limit in table])
        self._bound, self._size, self._tolerance = map(column, ("bound", "size", "tolerance"))
        self._kind = (column("kind")[:, None] == np.array(VIOLATION_KINDS)).argmax(axis=1)
        network = self._place < sum(self._widths)
        self._per_size = 1 / self._size[network]
        # Each side of a network's limit covers one whole reading: its number, in the rows' order.
        sides = [limit.reading for limit in table if limit.reading in NETWORK_READINGS]
        self._sides = np.array([NETWORK_READINGS.index(reading) for reading in sides])
        self._network = self._sides, self._bound[network], self._per_size
        self.families = column("family")[network]  # of the network's rows

    def network_excess(self, flow: Flow, margin: float = 0.0) -> Array:
        """Return `margin` plus the network's excess, (scenarios, rows). Ignore a blackout's."""
        excess, dense = np.empty((len(flow.sweeps), len(self.families))), np.ascontiguousarray
        _fill_excess(
            *self._network, margin, excess, dense(flow.voltage_pu), dense(flow.loading),
            dense(flow.droop_kvar), dense(flow.unbalance), dense(flow.phase_current),
        )  # fmt: skip
        return excess

    def seeds(self, rows: Indices) -> Seeds:
        """Return the adjoint's seeds for the excess of one network row in each scenario."""
        count = len(rows)
        voltage, loading, *others = [np.zeros((count, width)) for width in self._widths]
        _fill_seeds(self._place, self._size, rows, voltage, loading, *others)
        return Seeds(voltage, loading, np.zeros(count), *others)

    def weighted_seeds(self, weights: Array) -> Seeds:
        """Return the seeds for a weighted sum of the network rows' excess in each scenario."""
        check_shape("the weights", weights, (len(weights), len(self.families)))
        parts, start = [np.zeros((len(weights), width)) for width in self._widths], 0
        for side in self._sides:
            rows = slice(start, start := start + self._widths[side])
            parts[side] += weights[:, rows] * self._per_size[rows]
        return Seeds._make([*parts[:2], np.zeros(len(weights)), *parts[2:]])

    def violations(
        self, flow: Flow, frequency_hz: Array, change_kw: Array, running_kw: Array
    ) -> tuple[Mask, Array]:
        """Flag each kind of limit that is broken anywhere, and sum the kinds' worst excess.

        A blackout counts as that alone.

        Args:
            change_kw: Each turbine's `ramped_kw`; zero if it has tripped.
            running_kw: The output of each set that has a minimum, or that minimum if it is off.
        """
        parts = [*_network_readings(flow), frequency_hz[:, None], change_kw, running_kw]
        readings, count = np.concatenate(parts, axis=1), len(flow.sweeps)
        check_shape("the readings", readings, (count, self._all_widths))
        found, depth = np.zeros((count, len(VIOLATION_KINDS)), bool), np.empty(count)
        table = self._place, self._bound, self._size, self._tolerance, self._kind
        _find_violations(*table, readings, flow.sweeps, found, depth)
        return found, depth


@compiled(error_model="numpy")
def _find_violations(
    places: Indices, bound: Array, size: Array, tolerance: Array, kind: Indices, readings: Array,
    sweeps: Indices, found: Mask, depth: Array,
) -> None:  # fmt: skip
    worst = np.empty(found.shape[1])
    for row in range(len(readings)):
        if sweeps[row] == 0:
            found[row, -1], depth[row] = True, BLACKOUT_DEPTH
            continue
        worst.fill(0.0)
        for limit, place in enumerate(places):
            excess = (readings[row, place] - bound[limit]) / size[limit]
            if excess > tolerance[limit]:
                found[row, kind[limit]], worst[kind[limit]] = True, max(worst[kind[limit]], excess)
        depth[row] = min(worst.sum(), 0.9 * BLACKOUT_DEPTH)


@compiled(_nrt=False)
def _fill_excess(
    sides: Indices, bound: Array, per_size: Array, margin: float, excess: Array, *readings: Array
) -> None:
    start = 0
    for side in sides:
        reading = readings[side]
        if start + reading.shape[1] > len(bound) or len(reading) != len(excess):
            raise ValueError("the flow is of another network")
        for row in range(len(excess)):
            for i in range(reading.shape[1]):
                at = np.uint64(start + i)
                excess[row, at] = (reading[row, i] - bound[at]) * per_size[at] + margin
        start += reading.shape[1]
    if start != len(bound):
        raise ValueError("the flow is of another network")


@compiled(_nrt=False)
def _fill_seeds(places: Indices, size: Array, rows: Indices, *readings: Array) -> None:
    for scenario, row in enumerate(rows):
        place = places[row]
        for reading in readings:
            if 0 <= place < reading.shape[1]:
                reading[scenario, place] = 1 / size[row]
            place -= reading.shape[1]
