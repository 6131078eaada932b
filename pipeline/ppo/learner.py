"""The training loop of `algo=ppo`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from ray.rllib.core import DEFAULT_MODULE_ID, Columns
from ray.rllib.policy.sample_batch import SampleBatch
from ray.rllib.utils.postprocessing.value_predictions import compute_value_targets
from torch import Tensor

from envs.arrays import Array, Indices, merge_leading_axes, stack
from envs.simulation.plant import VIOLATION_KINDS
from pipeline.ppo.rllib import action_logits, affine_layers, build_learner, networks
from pipeline.ppo.settings import PpoSettings
from solvers.learning.gym_env import Observed, RestorationVectorEnv
from solvers.learning.imitation import starting_weights
from solvers.learning.learner import Training
from solvers.learning.network import initial_weights
from solvers.policies.decoder import environment_decoder
from solvers.policies.policy import Layer, Policy


class Experience(NamedTuple):
    """One step of a batch of episodes or, stacked, all of them: (steps, episodes, ...)."""

    observations: Observed
    logits: Array  # the Gaussian's mean and log σ, side by side
    actions: Array
    rewards: Array
    score: Array
    violations: Indices


class PpoLearner:
    """A `Learner`. All randomness derives from the seed and the iteration's number."""

    def __init__(self, settings: PpoSettings, training: Training) -> None:
        self.settings, self.training = settings, training
        self.decoder = environment_decoder(training.plant)
        self.env = RestorationVectorEnv(
            self.decoder, training.source, settings.episodes, "train", settings.violation_penalty
        )
        actor = starting_weights(self.decoder, training, settings.hidden, plans=0)
        hidden = tuple(len(layer) for layer in actor[:-1])
        self.rllib = build_learner(self.env, hidden, training.device)
        self.module = self.rllib.module[DEFAULT_MODULE_ID]
        self.networks = networks(self.module)
        self.optimisers = {n: self.rllib.get_optimizer(optimizer_name=n) for n in self.networks}
        self.update = 0

        sizes, trips = (self.decoder.features.size, *hidden, 1), len(training.plant.feeder.units)
        self._load("actor", actor)
        self._load("critic", initial_weights(sizes, trips, training.seed))
        torch.nn.init.constant_(self.module.pi.log_std, np.log(settings.noise))

    def iterate(self) -> dict[str, float]:
        """Sample episodes, estimate their advantages, and let RLlib descend PPO's loss."""
        settings = self.settings
        rng = np.random.default_rng([self.training.seed, self.update])
        experience = self.explore(rng)
        batch = self._batch(experience, rng)

        rates = {"actor": settings.learning_rate, "critic": settings.critic_learning_rate}
        for name, optimiser in self.optimisers.items():
            optimiser.param_groups[0]["lr"] = rates[name] * (1 - self.update / settings.iterations)
        size = max(len(batch) // settings.minibatches, 2)
        results = self.rllib.update(batch=batch, num_epochs=settings.epochs, minibatch_size=size)
        self.update += 1

        after = self._gaussian(action_logits(self.module, batch[Columns.OBS]))
        kl = float(self._gaussian(batch[Columns.ACTION_DIST_INPUTS]).kl(after).mean())
        if not np.isfinite(kl):
            raise FloatingPointError("the policy's step is not finite")
        return {
            "train/score": float(experience.score.sum(axis=0).mean()),
            "train/violations": float(experience.violations.sum(axis=0).mean()),
            "update/kl": kl,
            "update/noise": float(self.module.pi.log_std.detach().exp().mean()),
            "update/explained_variance": float(
                results[DEFAULT_MODULE_ID]["vf_explained_var"].peek()
            ),
        }

    def explore(self, rng: np.random.Generator) -> Experience:
        """Run a batch of training episodes under the Gaussian policy, neither scaled nor clipped.

        RLlib's `EnvRunner` keeps an object per episode, which costs more than the plant does.
        """
        observations, steps = self.env.reset(seed=int(rng.integers(2**63)))[0], []
        while self.env.running:
            logits = action_logits(self.module, self._tensor(observations)).numpy(force=True)
            mean, log_std = np.hsplit(logits, 2)
            actions = mean + np.exp(log_std) * rng.standard_normal(mean.shape, np.float32)
            following, rewards, _, truncated, info = self.env.step(actions)
            if truncated.any():  # the outage goes on, and the critic stands in for the rest
                rewards = rewards + self.settings.gamma * self._values(self._tensor(following))
            violations = np.sum([info["violations"][kind] for kind in VIOLATION_KINDS], axis=0)
            steps.append(
                Experience(observations, logits, actions, rewards, info["score"], violations)
            )
            observations = following
        return stack(steps)

    def _batch(self, experience: Experience, rng: np.random.Generator) -> SampleBatch:
        """Return the columns that RLlib's loss reads, shuffled."""
        steps, episodes = experience.rewards.shape
        flat = merge_leading_axes(experience)
        observations, logits = self._tensor(flat.observations), self._tensor(flat.logits)
        actions = self._tensor(flat.actions)
        values = self._values(observations).reshape(steps, episodes)
        advantages, targets = estimate_advantages(experience.rewards, values, self.settings)
        columns = {
            Columns.OBS: observations,
            Columns.ACTIONS: actions,
            Columns.ACTION_DIST_INPUTS: logits,
            Columns.ACTION_LOGP: self._gaussian(logits).logp(actions),
            Columns.ADVANTAGES: self._tensor(advantages.ravel()),
            Columns.VALUE_TARGETS: self._tensor(targets.ravel()),
        }
        order = rng.permutation(steps * episodes)  # RLlib would use numpy's global stream
        return SampleBatch({name: column[order] for name, column in columns.items()})

    def _values(self, observations: Tensor) -> Array:
        with torch.no_grad():
            values = self.module.compute_values({Columns.OBS: observations})
        return np.asarray(values.numpy(force=True))

    def _gaussian(self, logits: Tensor) -> Any:
        return self.module.get_exploration_action_dist_cls().from_logits(logits)

    def _tensor(self, values: NDArray[Any]) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.training.device)

    def _load(self, network: str, matrices: Sequence[Array]) -> None:
        for target, matrix in zip(affine_layers(self.networks[network]), matrices, strict=True):
            weight, bias = torch.tensor(matrix[:, :-1]), torch.tensor(matrix[:, -1])
            target.load_state_dict({"weight": weight, "bias": bias})

    def policy(self) -> Policy:
        """See `Learner`. Until the first update, a warm start is the policy, as it was given."""
        feeder, start = self.training.plant.feeder, self.training.start
        if start is not None and self.update == 0:
            return replace(start, feeder=feeder, origin={})
        layers = tuple(
            Layer(*(part.numpy(force=True).astype(float) for part in (layer.weight, layer.bias)))
            for layer in affine_layers(self.networks["actor"])
        )
        return Policy("ppo", feeder, layers, self.decoder.options)

    def state(self) -> dict[str, NDArray[Any]]:
        """See `Learner`. The iteration's number stands for the random streams."""
        tensors = {f"module/{key}": value for key, value in self.module.state_dict().items()}
        for name, optimiser in self.optimisers.items():
            for number, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"{name}/{number}/{key}": value for key, value in moments.items()}
        arrays = {key: tensor.numpy(force=True).copy() for key, tensor in tensors.items()}
        return {"update": np.array([self.update])} | arrays

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """See `Learner`."""
        self.update = int(state["update"][0])
        weights = {key: torch.tensor(state[f"module/{key}"]) for key in self.module.state_dict()}
        self.module.load_state_dict(weights)
        for name, optimiser in self.optimisers.items():
            moments: dict[int, dict[str, Tensor]] = {}
            for path in (path for path in state if path.startswith(f"{name}/")):
                _, number, key = path.split("/")
                moments.setdefault(int(number), {})[key] = torch.tensor(state[path])
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})


def estimate_advantages(
    rewards: Array, values: Array, settings: PpoSettings
) -> tuple[Array, Array]:
    """Return standardised GAE(λ) advantages and the critic's targets, all (steps, episodes).

    Every episode has every step, so a constant per step changes no policy's rank. With each
    step's mean reward taken off, the critic has only the differences between episodes to learn.
    """
    centred = rewards - rewards.mean(axis=1, keepdims=True)
    last = np.zeros(rewards.shape)
    last[-1] = 1
    flat = (field.T.ravel() for field in (values, centred, last, np.zeros_like(last)))
    targets = compute_value_targets(*flat, settings.gamma, settings.gae_lambda)
    targets = targets.reshape(-1, len(rewards)).T
    advantages = targets - values
    advantages -= advantages.mean(axis=1, keepdims=True)
    return advantages / max(advantages.std(), 1e-8), targets
