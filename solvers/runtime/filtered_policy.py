"""A policy behind the safety filter, for one site: what `Runtime` and `ControlLoop` share."""

from collections.abc import Sequence

import numpy as np

from envs.grid.feeder import Feeder
from envs.simulation.limits import advance, saturate
from envs.simulation.plant import local_plant
from envs.simulation.signals import Command, Observation
from solvers.policies.policy import Policy
from solvers.runtime.answers import SetPoints, named_command, named_state
from solvers.runtime.lockouts import Lockouts
from solvers.safety.check import Verdict, check
from solvers.safety.repair import make_safe
from solvers.safety.screen import Screen


class FilteredPolicy:
    """Decides on an observation of one scenario."""

    def __init__(self, policy: Policy, safety_filter: bool = True) -> None:
        self.feeder, self.plant = policy.feeder, local_plant(policy.feeder)
        self._controller, self._screen = policy.controller(self.plant), Screen(self.plant)
        self._guard = make_safe if safety_filter else check

    def propose(self, observation: Observation) -> Command:
        """Return the policy's own command. If no unit can form the grid, everything is off."""
        feeder = self.feeder
        if any(observation.online[0, feeder.droop.units]):
            return self._controller(observation).command
        return Command(np.zeros((1, len(feeder.loads))), *np.zeros((2, 1, len(feeder.units))))

    def guard(self, observation: Observation, command: Command) -> Verdict:
        """Check a command and, with the filter on, replace one that is unsafe."""
        verdict = self._screen(observation, command)
        return self._guard(self.plant, observation, command) if verdict is None else verdict

    def to_send(self, observation: Observation, verdict: Verdict) -> Command:
        """Return the verdict's command within the devices' ranges. A safe one is what it does."""
        if verdict.safe[0]:
            return verdict.applied
        return saturate(self.feeder, observation, verdict.command)

    def set_points(
        self, observation: Observation, verdict: Verdict, lockouts: Lockouts | None,
        filtered: bool, warnings: Sequence[str],
    ) -> SetPoints:  # fmt: skip
        """Name a decision, and the state that it leads to."""
        feeder, command, applied = self.feeder, self.to_send(observation, verdict), verdict.applied
        if lockouts is not None:  # a load without demand can have had any pickup until here
            command, applied = lockouts.switched_off(command), lockouts.switched_off(applied)
        state = advance(feeder, observation.state, applied)
        return SetPoints(
            **named_command(feeder, command),
            safe=bool(verdict.safe[0]),
            filtered=filtered,
            warnings=tuple(warnings),
            next_state=named_state(feeder, observation.step + 1, state, observation.last_delivery),
        )


def blackout_warning(feeder: Feeder, observation: Observation) -> list[str]:
    """Say so if every unit that could form the grid is out of service."""
    if any(observation.online[0, feeder.droop.units]):
        return []
    names = " or ".join(feeder.units.names[unit] for unit in feeder.droop.units)
    return [f"every droop unit is out, so no set-point can hold the island. Restart {names} first."]
