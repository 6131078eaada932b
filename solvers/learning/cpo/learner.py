"""The training loop of `algo=cpo`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from envs.arrays import Array
from envs.scenarios.source import Scenarios
from envs.scenarios.weather.measured import MeasuredWeather
from solvers.learning import network
from solvers.learning.cpo import fisher
from solvers.learning.cpo.batches import Batch, play_batch
from solvers.learning.cpo.constraints import family_names
from solvers.learning.cpo.pathwise import Shard
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.cpo.survival_row import SurvivalRow, pool_size
from solvers.learning.imitation import starting_weights
from solvers.learning.learner import Training
from solvers.learning.network import Weights
from solvers.policies.decoder import decoder_for
from solvers.policies.policy import Policy

# Each try costs a rollout, so a line search starts a little beyond where the last one ended.
GROWTH = 1.4
SHORTEST_REACH = 0.01
# With an open end, stores run dry in whole steps. The score then has jumps at every scale, and a
# short step is no more likely to gain than a long one.
SHORTEST_OPEN_REACH = 0.2
SPREAD_MEMORY = 10  # updates
POOL_BATCH = 2**31 + 2  # of training scenarios, clear of those that updates and the start draw
EDGE_PERIOD = 5  # updates, after which the survival target's edge is found anew
# Times the median episode's gradient, with a known and an open end.
STEEPEST_EPISODE, STEEPEST_OPEN_EPISODE = 4, 1.5


class CpoLearner:
    """A `Learner`. All randomness derives from the seed and the update's number."""

    def __init__(self, settings: CpoSettings, training: Training) -> None:
        self.settings, self.training = settings, training
        start = training.start  # its weights expect the merit order that they were trained with
        self._use_decoder(start is None or start.options.get("merit_order", False))
        self._weights: Weights = []
        self.momentum: Weights = []
        identity = self._tensor(np.eye(self.decoder.size))
        self.spread, self.widths = 0 * identity, fisher.Widths(identity, identity)
        self.fisher = fisher.Fisher([], [])
        self.update = 0
        self.reach = 1.0  # the part of a step that the line search tries first

    def _use_decoder(self, merit_order: bool) -> None:
        self.merit_order = merit_order
        self.decoder = decoder_for(
            self.training.plant, self.settings.margin, merit_order=merit_order
        )

    @cached_property
    def survival(self) -> SurvivalRow | None:
        """The survival target's row, if the feeder has one."""
        if not self.training.plant.feeder.target_steps:
            return None
        pool = self._draw(pool_size(self.training.plant), POOL_BATCH)
        return SurvivalRow(self.training, pool, self.decoder)

    @property
    def weights(self) -> Weights:
        """The layers. The start is fitted on first use, so a restored learner never pays for it."""
        if not self._weights:
            settings = self.settings
            layers = starting_weights(self.decoder, self.training, settings.hidden, settings.plans)
            if self.survival and self.training.start is None:
                layers = self.survival.cautious_start(layers)
            self._weights = [self._tensor(layer) for layer in layers]
        return self._weights

    @property
    def noise(self) -> float:
        """σ at this update. It falls linearly to zero, and the steps shrink with it."""
        return self.settings.noise * (1 - self.update / self.settings.iterations)

    def iterate(self) -> dict[str, float]:
        """Sample, linearise, solve the QCLP, and search along its step."""
        settings, episodes, metrics = self.settings, self.episodes(), {}
        if self.survival and self.update % EDGE_PERIOD == 0:
            arrays = [layer.numpy(force=True).astype(float) for layer in self.weights]
            metrics["train/survival"] = self.survival.find_edge(arrays)
        batch = self.play(self.weights, *episodes, differentiate=True)
        inputs, gradients = self.gradients(batch)
        self.momentum = self.momentum or [torch.zeros_like(layer) for layer in self.weights]
        for average, layer in zip(self.momentum, gradients, strict=True):
            layer[0] = average.lerp_(layer[0], 1 - settings.momentum)
        if self.update % settings.fisher_period == 0:
            self.widths = fisher.widths_for(self.spread)
            self.fisher = fisher.fisher_factors(self.weights, inputs, self.widths, settings.damping)

        natural, gram = fisher.natural_gradients(self.fisher, self.widths, gradients)
        offsets, radius = batch.rows[batch.differentiated], settings.trust_region * self.noise**2
        coefficients, step = fisher.solve_in_span(gram.numpy(force=True), offsets, radius)
        direction = [torch.tensordot(self._tensor(coefficients), layer, 1) for layer in natural]
        length, kl = self._line_search(episodes, batch, inputs[0], direction)
        self.update += 1

        names = family_names(self.training.plant) + ["survival"] * bool(batch.edge)
        active = np.zeros(len(batch.rows))
        active[batch.differentiated] = step.multipliers > 0
        return metrics | {
            "train/score": batch.score,
            "train/violations": batch.violations,
            "update/kl": kl,
            "update/step_length": length,
            "update/recovery": float(not step.feasible),
            **{f"constraint/{n}": float(c) for n, c in zip(names, batch.rows, strict=True)},
            **{f"active/{n}": float(a) for n, a in zip(names, active, strict=True)},
        }

    def episodes(self) -> tuple[Scenarios, Array]:
        """Draw this update's scenarios, and the noise on their actions."""
        settings, seed, feeder = self.settings, self.training.seed, self.training.plant.feeder
        scenarios = self._draw(settings.episodes, self.update)
        shape = (feeder.rules.steps, settings.episodes, self.decoder.size)
        normal = np.random.default_rng([seed, self.update]).standard_normal(shape, np.float32)
        noise = self.noise * self._tensor(normal) @ self.widths.matrix
        return scenarios, noise.numpy(force=True)

    def _draw(self, count: int, batch: int) -> Scenarios:
        source, seed = self.training.source, self.training.seed
        scenarios = source.draw("train", count, seed, batch)
        if not isinstance(source.weather, MeasuredWeather):
            return scenarios
        rng = np.random.default_rng([batch, 7, seed])
        return with_larger_errors(scenarios, source.feeder.renewables.p_max_kw, rng)

    def play(
        self, weights: Weights, scenarios: Scenarios, noise: Array, differentiate: bool = False
    ) -> Batch:
        """Run a Gaussian policy on the plant."""
        arrays, settings = [layer.numpy(force=True) for layer in weights], self.settings
        whole = Shard(arrays, scenarios, noise, settings.gamma, settings.margin, differentiate)
        whole = whole._replace(merit_order=self.merit_order)
        batch = play_batch(self.training, whole)
        if self.survival is None or (edge := self.survival.play(whole)) is None:
            return batch
        differentiated = np.append(batch.differentiated, edge.differentiated)
        return batch._replace(
            rows=np.append(batch.rows, edge.rows), differentiated=differentiated, edge=edge
        )

    def gradients(self, batch: Batch) -> tuple[list[Tensor], list[Tensor]]:
        """Return each layer's inputs and its gradients, the reward's first; update the spread."""
        inputs = [self._tensor(layer).flatten(0, 1) for layer in batch.inputs]
        by_outputs = [self._tensor(layer).flatten(1, 2) for layer in batch.by_outputs]
        open_ended = self.training.plant.feeder.open_ended
        if self.decoder.targets.sets or open_ended:
            steepest = STEEPEST_OPEN_EPISODE if open_ended else STEEPEST_EPISODE
            scale = self._tensor(
                np.tile(_clipping(batch.by_outputs[-1][0], steepest), len(batch.inputs[0]))
            )
            for layer in by_outputs:
                layer[0] = torch.where(scale[:, None] > 0, layer[0] * scale[:, None], 0)
        by_action = by_outputs[-1][0]
        self.spread.lerp_(by_action.T @ by_action, 1 / min(self.update + 1, SPREAD_MEMORY))
        gradients = list(map(network.weight_gradient, by_outputs, inputs))
        if batch.edge and batch.edge.inputs:
            for n, pair in enumerate(zip(batch.edge.by_outputs, batch.edge.inputs, strict=True)):
                by_output, seen = map(self._tensor, pair)
                own = network.weight_gradient(by_output.flatten(1, 2), seen.flatten(0, 1))
                gradients[n] = torch.cat([gradients[n], own])
        return inputs, gradients

    def _line_search(
        self, episodes: tuple[Scenarios, Array], batch: Batch, features: Tensor, direction: Weights
    ) -> tuple[float, float]:
        """Take the longest acceptable step, on the same episodes; return its length and KL."""
        settings, mean = self.settings, network.mean_action(self.weights, features)
        if self.training.plant.feeder.open_ended:
            self.reach = max(self.reach, SHORTEST_OPEN_REACH)
        length, tries = self.reach, 0
        while tries <= settings.backtracks:
            weights = [w + length * d for w, d in zip(self.weights, direction, strict=True)]
            moved = network.mean_action(weights, features)
            kl = float(fisher.mean_kl(mean, moved, self.noise, self.widths))
            if not np.isfinite(kl):
                raise FloatingPointError("the policy's step is not finite")
            if 2 * kl > settings.trust_region:  # δ bounds twice the KL divergence
                length *= 0.98 * (settings.trust_region / (2 * kl)) ** 0.5
                continue
            if is_acceptable(batch, self.play(weights, *episodes)):
                self._weights, self.reach = weights, min(GROWTH * self.reach / 2**tries, 1.0)
                return length, kl
            length, tries = length / 2, tries + 1
        for average in self.momentum:
            average.zero_()
        self.reach = max(self.reach / 4, SHORTEST_REACH)
        return 0.0, 0.0

    def _tensor(self, values: NDArray[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.training.device)

    def policy(self) -> Policy:
        """See `Learner`. Until the first update, a warm start is the policy, as it was given."""
        feeder, start = self.training.plant.feeder, self.training.start
        if start is not None and self.update == 0:
            return replace(start, feeder=feeder, origin={})
        layers = network.as_layers(
            [layer.numpy(force=True).astype(float) for layer in self.weights]
        )
        return Policy("cpo", feeder, layers, self.decoder.options)

    def state(self) -> dict[str, NDArray[Any]]:
        """See `Learner`."""
        groups = {"weights": self.weights, "momentum": self.momentum, **self.fisher._asdict()}
        groups["gaussian"] = [self.spread, *self.widths]
        counts = {"update": np.array([self.update]), "reach": np.array([self.reach])}
        counts |= {"merit_order": np.ones(1)} if self.merit_order else {}
        counts |= {"edge": self.survival.edge} if self.survival else {}
        return counts | {
            f"{name}.{number}": tensor.numpy(force=True).copy()
            for name, group in groups.items()
            for number, tensor in enumerate(group)
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """See `Learner`."""

        def group(name: str) -> list[Tensor]:
            count = sum(key.startswith(f"{name}.") for key in state)
            return [self._tensor(state[f"{name}.{number}"]) for number in range(count)]

        self._use_decoder("merit_order" in state)
        self.update, self.reach = int(state["update"][0]), float(state["reach"][0])
        self._weights, self.momentum = group("weights"), group("momentum")
        self.fisher = fisher.Fisher(group("inputs"), group("outputs"))
        if self.survival:
            self.survival.edge = state["edge"]
        self.spread, *widths = group("gaussian")
        self.widths = fisher.Widths(*widths)


def with_larger_errors(
    scenarios: Scenarios, rating_kw: Array, rng: np.random.Generator
) -> Scenarios:
    """Stretch the forecast's errors, by up to two, in half of the episodes.

    A record of a few hundred days holds few of the worst ones. Trained on it alone, a policy keeps
    just the reserve that those need, and sheds its best loads on the next day that is worse.
    """
    count, error_kw = scenarios.size, scenarios.actual_kw - scenarios.forecast_kw
    more = np.where(rng.random(count) < 0.5, rng.random(count), 0)[:, None, None]
    return scenarios._replace(
        actual_kw=np.clip(scenarios.actual_kw + more * error_kw, 0, rating_kw)
    )


def _clipping(by_action: Array, steepest: float) -> Array:
    """Return each episode's weight, from the reward's gradient as (steps, episodes, actions).

    At the edge of a start or a stop, or as a store runs empty, one episode's gradient can outweigh
    all the others', or even overflow.
    """
    norms = np.linalg.norm(by_action.astype(float), axis=(0, 2)) + 1e-30
    norms = np.where(norms < 1e30, norms, np.inf)
    return np.asarray(np.minimum(steepest * min(np.median(norms), 1e30) / norms, 1))


def is_acceptable(before: Batch, after: Batch) -> bool:
    """Accept a step that lessens the broken margins, or gains reward and breaks none further."""
    broken, now = np.maximum(before.rows, 0), np.maximum(after.rows, 0)
    if now.sum() < broken.sum():
        return True
    return after.reward > before.reward and bool((now <= broken).all())
