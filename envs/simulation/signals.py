"""What passes between a controller and the plant. Every array's first axis is the scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.compiling import compiled
from envs.flow.power_flow import Demand
from envs.grid.feeder import Feeder


class State(NamedTuple):
    """The devices' state at the start of a step."""

    fuel: Array  # ζ, (scenarios, turbines)
    turbine_kw: Array  # output in the step before
    energy_kwh: Array  # state of charge, (scenarios, storage)
    pickup: Array  # ρ in the step before, (scenarios, loads)


class Observation(NamedTuple):
    """All that a controller may know at a step."""

    step: int
    state: State
    available_kw: Array  # renewable output on offer now, (scenarios, renewables)
    forecast_kw: Array  # from this step to the last, (scenarios, steps left, renewables)
    online: Mask  # (scenarios, units)
    # Levels (see `Loads.peak`). Both are None where the demand is the feeder's own.
    demand: Array | None = None  # now, (scenarios, loads)
    demand_forecast: Array | None = None  # from this step on, (scenarios, steps left, loads)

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


def initial_state(feeder: Feeder, count: int) -> State:
    """Return the black start: full tanks, and turbines and loads at zero."""
    return State(
        fuel=np.tile(feeder.turbines.fuel, (count, 1)),
        turbine_kw=np.zeros((count, len(feeder.turbines))),
        energy_kwh=np.tile(feeder.storage.energy_start_kwh, (count, 1)),
        pickup=np.zeros((count, len(feeder.loads))),
    )


def running_units(feeder: Feeder, online: Mask, p_kw: Array) -> Mask:
    """Return which units run, given their saturated or applied power: (..., units)."""
    mt = feeder.turbines
    if not mt.any_switched:
        return online
    running = online.copy()
    running[..., : len(mt)] &= (p_kw[..., : len(mt)] > 0) | ~mt.switched
    return running


def net_demand(feeder: Feeder, step: int, command: Command, level: Array | None = None) -> Demand:
    """Return each bus's load less the generation that is commanded.

    Args:
        level: `Observation.demand`.
    """
    loads, droop = feeder.loads, feeder.droop
    places = (len(feeder.network.buses), loads.bus, feeder.units.bus)
    if level is None:
        pickup, kw, kvar = command.pickup, loads.demand_kw[step], loads.demand_kvar[step]
    else:
        pickup, (kw, kvar) = command.pickup * level, loads.peak
    return Demand(
        _sum_by_bus(*places, droop.ignores_p, pickup, kw, command.p_kw),
        _sum_by_bus(*places, droop.ignores_q, pickup, kvar, command.q_kvar),
    )


def command_gradient(
    feeder: Feeder, step: int | Indices, by_demand: Demand, level: Array | None = None
) -> Command:
    """Turn a gradient by the net demand into one by the command: `net_demand`'s adjoint."""
    loads, bus, droop = feeder.loads, feeder.units.bus, feeder.droop
    kw, kvar = loads.demand(step, level)
    return Command(
        by_demand.kw[:, loads.bus] * kw + by_demand.kvar[:, loads.bus] * kvar,
        np.where(droop.ignores_p, 0.0, -by_demand.kw[:, bus]),
        np.where(droop.ignores_q, 0.0, -by_demand.kvar[:, bus]),
    )


@compiled()
def _sum_by_bus(
    buses: int,
    load_bus: Indices,
    unit_bus: Indices,
    ignored: Mask,
    pickup: Array,
    demand: Array,
    generation: Array,
) -> Array:
    total = np.zeros((len(pickup), buses))
    for row in range(len(pickup)):
        for load, bus in enumerate(load_bus):
            total[row, bus] += pickup[row, load] * demand[load]
        for unit, bus in enumerate(unit_bus):
            if not ignored[unit]:
                total[row, bus] -= generation[row, unit]
    return total
