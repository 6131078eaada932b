"""Load restoration as a Gymnasium environment: the plant, behind the features and the decoder."""

from typing import Any, Protocol

import gymnasium
import numpy as np
from gymnasium.error import InvalidAction, ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from envs.arrays import Array, Mask
from envs.scenarios.source import ScenarioSource
from envs.scenarios.splits import Split
from envs.simulation.limits import advance
from envs.simulation.plant import VIOLATION_KINDS, Plant, observe
from envs.simulation.signals import Command, Observation, initial_state

Observed = NDArray[np.float32]
Info = dict[str, Any]

VIOLATION_PENALTY = 0.1
UNBOUNDED = float(np.finfo(np.float32).max)  # Gymnasium's checker objects to infinite limits


class AnyDecoder(Protocol):
    """Today's decoder, or version 1's."""

    plant: Plant
    size: int  # of an action
    features: Any  # maps an observation to the network's inputs, and has their `size`

    def __call__(self, observation: Observation, action: Array, /) -> Command:
        """Decode actions of shape (scenarios, size)."""


class RestorationVectorEnv(VectorEnv):
    """Episodes side by side on the batched plant. They all start and end together.

    An action goes to the decoder as it is, also from outside its Box, because a stored
    policy runs unclipped too.
    """

    def __init__(
        self,
        decoder: AnyDecoder,
        source: ScenarioSource,
        num_envs: int,
        split: Split = "train",
        violation_penalty: float = VIOLATION_PENALTY,
    ) -> None:
        plant = decoder.plant
        self.plant, self.source, self.num_envs = plant, source, num_envs
        self.split, self.violation_penalty = split, violation_penalty
        self.features, self.decoder = decoder.features, decoder
        loads, rules = plant.feeder.loads, plant.feeder.rules
        # A reward of 1 is the worth of all demand in an average step.
        self.reward_unit_kwh = float((loads.demand_kw @ loads.priority).mean() * rules.step_hours)

        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = Box(-UNBOUNDED, UNBOUNDED, (self.features.size,))
        self.single_action_space = Box(-1.0, 1.0, (self.decoder.size,))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._seed, self._batches = int(self.np_random.integers(2**63)), 0
        self._seen: Observation | None = None  # None outside an episode

    @property
    def running(self) -> bool:
        """Whether episodes have started and not yet ended."""
        return self._seen is not None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observed, Info]:
        """Start from black on the first batch of `seed`'s scenarios, or else on the next batch."""
        super().reset(seed=seed)
        if seed is not None:
            self._seed, self._batches = seed, 0
        self.scenarios = self.source.draw(self.split, self.num_envs, self._seed, self._batches)
        self._batches += 1
        feeder = self.plant.feeder
        self._seen = observe(feeder, self.scenarios, 0, initial_state(feeder, self.num_envs))
        return self._observed(), {}

    def step(self, actions: ArrayLike) -> tuple[Observed, Array, Mask, Mask, Info]:
        """Decode and apply the actions. After the last step, ignore them and start anew."""
        feeder, seen, never = self.plant.feeder, self._seen, np.zeros(self.num_envs, bool)
        if not self._batches:
            raise ResetNeeded("Call reset() before the first step().")
        if seen is None:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}

        command = self.decoder(seen, self._checked(actions))
        applied, _, outcome = self.plant.respond(seen, command)
        self._seen = None
        if seen.step + 1 < feeder.rules.steps:
            state = advance(feeder, seen.state, applied)
            self._seen = observe(feeder, self.scenarios, seen.step + 1, state)

        penalty = self.violation_penalty * outcome.violations.sum(axis=1)
        reward = outcome.score / self.reward_unit_kwh - penalty
        violations = dict(zip(VIOLATION_KINDS, outcome.violations.T, strict=True))
        info = self._masked({"score": outcome.score, "violations": self._masked(violations)})
        return self._observed(), reward, np.full(self.num_envs, not self.running), never, info

    def _observed(self) -> Observed:
        if self._seen is None:  # there is no weather past the horizon
            return np.zeros((self.num_envs, self.features.size), np.float32)
        return self.features(self._seen).astype(np.float32)

    def _checked(self, actions: ArrayLike) -> Array:
        """The decoder's compiled kernels check neither sizes nor values."""
        values, size = np.array(actions, float, order="C"), self.decoder.size
        if values.shape != (self.num_envs, size):
            raise InvalidAction(
                f"Give {self.num_envs} action(s) of {size} entries, not shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InvalidAction("An action holds NaN or infinity. Has the agent diverged?")
        return values

    def _masked(self, info: Info) -> Info:
        """Add the `_key` masks by which Gymnasium tells which episodes have each entry."""
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}


class RestorationEnv(gymnasium.Env[Observed, ArrayLike]):
    """One episode at a time: a view of a `RestorationVectorEnv` of one."""

    def __init__(self, batch: RestorationVectorEnv) -> None:
        self.batch = batch
        self.observation_space = batch.single_observation_space
        self.action_space = batch.single_action_space

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observed, Info]:
        """See `RestorationVectorEnv.reset`."""
        super().reset(seed=seed)
        return self.batch.reset(seed=seed)[0][0], {}

    def step(self, action: ArrayLike) -> tuple[Observed, float, bool, bool, Info]:
        """Decode and apply the action."""
        if not self.batch.running:
            raise ResetNeeded("No episode is running. Call reset() first.")
        observed, reward, terminated, _, info = self.batch.step(np.asarray(action)[None])
        violations = {kind: bool(info["violations"][kind][0]) for kind in VIOLATION_KINDS}
        info = {"score": float(info["score"][0]), "violations": violations}
        return observed[0], float(reward[0]), bool(terminated[0]), False, info
