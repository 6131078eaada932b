"""A pulled policy at work: measurements in, set-points out, by device name."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.limits import advance, saturate
from envs.simulation.plant import local_plant
from envs.simulation.signals import State, initial_state
from solvers.measurements.reader import MeasurementReader
from solvers.policies.policy import Policy, load_policy
from solvers.safety.check import check
from solvers.safety.repair import make_safe
from solvers.safety.screen import Screen

__all__ = ["Runtime", "SetPoints", "UnusualInputWarning"]


class UnusualInputWarning(UserWarning):
    """An input is possible, but far from anything that the policy met in training."""


@dataclass(frozen=True)
class SetPoints:
    """One step's decision, in plain Python values. Generation is positive."""

    pickup: dict[str, float]  # the part of each load to serve, from 0 to 1
    p_kw: dict[str, float]  # by unit; with fixed set-points, a droop unit's is only what to expect
    q_kvar: dict[str, float]
    safe: bool  # the feeder's exact model follows these set-points within every limit
    filtered: bool  # the safety filter changed the policy's command
    warnings: tuple[str, ...]  # about unusual inputs
    next_state: dict[str, Any]  # what the model expects after this step, like `initial_state`


class Runtime:
    """Decides one step at a time. It remembers nothing, so each call brings the whole state."""

    def __init__(self, policy: Policy, safety_filter: bool = True) -> None:
        self.feeder: Feeder = policy.feeder
        self._plant = local_plant(policy.feeder)
        self._read = MeasurementReader(policy)
        self._controller = policy.controller(self._plant)
        self._screen = Screen(self._plant)
        self._guard = make_safe if safety_filter else check

    @classmethod
    def load(cls, folder: Path | str, safety_filter: bool = True) -> Self:
        """Open a folder written by `pipeline.pull`; raise `InputError` if it cannot be used."""
        return cls(load_policy(folder), safety_filter)

    def initial_state(self) -> dict[str, Any]:
        """Return the black start, as the arguments of `decide` from `step` to `pickup`."""
        return self._named_state(0, initial_state(self.feeder, 1))

    def decide(
        self,
        *,
        step: int,
        fuel: Mapping[str, float],
        turbine_kw: Mapping[str, float],
        energy_kwh: Mapping[str, float],
        pickup: Mapping[str, float],
        available_kw: Mapping[str, float],
        forecast_kw: Mapping[str, Sequence[float]],
        tripped: Collection[str] = (),
        demand_kw: Mapping[str, float] | None = None,
        demand_forecast_kw: Mapping[str, Sequence[float]] | None = None,
        start_hour: int | None = None,
    ) -> SetPoints:
        """Return the set-points for one step; raise `InputError` for an impossible input.

        Args:
            step: Steps since the black start.
            fuel: Fuel left in each turbine, in the feeder's unit of fuel.
            turbine_kw: Each turbine's output in the step before.
            energy_kwh: Each storage unit's state of charge.
            pickup: The part of each load that was served in the step before.
            available_kw: The output that each renewable unit can give now.
            forecast_kw: Each renewable unit's forecast, from this step to at least the last.
            tripped: The units that are out of service.
            demand_kw: What loads would draw now if served in full. Any other meets its forecast.
            demand_forecast_kw: Loads' forecasts, like `forecast_kw`. Any other follows the
                feeder's load profile.
            start_hour: The hour of the day at the black start, which places that profile.
        """
        readings = (fuel, turbine_kw, energy_kwh, pickup, available_kw)
        demand = (demand_kw, demand_forecast_kw, start_hour)
        observation, unusual = self._read(step, readings, forecast_kw, tripped, demand)
        for message in unusual:
            warnings.warn(message, UnusualInputWarning, stacklevel=2)

        feeder, proposed = self.feeder, self._controller(observation).command
        verdict = self._screen(observation, proposed)
        if verdict is None:
            verdict = self._guard(self._plant, observation, proposed)
        safe, applied = bool(verdict.safe[0]), verdict.applied
        # What the plant applies of a safe command is that command, within the devices' ranges.
        command = applied if safe else saturate(feeder, observation, verdict.command)
        state = advance(feeder, observation.state, applied)
        return SetPoints(
            pickup=_named(feeder.loads.names, command.pickup),
            p_kw=_named(feeder.units.names, command.p_kw),
            q_kvar=_named(feeder.units.names, command.q_kvar),
            safe=safe,
            filtered=verdict.command is not proposed,
            warnings=tuple(unusual),
            next_state=self._named_state(observation.step + 1, state),
        )

    def _named_state(self, step: int, state: State) -> dict[str, Any]:
        feeder = self.feeder
        return {
            "step": step,
            "fuel": _named(feeder.turbines.names, state.fuel),
            "turbine_kw": _named(feeder.turbines.names, state.turbine_kw),
            "energy_kwh": _named(feeder.storage.names, state.energy_kwh),
            "pickup": _named(feeder.loads.names, state.pickup),
        }


def _named(names: tuple[str, ...], values: Array) -> dict[str, float]:
    return dict(zip(names, values[0].tolist(), strict=True))
