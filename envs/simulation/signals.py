"""What passes between a controller and the plant. Every array's first axis is the scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from envs.arrays import Array, Indices, Mask, check_shape, take
from envs.compiling import compiled
from envs.flow.power_flow import Demand
from envs.grid.feeder import Feeder
from envs.simulation.layout import Layout


class State(NamedTuple):
    """The devices' state at the start of a step."""

    fuel: Array  # ζ, (scenarios, turbines)
    turbine_kw: Array  # output in the step before
    energy_kwh: Array  # state of charge, (scenarios, storage)
    pickup: Array  # ρ in the step before, (scenarios, loads)


class Observation(NamedTuple):
    """All that a controller may know at a step.

    With a known end, the forecasts run from this step to the last. With an open end each has any
    length from a day up, its last day then repeats (see `extended`), and the demand is given.
    """

    step: int
    state: State
    available_kw: Array  # renewable output on offer now, (scenarios, renewables)
    forecast_kw: Array  # (scenarios, steps ahead, renewables)
    online: Mask  # (scenarios, units)
    # Levels (see `Loads.peak`). Both are None where the demand is the feeder's own.
    demand: Array | None = None  # now, (scenarios, loads)
    demand_forecast: Array | None = None  # (scenarios, steps ahead, loads)
    last_delivery: Indices | None = None  # its step, or -1: (scenarios, turbines)

    def rows(self, rows: slice | Indices | Mask) -> "Observation":
        """Return the observation of some of the scenarios."""
        others: list[Any] = [None if field is None else field[rows] for field in self[2:]]
        return Observation(self.step, take(self.state, rows), *others)


class Command(NamedTuple):
    """Set-points, or what became of them. Generation is positive.

    A storage unit's power is its discharge less its charge. The plant ignores a droop unit's Q,
    and its P unless set-points are dispatched: they say what the controller expects of it. A set
    with a minimum load or idle fuel runs while its P is above zero.
    """

    pickup: Array  # ρ, (scenarios, loads)
    p_kw: Array  # (scenarios, units), in the order of `Feeder.units`
    q_kvar: Array


class Decision(NamedTuple):
    """A command, and what its controller wants recorded: the same keys at every step."""

    command: Command
    notes: Mapping[str, Array] = {}


class Controller(Protocol):
    """Anything that restores load, for a batch of scenarios at a time."""

    def __call__(self, observation: Observation, /) -> Decision:
        """Decide one step."""


def state_layout(feeder: Feeder) -> Layout[State]:
    """Return the layout of a state in one vector."""
    turbines, storage, loads = len(feeder.turbines), len(feeder.storage), len(feeder.loads)
    return Layout(State, fuel=turbines, turbine_kw=turbines, energy_kwh=storage, pickup=loads)


def command_layout(feeder: Feeder) -> Layout[Command]:
    """Return the layout of a command in one vector, whose entries are called set-points."""
    units = len(feeder.units)
    return Layout(Command, pickup=len(feeder.loads), p_kw=units, q_kvar=units)


def initial_state(feeder: Feeder, count: int) -> State:
    """Return the black start: full tanks, and turbines and loads at zero."""
    return State(
        fuel=np.tile(feeder.turbines.fuel, (count, 1)),
        turbine_kw=np.zeros((count, len(feeder.turbines))),
        energy_kwh=np.tile(feeder.storage.energy_start_kwh, (count, 1)),
        pickup=np.zeros((count, len(feeder.loads))),
    )


def extended(feeder: Feeder, forecast: Array, steps: int) -> Array:
    """Return a forecast for so many steps, on its second axis. Its last day repeats."""
    given, day = forecast.shape[1], feeder.forecast_steps
    if steps <= given:
        return forecast[:, :steps]
    step = np.arange(steps)
    return forecast[:, np.where(step < given, step, given - day + (step - given) % day)]


def running_units(feeder: Feeder, online: Mask, p_kw: Array) -> Mask:
    """Return which units run, given their saturated or applied power: (..., units)."""
    mt = feeder.turbines
    if not mt.any_switched:
        return online
    on = online[..., : len(mt)] & ((p_kw[..., : len(mt)] > 0) | ~mt.switched)
    return np.concatenate([on, online[..., len(mt) :]], -1)


def net_demand(feeder: Feeder, step: int, command: Command, level: Array | None = None) -> Demand:
    """Return each bus's load less the generation that is commanded.

    Args:
        level: `Observation.demand`.
    """
    (pickup, p_kw, q_kvar), count = command, len(command.pickup)
    by_unit = count, len(feeder.units.bus)
    if pickup.shape[1:] != feeder.loads.bus.shape or not p_kw.shape == q_kvar.shape == by_unit:
        command_layout(feeder).check(command, (count,))
    return DemandMap(feeder, step, level, count).apply(command, np.arange(count))


