"""Load restoration as a Gymnasium environment: the plant, behind the features and the decoder."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium
import numpy as np
from gymnasium.error import Error, InvalidAction, ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from envs.arrays import Array, Indices, Mask, take
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.scenarios.weather.splits import Split
from envs.simulation.limits import advance
from envs.simulation.plant import VIOLATION_KINDS, Plant, observe
from envs.simulation.rollout import black_start, respond_and_observe
from envs.simulation.signals import Command, Observation, extended
from envs.simulation.survival import critical_served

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


class _Draw(NamedTuple):
    """Names one scenario of the source."""

    seed: int
    batch: int
    place: int  # in that batch


class _Running(NamedTuple):
    """Episodes that started together, and so share a batch of the plant."""

    envs: Indices
    scenarios: Scenarios
    observation: Observation


class RestorationVectorEnv(VectorEnv):
    """Episodes side by side on the batched plant.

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

        seed = int(self.np_random.integers(2**63))
        self._draws = [_Draw(seed, 0, place) for place in range(num_envs)]  # each one's next
        self._running: list[_Running] = []
        self._was_reset = False
        self._surviving, self._survived_steps = np.ones(num_envs, bool), np.zeros(num_envs)

    @property
    def running(self) -> bool:
        """Whether any episode has started and not yet ended."""
        return bool(self._running)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Observed, Info]:
        """Start episodes from black, on their next scenarios or on a seed's first ones.

        Args:
            seed: One for the batch, or a list with one for each episode. With its own seed, an
                episode is what a single environment plays with that seed.
            options: Its `reset_mask` chooses the episodes to start. The others go on.
        """
        chosen = self._checked_mask((options or {}).get("reset_mask"))
        draws = self._seeded_draws(seed)
        super().reset(seed=int(seed) if isinstance(seed, int | np.integer) else None)
        for env in np.flatnonzero(chosen):
            self._draws[env] = draws[env]
        self._stop(chosen)
        self._start(chosen)
        self._was_reset = True
        return self._observe(), {}

    def step(self, actions: ArrayLike) -> tuple[Observed, Array, Mask, Mask, Info]:
        """Decode and apply the actions. An episode that has ended ignores its own, and restarts."""
        if not self._was_reset:
            raise ResetNeeded("Call reset() before the first step().")
        feeder, count, live = self.plant.feeder, self.num_envs, self._live()
        values = self._checked(actions, live) if self.running else np.empty(0)
        score, broken = np.zeros(count), np.zeros((count, len(VIOLATION_KINDS)), bool)
        short, going_on, cut_off = np.zeros(count, bool), [], []
        for envs, scenarios, seen in self._running:
            command = self.decoder(seen, values[envs])
            response, following = respond_and_observe(self.plant, scenarios, seen, command)
            score[envs], broken[envs] = response.outcome.score, response.outcome.violations
            level = feeder.loads.levels[seen.step] if seen.demand is None else seen.demand
            served = critical_served(feeder, response.applied.pickup, level)
            self._surviving[envs] &= served
            short[envs] = ~served & (seen.step < feeder.target_steps)
            if following is not None:
                going_on.append(_Running(envs, scenarios, following))
            elif feeder.open_ended:
                cut_off.append(_Running(envs, scenarios, _beyond(feeder, seen, response.applied)))
        self._running = going_on
        ended = live & ~self._live()
        self._survived_steps += self._surviving & live
        hours = self._survived_steps * feeder.rules.step_hours * live
        self._start(~live)

        penalty = self.violation_penalty * (broken.sum(axis=1) + short)
        violations = _masked(dict(zip(VIOLATION_KINDS, broken.T, strict=True)), live)
        info = {"score": score, "violations": violations, "survived_hours": hours}
        truncated = ended & feeder.open_ended
        reward, info = score / self.reward_unit_kwh - penalty, _masked(info, live)
        return (
            self._observe(cut_off),
            reward,
            ended & ~truncated,
            truncated,
            info if live.any() else {},
        )

    def _live(self) -> Mask:
        live = np.zeros(self.num_envs, bool)
        for each in self._running:
            live[each.envs] = True
        return live

    def _stop(self, chosen: Mask) -> None:
        """Take these episodes out of their batches."""
        going_on = []
        for envs, scenarios, seen in self._running:
            if len(kept := np.flatnonzero(~chosen[envs])):
                scenarios, state = take(scenarios, kept), take(seen.state, kept)
                seen = observe(self.plant.feeder, scenarios, seen.step, state)
                going_on.append(_Running(envs[kept], scenarios, seen))
        self._running = going_on

    def _start(self, chosen: Mask) -> None:
        """Give these episodes the black start, and their next scenarios as `scenarios`."""
        groups: dict[tuple[int, int], list[int]] = {}
        for env in np.flatnonzero(chosen).tolist():
            groups.setdefault(self._draws[env][:2], []).append(env)
        parts = []
        for (seed, batch), envs in groups.items():
            places = [self._draws[env].place for env in envs]
            parts.append(take(self.source.draw(self.split, max(places) + 1, seed, batch), places))
            for env, place in zip(envs, places, strict=True):
                self._draws[env] = _Draw(seed, batch + 1, place)
        if not parts:
            return
        self._surviving[chosen], self._survived_steps[chosen] = True, 0
        fields = zip(*parts, strict=True)
        drawn = Scenarios._make(
            None if each[0] is None else np.concatenate(each) for each in fields
        )
        self.scenarios = take(drawn, np.argsort(np.concatenate(list(groups.values()))))
        first = black_start(self.plant.feeder, self.scenarios)
        self._running.append(_Running(np.flatnonzero(chosen), self.scenarios, first))

    def _observe(self, cut_off: Sequence[_Running] = ()) -> Observed:
        """Return the features of the running and the `cut_off` episodes. The others get zeros."""
        observed = np.zeros((self.num_envs, self.features.size), np.float32)
        for each in (*self._running, *cut_off):
            observed[each.envs] = self.features(each.observation)
        return observed

    def _seeded_draws(self, seed: Any) -> list[_Draw]:
        """Return each episode's next draw, were it reset with this `seed`."""
        if seed is None:
            return self._draws
        is_shared = np.ndim(seed) == 0
        seeds = [seed] * self.num_envs if is_shared else list(seed)
        if len(seeds) != self.num_envs or not all(
            each is None or (isinstance(each, int | np.integer) and each >= 0) for each in seeds
        ):
            raise Error(
                f"Give a whole number from 0 up, or a list of {self.num_envs}, not seed={seed}."
            )
        return [
            self._draws[env] if each is None else _Draw(int(each), 0, env * is_shared)
            for env, each in enumerate(seeds)
        ]

    def _checked_mask(self, given: ArrayLike | None) -> Mask:
        mask = np.ones(self.num_envs, bool) if given is None else np.asarray(given)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask: give {self.num_envs} truth values, not {given!r}.")
        if not self._was_reset and not mask.all():
            raise ResetNeeded("Call reset() for all episodes before one with a reset_mask.")
        return mask

    def _checked(self, actions: ArrayLike, live: Mask) -> Array:
        """The decoder's compiled kernels check neither sizes nor values."""
        values, size = np.array(actions, float, order="C"), self.decoder.size
        if values.shape != (self.num_envs, size):
            raise InvalidAction(
                f"Give {self.num_envs} action(s) of {size} entries, not shape {values.shape}."
            )
        if not np.isfinite(values).all(where=live[:, None]):
            raise InvalidAction("An action holds NaN or infinity. Has the agent diverged?")
        return values


def _beyond(feeder: Feeder, seen: Observation, applied: Command) -> Observation:
    """Return the observation after an open end's last step, in which the forecasts come true."""
    assert seen.demand_forecast is not None
    forecast_kw, levels = (
        np.ascontiguousarray(extended(feeder, each, each.shape[1] + 1)[:, 1:])
        for each in (seen.forecast_kw, seen.demand_forecast)
    )
    return seen._replace(
        step=seen.step + 1, state=advance(feeder, seen.state, applied),
        available_kw=forecast_kw[:, 0].copy(), forecast_kw=forecast_kw,
        demand=levels[:, 0].copy(), demand_forecast=levels,
    )  # fmt: skip


def _masked(info: Info, present: Mask) -> Info:
    """Add the `_key` masks by which Gymnasium tells which episodes have each entry."""
    return info | {f"_{key}": present.copy() for key in info}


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
        observed, reward, terminated, truncated, info = self.batch.step(np.asarray(action)[None])
        violations = {kind: bool(info["violations"][kind][0]) for kind in VIOLATION_KINDS}
        info = {key: float(info[key][0]) for key in ("score", "survived_hours")}
        info["violations"] = violations
        return observed[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), info
