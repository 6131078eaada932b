"""The runtime that a site leaves running: it holds the state, and keeps it in a file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Self

from envs.errors import InputError
from envs.files import write_atomically
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command
from solvers.measurements.reader import MeasurementReader
from solvers.policies.policy import Policy, load_policy
from solvers.runtime.answers import CommandCheck, SetPoints, named, named_command, warn
from solvers.runtime.estimation import Estimator
from solvers.runtime.extremes import decide_on_estimates
from solvers.runtime.filtered_policy import FilteredPolicy, blackout_warning
from solvers.runtime.lockouts import read_lockouts
from solvers.runtime.own_command import OwnCommand, check_command, read_command
from solvers.runtime.saved_state import LastDecision, SavedState, parse_state, policy_digest
from solvers.runtime.warm_up import warm_up

Readings = Mapping[str, float | None] | None
Forecasts = Mapping[str, Sequence[float]] | None
NOT_SAFE_THROUGHOUT = (
    "These set-points are safe if the estimates are right, but none were found that are safe for "
    "all that the missing readings and the loads that are off could be."
)


class ControlLoop:
    """Decides from a site's meters, step after step, and goes on from its file after a restart."""

    def __init__(self, policy: Policy, state_file: Path | str) -> None:
        self.feeder: Feeder = policy.feeder
        self._path, self._content = Path(state_file), b""
        self._saved = SavedState(feeder=policy.feeder.name, policy=policy_digest(policy))
        self._read, self._policy = MeasurementReader(policy), FilteredPolicy(policy)
        self._estimate = Estimator(policy, self._read)
        try:
            self._follow_file()
            if not self._content:  # a place that cannot be written should show at once
                self._save()
        except OSError as error:
            raise InputError(
                f"{self._path}: {error.strerror}. Give a file that the loop can read and write."
            ) from None

    @classmethod
    def load(cls, folder: Path | str, state_file: Path | str) -> Self:
        """Open a pulled policy and the loop's file, and compile all that a decision can need.

        Without that file, the next decision is the black start. Raise `InputError` if the policy
        or the file cannot be used; the file is then left as it is.
        """
        policy = load_policy(folder)
        loop = cls(policy, state_file)
        warm_up(policy, loop._policy, loop._read)
        return loop

    def decide(
        self,
        *,
        time: datetime,
        fuel: Readings = None,
        turbine_kw: Readings = None,
        energy_kwh: Readings = None,
        available_kw: Readings = None,
        load_kw: Readings = None,
        pickup: Readings = None,
        forecast_kw: Forecasts = None,
        demand_forecast_kw: Forecasts = None,
        tripped: Collection[str] | None = (),
    ) -> SetPoints:
        """Return the set-points from `time` on, and save the state.

        A reading that is missing or impossible is replaced by the model's value, with a warning.
        `Runtime.decide` explains the arguments that are not listed.

        Args:
            time: The site's local time. The first call's is the black start.
            load_kw: What each load's meter reads now, under the pickup in force.
            pickup: That pickup, if the site measures it. By default it is the last one commanded.
        """
        feeder, notes = self.feeder, self._refresh()
        given = {
            "fuel": fuel, "turbine_kw": turbine_kw, "energy_kwh": energy_kwh, "pickup": pickup,
            "available_kw": available_kw, "load_kw": load_kw, "forecast_kw": forecast_kw,
            "demand_forecast_kw": demand_forecast_kw, "tripped": tripped,
        }  # fmt: skip
        observation, uncertainty, unusual, carried = self._estimate(self._saved.last, time, given)
        if (lockouts := read_lockouts(feeder, self._saved.locked_out)) is not None:
            observation = lockouts.without_loads(
                feeder, lockouts.without_units(feeder, observation)
            )
        notes += unusual + [
            f"tripped or locked out: {text}" for text in blackout_warning(feeder, observation)
        ]
        outcome = decide_on_estimates(self._policy, observation, uncertainty)
        seen, verdict, filtered, holds, spread_kw, may_shed = outcome
        if verdict.safe[0] and not holds:
            notes.append(NOT_SAFE_THROUGHOUT)
        applied = verdict.applied if lockouts is None else lockouts.switched_off(verdict.applied)
        carried["readings"]["available_kw"] = named(feeder.renewables.names, seen.available_kw)
        last = LastDecision(
            **carried,
            applied=named_command(feeder, applied),
            spread_kw=named(feeder.units.names, spread_kw),
            may_shed=may_shed,
        )
        try:
            self._save(last=last)
        except OSError as error:
            notes.append(f"{self._path}: {error.strerror}. A restart would lose the latest state.")
        warn(notes)
        set_points = self._policy.set_points(seen, verdict, lockouts, filtered, notes)
        return replace(set_points, safe=set_points.safe and holds)

    @property
    def locked_out(self) -> tuple[str, ...]:
        """The names of the loads and units that are kept off."""
        warn(self._refresh())
        return self._saved.locked_out

    def lock_out(self, name: str) -> None:
        """Keep a load or a unit off from the next decision on, until it is released."""
        read_lockouts(self.feeder, [name])
        self._save(locked_out=tuple(sorted({*self.locked_out, str(name)})))

    def release(self, name: str) -> None:
        """End a lockout."""
        read_lockouts(self.feeder, [name])
        self._save(locked_out=tuple(each for each in self.locked_out if each != name))

    def check(self, command: OwnCommand) -> CommandCheck:
        """Judge a command of the operator's own, on the readings of the last decision.

        Args:
            command: Any of `pickup`, `p_kw` and `q_kvar`, each by name. A set-point that it leaves
                out stays as it is.
        """
        return self._check(command)[0]

    def override(self, command: OwnCommand) -> CommandCheck:
        """Do as `check`, and record that the site applied the command in place of the last one."""
        verdict, applied = self._check(command)
        last = self._saved.last
        assert last is not None
        self._save(last=last.model_copy(update={"applied": named_command(self.feeder, applied)}))
        return verdict

    def _check(self, command: OwnCommand) -> tuple[CommandCheck, Command]:
        feeder, lockouts = self.feeder, read_lockouts(self.feeder, self.locked_out)
        if (last := self._saved.last) is None:
            raise InputError("There are no readings to check the command on. Call decide first.")
        in_force = read_command(feeder, {}, last.applied)
        if lockouts is not None:
            in_force = lockouts.switched_off(in_force)
        whole = read_command(feeder, command, named_command(feeder, in_force))
        return check_command(self._policy.plant, self._read(**last.readings)[0], whole, lockouts)

    def _follow_file(self) -> None:
        """Take over the file's state if another loop wrote it, as an operator's script does."""
        try:
            content = self._path.read_bytes()
        except FileNotFoundError:
            return
        if not content or content != self._content:
            self._saved, self._content = parse_state(content, self._path, self._saved), content

    def _refresh(self) -> list[str]:
        """Follow the file. A loop that is running has the state, and goes on if the file fails."""
        try:
            self._follow_file()
        except (InputError, OSError):
            return [f"{self._path} cannot be used, so the loop goes on from the state it holds."]
        return []

    def _save(self, **changes: object) -> None:
        self._saved = self._saved.model_copy(update=changes)
        content = self._saved.to_bytes()
        write_atomically(self._path, content)
        self._content = content
