"""Sampled episodes, and the gradients of their reward and rows.

Episodes run on the plant. For gradients, torch's autograd then follows their recorded values
through the features, the network, the targets, the prices and the plant's transition and score.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array, Mask, merge_leading_axes
from envs.autodiff.tape import Tape
from envs.flow.power_flow import Seeds
from envs.scenarios.source import Scenarios
from envs.simulation.layout import Layout
from envs.simulation.limits import advance, score
from envs.simulation.plant import Plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import (
    Command,
    Decision,
    Observation,
    State,
    command_gradient,
    command_layout,
    running_units,
    state_layout,
)
from solvers.learning import network
from solvers.learning.cpo import constraints
from solvers.learning.cpo.running_dry import last_fuel_worth
from solvers.learning.cpo.shortfall import shortfall
from solvers.learning.recorded import recorded, traced
from solvers.policies.decoder import Decoded, decoder_for
from solvers.policies.policy import forward


class Shard(NamedTuple):
    """Some episodes to play."""

    weights: list[Array]
    scenarios: Scenarios
    noise: Array  # on the mean action, (steps, scenarios, actions)
    gamma: float
    margin: float
    differentiate: bool
    merit_order: bool = True  # the decoder's option


class Played(NamedTuple):
    """A shard's results. The weights' gradients are products of the last two fields."""

    totals: Array  # over the episodes: the reward, the score and the violations
    rows: Array  # of each family
    differentiated: Mask  # which rows have a gradient
    inputs: list[Array]  # by layer, (steps, scenarios, inputs)
    by_outputs: list[Array]  # before the tanh: the reward's, then those rows'


class _Before(NamedTuple):
    """What a step's transition and score are a function of."""

    state: State
    applied: Command
    running: Array  # by set that starts and stops
    level: Array  # of the demand
    delivered: Array  # the fuel that comes before the next step; empty if none ever does


class _After(NamedTuple):
    state: Array
    score: Array


class _Record(NamedTuple):
    trajectory: Trajectory
    readings: list[Array]  # these three by step
    features: list[Array]
    decoded: list[Decoded]


def play(plant: Plant, shard: Shard) -> Played:
    """Play a shard's episodes."""
    return _simulator(plant, shard.gamma, shard.margin, shard.merit_order).play(shard)


def play_edge(plant: Plant, shard: Shard) -> Played:
    """Play the survival target's steps. The one row is the episodes' mean `shortfall`."""
    return _simulator(plant, shard.gamma, shard.margin, shard.merit_order).play_edge(shard)


