"""Sampled episodes, and the gradients of their reward and rows.

Episodes run on the plant. For gradients, torch's autograd then follows their recorded values
through the features, the network, the wishes, the prices and the plant's transition and score.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array, Mask, merge_leading_axes, split_columns
from envs.flow.power_flow import Seeds
from envs.scenarios.source import Scenarios
from envs.simulation.limits import advance, score
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import (
    Command,
    Decision,
    Observation,
    State,
    command_gradient,
    running_units,
)
from solvers.autodiff.tape import Tape
from solvers.learning import network
from solvers.learning.cpo import constraints
from solvers.learning.recorded import recorded, traced
from solvers.policies import prices
from solvers.policies.decoder import Decoded, decoder_for


class Shard(NamedTuple):
    """Some episodes to play."""

    weights: list[Array]
    scenarios: Scenarios
    noise: Array  # on the mean action, (steps, scenarios, actions)
    gamma: float
    margin: float
    differentiate: bool


class Played(NamedTuple):
    """A shard's results. The weights' gradients are products of the last two fields."""

    totals: Array  # over the episodes: the reward, the score and the violations
    rows: Array  # of each family
    differentiated: Mask  # which rows have a gradient
    inputs: list[Array]  # by layer, (steps, scenarios, inputs)
    by_outputs: list[Array]  # before the tanh: the reward's, then those rows'


class _Record(NamedTuple):
    trajectory: Trajectory
    features: list[Array]  # these two by step
    decoded: list[Decoded]


def play(plant: Plant, shard: Shard) -> Played:
    """Play a shard's episodes."""
    return _simulator(plant, shard.gamma, shard.margin).play(shard)


