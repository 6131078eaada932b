"""The training loop of `algo=cpo`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from envs.arrays import Array
from envs.flow.lanes import LANES
from solvers.learning.cpo import network
from solvers.learning.cpo.fisher import (
    Fisher,
    fisher_factors,
    mean_kl,
    natural_gradients,
    solve_in_span,
)
from solvers.learning.cpo.pathwise import Sample, Simulator
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.policies.policy import Layer, Policy

# A row this far inside its limit gets no gradient, which saves time. The line search still has it.
FAR = 0.3
# Each try costs a rollout, so a line search starts a little beyond where the last one ended.
GROWTH = 1.4
SHORTEST_REACH = 0.01
# The score is nearly linear in the loads' preferences, and sharply curved in the units' power. A
# wider Gaussian lets the preferences take longer steps within the same KL divergence. It narrows
# with each broken margin: long steps along a limit leave a policy that crosses it on rare days.
PREFERENCE_WIDTH, NARROWING = 6.0, 0.5
# Far from the optimum, a few episodes show the way. The first updates divide `episodes` by these.
OPENING = (8, 8, 4, 4, 2, 2)


class CpoLearner:
    """A `Learner`. All randomness derives from the seed and the update's number."""

    def __init__(self, settings: CpoSettings, training: Training) -> None:
        self.settings, self.training = settings, training
        self.simulator = Simulator(training.plant, settings.gamma)
        features = self.simulator.features
        if training.start is None:
            sizes = (features.size, *settings.hidden, self.simulator.decoder.size)
            layers = network.initial_weights(sizes, features.tripped, training.seed)
        else:
            layers = [np.column_stack(layer) for layer in training.start.layers]
        self.weights = [self._tensor(layer) for layer in layers]
        self.momentum = [torch.zeros_like(layer) for layer in self.weights]
        self.fisher = Fisher([], [])
        self.update = 0
        self.reach = 1.0  # the part of a step that the line search tries first
        self.width = PREFERENCE_WIDTH

    def iterate(self) -> dict[str, float]:
        """Sample, linearise, solve the QCLP, and search along its step."""
        settings = self.settings
        sample, noise = self.explore()
        offsets = sample.rows + settings.margin
        near = offsets > -FAR
        gradients = self.simulator.gradients(self.weights, sample, near)
        for average, layer in zip(self.momentum, gradients, strict=True):
            layer[0] = average.lerp_(layer[0], 1 - settings.momentum)
        widths = self._tensor(self._widths())
        if self.update % settings.fisher_period == 0:
            self.fisher = fisher_factors(
                self.weights, sample.layer_inputs(), settings.noise, widths, settings.damping
            )

        trust_region = settings.trust_region * (1 - self.update / settings.iterations) ** 2
        natural, gram = natural_gradients(self.fisher, widths, gradients)
        coefficients, step = solve_in_span(gram.numpy(force=True), offsets[near], trust_region)
        direction = [torch.tensordot(self._tensor(coefficients), layer, 1) for layer in natural]
        length, kl = self._line_search(sample, noise, direction, trust_region)
        self.update += 1
        if offsets.max() > 0:
            self.width = max(NARROWING * self.width, 1.0)

        episodes, names = sample.trajectory.episodes(), [f.name for f in sample.families]
        active = np.zeros(len(names))
        active[near] = step.multipliers > 0
        return {
            "train/score": float(episodes.score.mean()),
            "train/violations": float(episodes.violations.sum(axis=1).mean()),
            "update/kl": kl,
            "update/step_length": length,
            "update/recovery": float(not step.feasible),
            **{f"constraint/{n}": float(c) for n, c in zip(names, offsets, strict=True)},
            **{f"active/{n}": float(a) for n, a in zip(names, active, strict=True)},
        }

    def explore(self) -> tuple[Sample, Array]:
        """Draw this update's scenarios and exploration noise, and run the policy on them."""
        settings, seed = self.settings, self.training.seed
        count = settings.episodes
        if self.update < len(OPENING) and self.training.start is None:
            count = max(count // OPENING[self.update], min(count, LANES))
        scenarios = self.training.source.draw("train", count, seed, self.update)
        shape = (self.training.plant.feeder.rules.steps, count, len(self.weights[-1]))
        noise = np.random.default_rng([seed, self.update]).standard_normal(shape)
        noise *= settings.noise * self._widths()
        return self.simulator.sample(self.weights, scenarios, noise), noise

    def _widths(self) -> Array:
        """Return the deviation of each entry of the action, over σ."""
        decoder = self.simulator.decoder
        widths = np.ones(decoder.size)
        widths[decoder.preferences] = self.width
        return widths

    def _line_search(
        self, sample: Sample, noise: Array, direction: list[Tensor], trust_region: float
    ) -> tuple[float, float]:
        """Take the longest acceptable step, on the same episodes; return its length and KL."""
        settings = self.settings
        features = sample.layer_inputs()[0]
        mean = network.forward(self.weights, features)[0]
        deviations = self._tensor(settings.noise * self._widths())
        length, tries = self.reach, 0
        while tries <= settings.backtracks:
            weights = [w + length * d for w, d in zip(self.weights, direction, strict=True)]
            kl = float(mean_kl(mean, network.forward(weights, features)[0], deviations))
            if not np.isfinite(kl):
                raise FloatingPointError("the policy's step is not finite")
            if 2 * kl > trust_region:  # δ bounds twice the KL divergence
                length *= 0.98 * (trust_region / (2 * kl)) ** 0.5
                continue
            candidate = self.simulator.sample(weights, sample.scenarios, noise)
            if is_acceptable(sample, candidate, settings.margin):
                self.weights, self.reach = weights, min(GROWTH * self.reach / 2**tries, 1.0)
                return length, kl
            length, tries = length / 2, tries + 1
        for average in self.momentum:
            average.zero_()
        self.reach = max(self.reach / 4, SHORTEST_REACH)
        return 0.0, 0.0

    def _tensor(self, values: NDArray[Any]) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.training.device)

    def policy(self) -> Policy:
        """See `Learner`."""
        matrices = [layer.numpy(force=True).astype(float) for layer in self.weights]
        layers = tuple(Layer(matrix[:, :-1].copy(), matrix[:, -1].copy()) for matrix in matrices)
        return Policy("cpo", self.training.plant.feeder, layers)

    def _groups(self) -> dict[str, list[Tensor]]:
        return {"weights": self.weights, "momentum": self.momentum, **self.fisher._asdict()}

    def state(self) -> dict[str, NDArray[Any]]:
        """See `Learner`."""
        scalars = {"update": self.update, "reach": self.reach, "width": self.width}
        return {name: np.array([value]) for name, value in scalars.items()} | {
            f"{name}.{number}": tensor.numpy(force=True).copy()
            for name, group in self._groups().items()
            for number, tensor in enumerate(group)
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """See `Learner`."""
        self.update, self.reach = int(state["update"][0]), float(state["reach"][0])
        self.width = float(state.get("width", [1.0])[0])  # a checkpoint without it had one σ
        for name, group in self._groups().items():
            count = sum(key.startswith(f"{name}.") for key in state)
            group[:] = [self._tensor(state[f"{name}.{number}"]) for number in range(count)]


def is_acceptable(before: Sample, after: Sample, margin: float) -> bool:
    """Accept a step that lessens a broken margin, or gains reward and breaks no limit further.

    The QCLP aims at `margin` inside each limit, which leaves that much room for curvature.
    """
    if np.maximum(after.rows + margin, 0).sum() < np.maximum(before.rows + margin, 0).sum():
        return True
    return after.reward > before.reward and bool((after.rows <= np.maximum(before.rows, 0)).all())