class Simulator:
    """Runs a Gaussian policy on the plant, and differentiates through the whole episode."""

    def __init__(self, plant: Plant, gamma: float, margin: float, merit_order: bool) -> None:
        self.plant, self.decoder = plant, decoder_for(plant, margin, merit_order=merit_order)
        feeder, loads, rules = plant.feeder, plant.feeder.loads, plant.feeder.rules
        self._state = state_layout(feeder)
        self._before = Layout(
            _Before, state=self._state, applied=command_layout(feeder),
            running=self.decoder.targets.sets, level=len(loads),
            delivered=len(feeder.turbines) * bool(feeder.outage.deliveries),
        )  # fmt: skip
        self._after = Layout(_After, state=self._state.width, score=1)
        self._transition = Tape(self._step, self._before.width, [np.empty((1, 0))])
        weights = feeder.weights(rules.steps)
        all_demand = weights @ (loads.demand_kw @ loads.priority) * rules.step_hours
        # The reward is the discounted score, over the value of all demand.
        self._discount = gamma ** np.arange(rules.steps) / all_demand
        self._weights = weights  # which the plant's scores have, and those of the tape lack

    def play(self, shard: Shard) -> Played:
        """Roll out, and differentiate if the shard asks for it."""
        record = self._roll_out(shard)
        path, levels = record.trajectory, self._levels(record)
        families = constraints.families(self.plant, path, levels, self.decoder.margin)
        scores = path.outcomes.score.sum(axis=1)
        totals = np.array([self._discount @ scores, scores.sum(), path.outcomes.violations.sum()])
        rows = np.array([family.row for family in families])
        chosen = np.array([shard.differentiate and family.needs_gradient for family in families])
        if not shard.differentiate:
            return Played(totals, rows, chosen, [], [])
        running = self._running(shard, path)
        slopes = [
            constraints.row_slopes(self.plant, running, levels, path, families[number])
            for number in np.flatnonzero(chosen)
        ]
        return Played(totals, rows, chosen, *self._gradients(shard, record, slopes, True))

    def play_edge(self, shard: Shard) -> Played:
        """See the function of this name. `by_outputs` has no gradient of the reward."""
        record = self._roll_out(shard)
        days, slopes = shortfall(self.plant.feeder, shard.scenarios, record.trajectory)
        rows = np.array([days.mean() + constraints.SURVIVAL_MARGIN])
        chosen = shard.differentiate & (rows > -constraints.FAR)
        if not chosen.any():
            return Played(np.zeros(3), rows, chosen, [], [])
        mean_slopes = np.concatenate(slopes, axis=2) / len(days)
        return Played(
            np.zeros(3), rows, chosen, *self._gradients(shard, record, [mean_slopes], False)
        )

    def _gradients(
        self, shard: Shard, record: _Record, slopes: list[Array], of_reward: bool
    ) -> tuple[list[Array], list[Array]]:
        """Return `Played.inputs` and `by_outputs`, given each row's slopes by the set-points."""
        running, levels = self._running(shard, record.trajectory), self._levels(record)
        reward, set_points, layers = self._replay(shard, record, running, levels)
        goals = [reward] * of_reward
        goals += [(torch.stack(set_points) * torch.from_numpy(each)).sum() for each in slopes]
        outputs, depth = [output for _, step in layers for output in step], len(shard.weights)
        by_goal = [torch.autograd.grad(goal, outputs, retain_graph=True) for goal in goals]
        inputs = [torch.stack([step[n] for step, _ in layers]) for n in range(depth)]
        by_outputs = [np.stack([torch.stack(g[n::depth]) for g in by_goal]) for n in range(depth)]
        return [each.numpy(force=True) for each in inputs], by_outputs

    def _levels(self, record: _Record) -> Array:
        return self.decoder.features.read.layout.unpack(np.stack(record.readings)).demand.level

    def _running(self, shard: Shard, path: Trajectory) -> Mask:
        """Return the units that ran, (steps × scenarios, units)."""
        online = shard.scenarios.online[:, : len(shard.noise)].swapaxes(0, 1)
        running = running_units(self.plant.feeder, online, path.applied.p_kw)
        return running.reshape(-1, running.shape[2])

    def _roll_out(self, shard: Shard) -> _Record:
        decoder, layers = self.decoder, network.as_layers(shard.weights)
        readings, features, decoded = [], [], []

        def explore(observation: Observation) -> Decision:
            readings.append(decoder.features.read(observation))
            row = min(observation.step, decoder.features.last_row)
            features.append(decoder.features.tape(readings[-1], row))
            mean = forward(layers, features[-1].astype(shard.weights[0].dtype))
            decoded.append(
                decoder.decode(observation, readings[-1], mean + shard.noise[observation.step])
            )
            return decoded[-1].decision

        path = rollout(self.plant, explore, shard.scenarios, len(shard.noise))
        return _Record(path, readings, features, decoded)

    def _replay(
        self, shard: Shard, record: _Record, running: Mask, levels: Array
    ) -> tuple[Tensor, list[Tensor], list[tuple[list[Tensor], list[Tensor]]]]:
        """Return the reward, and by step the set-points and the layers' inputs and outputs."""
        decoder, path, features = self.decoder, record.trajectory, self.decoder.features
        weights = [torch.from_numpy(layer.copy()) for layer in shard.weights]
        noise = torch.from_numpy(shard.noise.astype(float))
        balance = self._balance_slopes(path, running, levels)
        targets, applied = decoder.targets, decoder.targets.set_points.pack(path.applied)
        in_readings = features.read.layout.columns["state"]
        state = torch.from_numpy(record.readings[0][:, in_readings]).requires_grad_()
        scores, set_points, layers = [], [], []
        fuel_worth = (
            last_fuel_worth(self.plant.feeder, path) if self.plant.feeder.open_ended else None
        )
        for step, decoded in enumerate(record.decoded):
            readings = torch.from_numpy(record.readings[step].copy())
            readings[:, in_readings], row = state, min(step, features.last_row)
            seen = traced(features.tape, readings, row, record.features[step])
            layers.append(network.forward(weights, seen.to(weights[0].dtype)))
            action = layers[-1][1][-1] + noise[step]
            aimed = traced(targets.tape, torch.cat([readings, action], 1), row, decoded.targets)
            pull_back = partial(decoder.pull_back, decoded, balance[step])
            set_points.append(recorded(aimed, applied[step], pull_back))

            lit = torch.from_numpy(path.flows.converged[step, :, None])
            sets = torch.from_numpy(targets.layout.unpack(decoded.targets).running)
            before = [state, set_points[-1] * lit, sets * lit, torch.from_numpy(levels[step])]
            if (delivered := shard.scenarios.delivered) is not None:
                before.append(torch.from_numpy(delivered[:, (step + 1) % delivered.shape[1]]))
            after: Any = self._after.unpack(traced(self._transition, torch.cat(before, 1), 0))
            state = after.state
            scores.append(after.score.sum())
            if fuel_worth is not None and fuel_worth[step].any():
                fuel, worth = (
                    state[:, self._state.columns["fuel"]],
                    torch.from_numpy(fuel_worth[step]),
                )
                scores[-1] = scores[-1] + (worth * (fuel - fuel.detach())).sum()
                state = torch.where(worth.any(dim=1, keepdim=True), state.detach(), state)
        worth = torch.from_numpy((self._discount * self._weights)[: len(scores)])
        return worth @ torch.stack(scores), set_points, layers

    def _step(self, inputs: Array, _: Array) -> Array:
        """Map a packed `_Before` to a packed `_After`."""
        feeder = self.plant.feeder
        state, applied, sets, level, delivered = self._before.unpack(inputs)
        earned = score(feeder, level * feeder.loads.peak[0], state, applied)[0]
        running = np.zeros(len(feeder.turbines))  # only a set that can stop has idle fuel
        if sets.size:
            running = sets @ np.eye(len(feeder.turbines))[feeder.turbines.switched]
        after = advance(feeder, state, applied, running)
        if delivered.size:
            after = after._replace(fuel=feeder.turbines.refuelled(after.fuel, delivered))
        return self._after.pack(_After(self._state.pack(after), earned[:, None]))

    def _balance_slopes(self, path: Trajectory, running: Mask, levels: Array) -> Array:
        """Return how each set-point moves the droop units' output beyond what they expect."""
        feeder, (steps, count) = self.plant.feeder, path.flows.converged.shape
        flow = merge_leading_axes(path.flows)
        seeds = Seeds.zeros(flow)._replace(droop_kw=np.ones(steps * count))
        by_demand = self.plant.power_flow.adjoint(flow, running[:, feeder.droop.units], seeds)
        by_demand.kw[~flow.converged] = 1
        slopes = command_gradient(feeder, 0, by_demand, levels.reshape(steps * count, -1))
        slopes.p_kw[:, feeder.droop.ignores_p] = -1
        return self.decoder.targets.set_points.pack(slopes).reshape(steps, count, -1)


_simulator = lru_cache(maxsize=1)(Simulator)
