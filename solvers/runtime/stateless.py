"""The runtime that remembers nothing: each call brings the whole state."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.simulation.signals import initial_state
from solvers.measurements.reader import MeasurementReader
from solvers.policies.policy import Policy, load_policy
from solvers.runtime.answers import CommandCheck, SetPoints, named_state, warn
from solvers.runtime.filtered_policy import FilteredPolicy, blackout_warning
from solvers.runtime.lockouts import read_lockouts
from solvers.runtime.own_command import OwnCommand, check_command, read_command
from solvers.runtime.warm_up import warm_up


class Runtime:
    """Decides one step at a time. It remembers nothing, so each call brings the whole state."""

    def __init__(self, policy: Policy, safety_filter: bool = True) -> None:
        self.feeder: Feeder = policy.feeder
        self._read = MeasurementReader(policy)
        self._policy = FilteredPolicy(policy, safety_filter)

    @classmethod
    def load(cls, folder: Path | str, safety_filter: bool = True) -> Self:
        """Open a folder written by `pipeline.pull`, and compile all that a decision can need.

        Raise `InputError` if the folder cannot be used.
        """
        policy = load_policy(folder)
        runtime = cls(policy, safety_filter)
        warm_up(policy, runtime._policy, runtime._read)
        return runtime

    def initial_state(self) -> dict[str, Any]:
        """Return the black start, as the arguments of `decide` that carry over between steps."""
        return named_state(self.feeder, 0, initial_state(self.feeder, 1), None)

    def decide(
        self,
        *,
        step: int,
        fuel: Mapping[str, float],
        turbine_kw: Mapping[str, float],
        energy_kwh: Mapping[str, float],
        pickup: Mapping[str, float],
        available_kw: Mapping[str, float],
        forecast_kw: Mapping[str, Sequence[float]] | None = None,
        tripped: Collection[str] = (),
        demand_kw: Mapping[str, float] | None = None,
        demand_forecast_kw: Mapping[str, Sequence[float]] | None = None,
        start_hour: int | None = None,
        last_delivery: Mapping[str, int] | None = None,
        locked_out: Collection[str] = (),
    ) -> SetPoints:
        """Return the set-points for one step; raise `InputError` for an impossible input.

        Args:
            step: Steps since the black start.
            fuel: Fuel left in each turbine, in the feeder's unit of fuel.
            turbine_kw: Each turbine's output in the step before.
            energy_kwh: Each storage unit's state of charge.
            pickup: The part of each load that was served in the step before.
            available_kw: The output that each renewable unit can give now.
            forecast_kw: Renewable units' forecasts from this step on, of any length.
            tripped: The units that are out of service.
            demand_kw: What loads would draw now if served in full. Any other meets its forecast.
            demand_forecast_kw: Loads' forecasts, like `forecast_kw`. The feeder's load profile
                gives the rest.
            start_hour: The hour of the day at the black start, which places that profile and the
                typical weather.
            last_delivery: The step at which a turbine last got fuel, for those that have.
            locked_out: The loads and units that must stay off.
        """
        feeder, policy = self.feeder, self._policy
        observation, unusual = self._read(
            step=step, fuel=fuel, turbine_kw=turbine_kw, energy_kwh=energy_kwh, pickup=pickup,
            available_kw=available_kw, forecast_kw=forecast_kw, tripped=tripped,
            demand_kw=demand_kw, demand_forecast_kw=demand_forecast_kw, start_hour=start_hour,
            last_delivery=last_delivery,
        )  # fmt: skip
        if len(tripped) and (blackout := blackout_warning(feeder, observation)):
            raise InputError(f"tripped: {blackout[0]}")
        if (lockouts := read_lockouts(feeder, locked_out)) is not None:
            observation = lockouts.without_loads(
                feeder, lockouts.without_units(feeder, observation)
            )
            unusual += [f"locked_out: {text}" for text in blackout_warning(feeder, observation)]
        warn(unusual)
        proposed = policy.propose(observation)
        verdict = policy.guard(observation, proposed)
        filtered = verdict.command is not proposed
        return policy.set_points(observation, verdict, lockouts, filtered, unusual)

    def check(self, command: OwnCommand, /, **arguments: Any) -> CommandCheck:
        """Judge a command of the operator's own, given the `arguments` of `decide`.

        Args:
            command: Any of `pickup`, `p_kw` and `q_kvar`, each by name. A set-point that it leaves
                out is the one that `decide` gives.
        """
        whole = read_command(self.feeder, command, vars(self.decide(**arguments)))
        lockouts = read_lockouts(self.feeder, arguments.pop("locked_out", ()))
        return check_command(self._policy.plant, self._read(**arguments)[0], whole, lockouts)[0]
