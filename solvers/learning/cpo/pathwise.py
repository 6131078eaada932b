"""Sampled episodes, and the exact gradients of their reward and constraints by the weights."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array, Mask, take
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import Command, Decision, Observation, State
from solvers.learning.cpo import constraints, network
from solvers.learning.cpo.network import Weights
from solvers.policies.version_1.adjoint import decoder_adjoint
from solvers.policies.version_1.decode import Decoder, Slopes
from solvers.policies.version_1.features import Features


@dataclass(frozen=True)
class Sample:
    """A batch of episodes under one policy, with all that its gradients need."""

    scenarios: Scenarios
    trajectory: Trajectory
    inputs: list[list[Tensor]]  # by step and layer
    slopes: list[Slopes]
    families: list[constraints.Family]
    reward: float  # the mean discounted score, over the value of all demand
    rows: Array  # each family's soft maximum

    def layer_inputs(self) -> list[Tensor]:
        """Return each layer's inputs at all steps together."""
        return [torch.cat(layer) for layer in zip(*self.inputs, strict=True)]


class Simulator:
    """Runs a Gaussian policy on the plant, and differentiates through the whole episode."""

    def __init__(self, plant: Plant, gamma: float) -> None:
        self.plant = plant
        self.features, self.decoder = Features(plant.feeder), Decoder(plant)
        loads, rules = plant.feeder.loads, plant.feeder.rules
        all_demand = (loads.demand_kw @ loads.priority).sum() * rules.step_hours
        self._discount = gamma ** np.arange(rules.steps) / all_demand

    def sample(self, weights: Weights, scenarios: Scenarios, noise: Array) -> Sample:
        """Roll out, with `noise` of shape (steps, scenarios, actions) added to the mean."""
        inputs, slopes = [], []

        def explore(observation: Observation) -> Decision:
            mean, seen = network.forward(weights, _like(weights, self.features(observation)))
            action = mean.numpy(force=True) + noise[observation.step]
            command, recorded = self.decoder(observation, action)
            inputs.append(seen)
            slopes.append(recorded)
            return Decision(command)

        trajectory = rollout(self.plant, explore, scenarios)
        families = constraints.families(self.plant.feeder, trajectory)
        reward = float(self._discount @ trajectory.outcomes.score.mean(axis=1))
        rows = [constraints.soft_maximum(family.excess, scenarios.size)[0] for family in families]
        return Sample(scenarios, trajectory, inputs, slopes, families, reward, np.array(rows))

    def gradients(self, weights: Weights, sample: Sample, chosen: Mask) -> list[Tensor]:
        """Return each layer's gradient, (1 + rows, outputs, inputs + 1); the reward is row 0.

        The other rows are the `chosen` families. The decoder's commands pass the plant's
        saturation and protection unchanged, so those two have no part in the chain.
        """
        feeder, path, count = self.plant.feeder, sample.trajectory, sample.scenarios.size
        families = list(compress(sample.families, chosen))
        direct, loss = constraints.network_gradients(self.plant, sample.scenarios, path, families)
        rows = 1 + len(families)
        by_state = State(*(np.zeros((rows, *field.shape[1:])) for field in path.states))
        by_outputs = []
        for step in reversed(range(feeder.rules.steps)):
            by_command, applied = take(direct, step), take(path.applied, step)
            _add_transition(feeder, applied, by_state, by_command)
            weight = self._discount[step] / count
            by_last_pickup = _add_score(
                feeder, step, path.states.pickup[step], applied, weight, take(by_command, 0)
            )
            by_action, of_decoder = decoder_adjoint(
                self.decoder, step, sample.slopes[step], by_command, take(loss, step)
            )
            by_features, *by_output = network.backward(
                weights, sample.inputs[step], _like(weights, by_action)
            )
            by_outputs.append(by_output)
            of_network = self.features.adjoint(step, by_features.numpy(force=True))
            of_decoder.pickup[0] += by_last_pickup
            by_state = State(
                fuel=by_state.fuel + of_decoder.fuel + of_network.fuel,
                turbine_kw=of_decoder.turbine_kw + of_network.turbine_kw,
                energy_kwh=by_state.energy_kwh + of_decoder.energy_kwh + of_network.energy_kwh,
                pickup=of_decoder.pickup + of_network.pickup,
            )
        layers = zip(zip(*by_outputs[::-1], strict=True), sample.layer_inputs(), strict=True)
        return [network.weight_gradient(torch.cat(steps, 1), inputs) for steps, inputs in layers]


def _like(weights: Weights, values: Array) -> Tensor:
    return torch.from_numpy(values).to(weights[0].device, weights[0].dtype)


def _add_transition(feeder: Feeder, applied: Command, by_next: State, by_command: Command) -> None:
    """Add what a command does through the next state: the adjoint of `advance`."""
    mt, ess, units = feeder.turbines, feeder.storage, feeder.units
    hours = feeder.rules.step_hours
    discharging = applied.p_kw[:, units.storage] > 0
    drawn = np.where(discharging, 1 / ess.discharge_efficiency, ess.charge_efficiency)
    by_command.pickup[...] += by_next.pickup
    by_command.p_kw[..., units.turbines] += by_next.turbine_kw
    by_command.p_kw[..., units.turbines] -= by_next.fuel * (mt.fuel_per_kwh * hours)
    by_command.p_kw[..., units.storage] -= by_next.energy_kwh * (drawn * hours)


def _add_score(
    feeder: Feeder,
    step: int,
    last_pickup: Array,
    applied: Command,
    weight: float,
    by_command: Command,
) -> Array:
    """Add the gradient of `weight` times the step's score; return that by the last pickup."""
    mt, rules, turbines = feeder.turbines, feeder.rules, feeder.units.turbines
    weight *= rules.step_hours
    value = weight * feeder.loads.priority * feeder.loads.demand_kw[step]
    shed = last_pickup - rules.leeway - applied.pickup > 1e-12
    penalty = shed * (rules.shed_penalty * value)
    by_command.pickup[...] += value + penalty
    marginal_cost = mt.cost_per_kwh + 2 * mt.quadratic_cost * applied.p_kw[:, turbines]
    by_command.p_kw[:, turbines] -= weight * marginal_cost
    return np.asarray(-penalty)