def command_gradient(
    feeder: Feeder, step: int | Indices, by_demand: Demand, level: Array | None = None
) -> Command:
    """Turn a gradient by the net demand into one by the command: `net_demand`'s adjoint."""
    count, loads, units = len(by_demand.kw), len(feeder.loads), len(feeder.units)
    by_demand.check(count, len(feeder.network.buses))
    found = DemandMap(feeder, step, level, count).pull_back(by_demand, np.arange(count))
    return Command(found[:, :loads], found[:, loads : loads + units], found[:, loads + units :])


class DemandMap:
    """`net_demand` and its adjoint for a caller that repeats them, on arrays of its own making."""

    def __init__(
        self, feeder: Feeder, step: int | Indices, level: Array | None, count: int
    ) -> None:
        """Take the step and the levels of `count` scenarios: one for all, or one for each."""
        loads, droop, unit_bus = feeder.loads, feeder.droop, feeder.units.bus
        if level is not None:
            kw, kvar = loads.peak[0][None], loads.peak[1][None]
        elif type(step) is np.ndarray:
            kw, kvar = loads.demand_kw[step], loads.demand_kvar[step]
        else:
            kw, kvar = loads.demand_kw[step, None], loads.demand_kvar[step, None]
        if (given := kw if level is None else level).shape != (1, len(loads.bus)):
            check_shape("the demand", given, (count, len(loads.bus)))
        self._map = loads.bus, unit_bus, droop.ignores_p, droop.ignores_q, kw, kvar, level
        self._buses, self._width = len(feeder.network.buses), len(loads.bus) + 2 * len(unit_bus)

    def apply(self, command: Command, rows: Indices) -> Demand:
        """Return the net demand of the scenarios in `rows`."""
        shape = len(rows), self._buses
        kw, kvar = np.zeros(shape), np.zeros(shape)
        _sum_by_bus(*self._map, rows, *command, kw, kvar)
        return Demand(kw, kvar)

    def pull_back(self, by_demand: Demand, rows: Indices) -> Array:
        """Turn gradients by the net demand, one for each of `rows`, into ones by the set-points."""
        found = np.empty((len(rows), self._width))
        _take_by_bus(*self._map, rows, *by_demand, found)
        return found


@compiled(_nrt=False)
def _sum_by_bus(
    load_bus: Indices, unit_bus: Indices, ignores_p: Mask, ignores_q: Mask, load_kw: Array,
    load_kvar: Array, level: Array | None, rows: Indices, pickup: Array, p_kw: Array,
    q_kvar: Array, kw: Array, kvar: Array,
) -> None:  # fmt: skip
    for place, row in enumerate(rows):
        own = row % len(load_kw)
        for load, bus in enumerate(load_bus):
            part = pickup[row, load]
            if level is not None:
                part *= level[row if len(level) > 1 else 0, load]
            kw[place, bus] += part * load_kw[own, load]
            kvar[place, bus] += part * load_kvar[own, load]
        for unit, bus in enumerate(unit_bus):
            kw[place, bus] -= 0.0 if ignores_p[unit] else p_kw[row, unit]
            kvar[place, bus] -= 0.0 if ignores_q[unit] else q_kvar[row, unit]


@compiled(_nrt=False)
def _take_by_bus(
    load_bus: Indices, unit_bus: Indices, ignores_p: Mask, ignores_q: Mask, load_kw: Array,
    load_kvar: Array, level: Array | None, rows: Indices, by_kw: Array, by_kvar: Array,
    found: Array,
) -> None:  # fmt: skip
    first_p, first_q = len(load_bus), len(load_bus) + len(unit_bus)
    for place, row in enumerate(rows):
        kw, kvar = load_kw[row % len(load_kw)], load_kvar[row % len(load_kw)]
        for load, bus in enumerate(load_bus):
            found[place, load] = by_kw[place, bus] * kw[load] + by_kvar[place, bus] * kvar[load]
            if level is not None:
                found[place, load] *= level[row if len(level) > 1 else 0, load]
        for unit, bus in enumerate(unit_bus):
            found[place, first_p + unit] = 0.0 if ignores_p[unit] else -by_kw[place, bus]
            found[place, first_q + unit] = 0.0 if ignores_q[unit] else -by_kvar[place, bus]
