"""Loads and units that an operator keeps off."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Mask
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command, Observation
from solvers.measurements.values import shown


class Lockouts(NamedTuple):
    """Which loads and units are locked out."""

    loads: Mask
    units: Mask

    def without_units(self, feeder: Feeder, observation: Observation) -> Observation:
        """Return the observation as if these units had tripped."""
        running = ~self.units[feeder.units.renewables]
        return observation._replace(
            available_kw=observation.available_kw * running,
            forecast_kw=observation.forecast_kw * running,
            online=observation.online & ~self.units,
        )

    def without_loads(self, feeder: Feeder, observation: Observation) -> Observation:
        """Return the observation with no demand from these loads, so none is supplied or kept."""
        if not self.loads.any():
            return observation
        now, ahead = observation.demand, observation.demand_forecast
        if now is None or ahead is None:
            ahead = feeder.loads.levels[None, observation.step :]
            now = ahead[:, 0]
        free, state = ~self.loads, observation.state
        state = state._replace(pickup=state.pickup * free)
        return observation._replace(state=state, demand=now * free, demand_forecast=ahead * free)

    def switched_off(self, command: Command) -> Command:
        """Return the command with zero for all that is locked out."""
        masks = self.loads, self.units, self.units
        return Command(*(np.where(off, 0.0, x) for off, x in zip(masks, command, strict=True)))


def read_lockouts(feeder: Feeder, names: Any) -> Lockouts | None:
    """Return the lockouts, if there are any. A name that a load and a unit share means both."""
    if isinstance(names, str | Mapping) or not isinstance(names, Collection):
        raise InputError(f"locked_out is {names!r}. Give a list of names of loads and units.")
    if not len(names):
        return None
    loads, units = feeder.loads.names, feeder.units.names
    for name in names:
        if name not in loads + units:
            cure = "Give names as text." if str(name) in loads + units else ""
            cure = cure or suggestion(str(name), units + loads)
            raise InputError(f"locked_out: there is no load or unit {shown(name)}. {cure}")
    locked = set(names)
    return Lockouts(*(np.array([name in locked for name in kind]) for kind in (loads, units)))