class Simulator:
    """Runs a Gaussian policy on the plant, and differentiates through the whole episode."""

    def __init__(self, plant: Plant, gamma: float, margin: float) -> None:
        self.plant, self.decoder = plant, decoder_for(plant, margin)
        loads, rules = plant.feeder.loads, plant.feeder.rules
        width = self.decoder.features.state_size + self.decoder.set_points
        width += self.decoder.wishes.sets + len(loads)
        self._transition = Tape(self._step, width, [np.empty((rules.steps, 0))])
        all_demand = (loads.demand_kw @ loads.priority).sum() * rules.step_hours
        # The reward is the discounted score, over the value of all demand.
        self._discount = gamma ** np.arange(rules.steps) / all_demand

    def play(self, shard: Shard) -> Played:
        """Roll out, and differentiate if the shard asks for it."""
        record = self._roll_out(shard)
        path, feeder = record.trajectory, self.plant.feeder
        levels = np.stack([self.decoder.features.named(d.inputs).demand for d in record.decoded])
        families = constraints.families(self.plant, path, levels, self.decoder.margin)
        scores = path.outcomes.score.sum(axis=1)
        totals = np.array([self._discount @ scores, scores.sum(), path.outcomes.violations.sum()])
        rows = np.array([family.row for family in families])
        chosen = np.array([shard.differentiate and family.needs_gradient for family in families])
        if not shard.differentiate:
            return Played(totals, rows, chosen, [], [])

        running = running_units(feeder, shard.scenarios.online.swapaxes(0, 1), path.applied.p_kw)
        running = running.reshape(-1, len(feeder.units))
        reward, set_points, layers = self._replay(shard, record, running, levels)
        goals = [reward]
        for number in np.flatnonzero(chosen):
            slopes = constraints.row_slopes(self.plant, running, levels, path, families[number])
            goals.append((torch.stack(set_points) * torch.from_numpy(slopes)).sum())
        outputs, depth = [output for _, step in layers for output in step], len(shard.weights)
        by_goal = [torch.autograd.grad(goal, outputs, retain_graph=True) for goal in goals]
        inputs = [torch.stack([step[n] for step, _ in layers]) for n in range(depth)]
        by_outputs = [np.stack([torch.stack(g[n::depth]) for g in by_goal]) for n in range(depth)]
        return Played(totals, rows, chosen, [each.numpy(force=True) for each in inputs], by_outputs)

    def _roll_out(self, shard: Shard) -> _Record:
        features, decoded = [], []

        def explore(observation: Observation) -> Decision:
            step, readings = observation.step, self.decoder.features.read(observation)
            features.append(self.decoder.features.tape(readings, step))
            values = features[-1].astype(shard.weights[0].dtype)
            for number, layer in enumerate(shard.weights):
                values = (np.tanh(values) if number else values) @ layer[:, :-1].T + layer[:, -1]
            decoded.append(self.decoder.decode(observation, readings, values + shard.noise[step]))
            return Decision(decoded[-1].command)

        return _Record(rollout(self.plant, explore, shard.scenarios), features, decoded)

    def _replay(
        self, shard: Shard, record: _Record, running: Mask, levels: Array
    ) -> tuple[Tensor, list[Tensor], list[tuple[list[Tensor], list[Tensor]]]]:
        """Return the reward, and by step the set-points and the layers' inputs and outputs."""
        decoder, path, features = self.decoder, record.trajectory, self.decoder.features
        weights = [torch.from_numpy(layer.copy()) for layer in shard.weights]
        noise = torch.from_numpy(shard.noise.astype(float))
        balance = self._balance_slopes(path, running, levels)
        applied, sets = np.concatenate(path.applied, axis=2), decoder.wishes.sets
        first = record.decoded[0].inputs[:, : features.state_size]
        state = torch.from_numpy(first).requires_grad_()
        scores, set_points, layers = [], [], []
        for step, decoded in enumerate(record.decoded):
            weather = torch.from_numpy(decoded.inputs[:, features.state_size : features.width])
            readings = torch.cat([state, weather], 1)
            seen = traced(features.tape, readings, step, record.features[step])
            layers.append(network.forward(weights, seen.to(weights[0].dtype)))
            action = layers[-1][1][-1] + noise[step]
            known = np.concatenate([decoded.on, decoded.wishes], axis=1)
            wished = traced(decoder.wishes.tape, torch.cat([readings, action], 1), step, known)
            settled = decoded.wishes, decoded.responses, decoded.slopes, decoded.prices
            pull_back = partial(prices.pull_back, *settled, balance[step], decoder.scale_kw)
            set_points.append(
                recorded(wished[:, sets:] if sets else wished, applied[step], pull_back)
            )
            served, lit = set_points[-1], path.flows.converged[step]
            if sets:
                served = torch.cat([served, wished[:, :sets]], 1)
            if not lit.all():
                served = served * torch.from_numpy(lit[:, None])
            level = torch.from_numpy(levels[step])
            after = traced(self._transition, torch.cat([state, served, level], 1), step)
            state, earned = after.split(features.state_size, 1)
            scores.append(earned.sum())
        return torch.from_numpy(self._discount) @ torch.stack(scores), set_points, layers

    def _step(self, inputs: Array, _: Array) -> Array:
        """Map the state, the command applied, the sets on and the demand to the state and score."""
        feeder, sets = self.plant.feeder, self.decoder.wishes.sets
        loads, units, turbines = len(feeder.loads), len(feeder.units), len(feeder.turbines)
        widths = [turbines, turbines, len(feeder.storage), loads, loads, units, units, sets, loads]
        *parts, on, level = split_columns(inputs, widths)
        state, command = State(*parts[:4]), Command(*parts[4:])
        earned = score(feeder, level * feeder.loads.peak[0], state, command)[0]
        on = on @ np.eye(turbines)[feeder.turbines.switched] if sets else np.zeros(turbines)
        return np.concatenate([*advance(feeder, state, command, on), earned[:, None]], axis=1)

    def _balance_slopes(self, path: Trajectory, running: Mask, levels: Array) -> Array:
        """Return how each set-point moves the droop units' output beyond what they expect."""
        feeder, (steps, count) = self.plant.feeder, path.flows.converged.shape
        flow = merge_leading_axes(path.flows)
        seeds = Seeds.zeros(flow)._replace(droop_kw=np.ones(steps * count))
        by_demand = self.plant.power_flow.adjoint(flow, running[:, feeder.droop.units], seeds)
        by_demand.kw[~flow.converged] = 1
        slopes = command_gradient(feeder, 0, by_demand, levels.reshape(steps * count, -1))
        slopes.p_kw[:, feeder.droop.ignores_p] = -1
        return np.concatenate(slopes, axis=1).reshape(steps, count, -1)


_simulator = lru_cache(maxsize=1)(Simulator)
