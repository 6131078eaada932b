"""What passes between a controller and the plant. Every array's first axis is the scenario."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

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

    def rows(self, rows: slice | Indices | Mask) -> "Observation":
        """Return the observation of some of the scenarios."""
        weather = self.available_kw[rows], self.forecast_kw[rows]
        return Observation(self.step, take(self.state, rows), *weather, self.online[rows])


class Command(NamedTuple):
    """Set-points, or what became of them. Generation is positive.

    A storage unit's power is its discharge less its charge. The plant ignores a droop
    unit's entries: they say what the controller expects of it.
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


def net_demand(feeder: Feeder, step: int, command: Command) -> Demand:
    """Return each bus's load less its generation, leaving out the droop units."""
    loads, buses = feeder.loads, len(feeder.network.buses)
    places = (buses, loads.bus, feeder.units.bus, feeder.turbines.droop)
    return Demand(
        _sum_by_bus(*places, command.pickup, loads.demand_kw[step], command.p_kw),
        _sum_by_bus(*places, command.pickup, loads.demand_kvar[step], command.q_kvar),
    )


def command_gradient(feeder: Feeder, step: int | Indices, by_demand: Demand) -> Command:
    """Turn a gradient by the net demand into one by the command: `net_demand`'s adjoint."""
    loads, bus = feeder.loads, feeder.units.bus
    by_pickup = by_demand.kw[:, loads.bus] * loads.demand_kw[step]
    by_pickup += by_demand.kvar[:, loads.bus] * loads.demand_kvar[step]
    gradient = Command(by_pickup, -by_demand.kw[:, bus], -by_demand.kvar[:, bus])
    gradient.p_kw[:, feeder.droop.units] = gradient.q_kvar[:, feeder.droop.units] = 0
    return gradient


@compiled()
def _sum_by_bus(
    buses: int,
    load_bus: Indices,
    unit_bus: Indices,
    droop: Mask,
    pickup: Array,
    demand: Array,
    generation: Array,
) -> Array:
    total = np.zeros((len(pickup), buses))
    for row in range(len(pickup)):
        for load, bus in enumerate(load_bus):
            total[row, bus] += pickup[row, load] * demand[load]
        for unit, bus in enumerate(unit_bus):
            if unit >= len(droop) or not droop[unit]:
                total[row, bus] -= generation[row, unit]
    return total
