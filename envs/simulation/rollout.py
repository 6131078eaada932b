"""The one rollout: a controller and the plant, through a batch of episodes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, concatenate, stack
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.limits import advance
from envs.simulation.plant import Outcome, Plant, Response, observe
from envs.simulation.signals import Command, Controller, Observation, State, initial_state


class Episodes(NamedTuple):
    """Totals per episode."""

    score: Array
    served_kwh: Array
    shed_kwh: Array
    violations: Indices  # steps with each kind of violation, (episodes, kinds)
    decision_seconds: Array
    depth: Array  # of the violations, summed over the steps


@dataclass(frozen=True)
class Trajectory:
    """All that happened. Every array's first two axes are (steps, scenarios)."""

    states: State  # at the start of each step
    requested: Command
    applied: Command
    flows: Flow
    outcomes: Outcome
    decision_seconds: Array  # a batch's time is spread evenly over its scenarios
    notes: dict[str, Array]  # the controller's own

    def episodes(self) -> Episodes:
        """Sum over the steps."""
        out = self.outcomes
        per_step = (out.score, out.served_kwh, out.shed_kwh, out.violations, self.decision_seconds)
        return Episodes(*(field.sum(axis=0) for field in (*per_step, out.depth)))


def respond_and_observe(
    plant: Plant, scenarios: Scenarios, observation: Observation, command: Command
) -> tuple[Response, Observation | None]:
    """Play one step. Return the plant's response, and the next observation unless it was the last.

    Every loop over the plant is made of this: `rollout`, and the two that cannot hand it a
    controller, which are the Gymnasium environment and the paper's learner.
    """
    feeder, step = plant.feeder, observation.step + 1
    response = plant.respond(observation, command)
    if step == feeder.rules.steps:
        return response, None
    state = refuelled(feeder, scenarios, step, advance(feeder, observation.state, response.applied))
    return response, observe(feeder, scenarios, step, state)


def start_state(feeder: Feeder, scenarios: Scenarios) -> State:
    """Return the state at the first step, with any fuel that comes before it."""
    drawn = {"fuel": scenarios.start_fuel, "energy_kwh": scenarios.start_energy_kwh}
    given = {name: values for name, values in drawn.items() if values is not None}
    return refuelled(feeder, scenarios, 0, initial_state(feeder, scenarios.size)._replace(**given))


def refuelled(feeder: Feeder, scenarios: Scenarios, step: int, state: State) -> State:
    """Return the state with the fuel that comes before `step`."""
    if scenarios.delivered is None:
        return state
    return state._replace(fuel=feeder.turbines.refuelled(state.fuel, scenarios.delivered[:, step]))


def black_start(feeder: Feeder, scenarios: Scenarios) -> Observation:
    """Return the first observation."""
    return observe(feeder, scenarios, 0, start_state(feeder, scenarios))


def rollout(
    plant: Plant, controller: Controller, scenarios: Scenarios, steps: int | None = None
) -> Trajectory:
    """Run every scenario from the black start, for `steps` or else to the last one."""
    states, decisions, responses, seconds = [], [], [], []
    observation: Observation | None = black_start(plant.feeder, scenarios)
    while observation is not None and observation.step != steps:
        states.append(observation.state)
        started = time.perf_counter()
        decisions.append(controller(observation))
        seconds.append(time.perf_counter() - started)
        command = decisions[-1].command
        response, observation = respond_and_observe(plant, scenarios, observation, command)
        responses.append(response)
    return Trajectory(
        states=stack(states),
        requested=stack([decision.command for decision in decisions]),
        applied=stack([response.applied for response in responses]),
        flows=stack([response.flow for response in responses]),
        outcomes=stack([response.outcome for response in responses]),
        decision_seconds=np.outer(seconds, np.full(scenarios.size, 1 / scenarios.size)),
        notes={key: np.stack([d.notes[key] for d in decisions]) for key in decisions[0].notes},
    )


def join(parts: Sequence[Trajectory]) -> Trajectory:
    """Put the episodes of one controller's trajectories side by side."""
    return Trajectory(
        states=concatenate([part.states for part in parts], axis=1),
        requested=concatenate([part.requested for part in parts], axis=1),
        applied=concatenate([part.applied for part in parts], axis=1),
        flows=concatenate([part.flows for part in parts], axis=1),
        outcomes=concatenate([part.outcomes for part in parts], axis=1),
        decision_seconds=np.hstack([part.decision_seconds for part in parts]),
        notes={key: np.concatenate([p.notes[key] for p in parts], 1) for key in parts[0].notes},
    )
