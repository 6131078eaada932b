"""The teacher's state-action pairs, in shards that can be made apart and kept."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from envs.arrays import Array, take
from envs.errors import InputError
from envs.grid.feeder_record import fingerprint
from envs.scenarios.distinct import distinct_episodes
from envs.scenarios.settings import OUTAGE_KEYS, ScenarioSettings
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.settings import Settings
from envs.simulation.plant import Plant
from envs.simulation.rollout import black_start, respond_and_observe
from envs.simulation.signals import Controller, Observation
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.learning.bfl.encoding import encode_action, encode_observation
from solvers.learning.bfl.settings import BflSettings, taught_steps

FORMAT_VERSION = 2  # raise it when the layout, the encoding or a teacher's decisions change
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many shards there are


def shard_count(settings: BflSettings) -> int:
    """Return the number of shards that hold `settings.episodes`."""
    return -(-settings.episodes // settings.episodes_per_shard)


def dataset_key(
    source: ScenarioSource, settings: BflSettings, mpc_settings: BaselineSettings
) -> str:
    """Digest all that decides a shard but its index, so that more episodes reuse the old ones."""
    origin = {
        "format_version": FORMAT_VERSION,
        "feeder": fingerprint(source.feeder),
        "weather": source.weather,
        "outages": source.outages,
        "data": settings.model_dump(include={"teacher", "episodes_per_shard", "data_seed"}),
        "mpc": mpc_settings,
    }
    if source.demand is not None:
        origin["demand"] = source.demand
    text = json.dumps(origin, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_json(value: Any) -> Any:
    # Stored keys were made without the later fields, so those count only where they act.
    if isinstance(value, ScenarioSettings):
        idle = {"timezone", "forecast", "demand", "demand_error", "profile_hour", "split_weeks"}
        idle |= set(OUTAGE_KEYS)  # the feeder's fingerprint has them
        idle |= {"shape"} if value.shape == "wind" else set()
        return value.model_dump(exclude=idle)
    if isinstance(value, Settings):
        return value.model_dump()
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value) if field.compare}
        return {name: part for name, part in parts.items() if part is not None}
    return value.tolist()


def shard_scenarios(source: ScenarioSource, settings: BflSettings, index: int) -> Scenarios:
    """Return the training scenarios that a shard records."""
    return source.draw("train", settings.episodes_per_shard, settings.data_seed, batch=index)


def make_shard(
    plant: Plant,
    source: ScenarioSource,
    settings: BflSettings,
    mpc_settings: BaselineSettings,
    index: int,
) -> bytes:
    """Let the teacher play one batch of training scenarios on the plant, and record it."""
    feeder, hedge = plant.feeder, fit_hedge(source)
    scenarios = shard_scenarios(source, settings, index)
    teacher = baseline_controller(settings.teacher, plant, mpc_settings, hedge, teaching=True)
    if taught_steps(feeder) == feeder.rules.steps:
        scenarios, rows = distinct_episodes(scenarios)
        inputs, targets = _stacked(_pairs(plant, teacher, scenarios))
        inputs, targets = inputs[rows], targets[rows]
    else:
        parts = islice(_parts(plant, teacher, scenarios, index), scenarios.size)
        inputs, targets = map(np.concatenate, zip(*parts, strict=True))
    tensors: dict[str, NDArray[Any]] = {
        "inputs": np.ascontiguousarray(inputs, np.float32),
        "targets": np.ascontiguousarray(targets, np.float32),
        "format_version": np.array([FORMAT_VERSION], np.int64),
    }
    return safetensors.numpy.save({**tensors, "sha256": _checksum(tensors)})


def _parts(
    plant: Plant, teacher: Controller, scenarios: Scenarios, index: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the pairs of long episodes, part by part. Each outage ends as the odds have it."""
    feeder, length = plant.feeder, taught_steps(plant.feeder)
    lasting = feeder.weights(feeder.rules.steps - length + 1)[::length]  # to each part's start
    for row in range(scenarios.size):
        one, luck = (
            take(scenarios, slice(row, row + 1)),
            (index * scenarios.size + row) * GOLDEN % 1,
        )
        pairs = _pairs(plant, teacher, one)
        for _ in range((lasting >= luck).sum()):
            yield _stacked(islice(pairs, length))


def _pairs(
    plant: Plant, teacher: Controller, scenarios: Scenarios
) -> Iterator[tuple[Array, Array]]:
    """Yield the inputs and the targets of each step that the teacher plays."""
    feeder = plant.feeder
    seen: Observation | None = black_start(feeder, scenarios)
    while seen is not None:
        command, notes = teacher(seen)
        yield encode_observation(feeder, seen), encode_action(feeder, command, notes["charge_kw"])
        seen = respond_and_observe(plant, scenarios, seen, command)[1]


def _stacked(pairs: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    inputs, targets = zip(*pairs, strict=True)
    return np.stack(inputs, axis=1), np.stack(targets, axis=1)


def read_shard(content: bytes) -> dict[str, NDArray[Any]]:
    """Return `inputs` and `targets`, each of shape (episodes, steps, figures)."""
    damaged = InputError("A shard of the BFL dataset is damaged. Delete it to have it made again.")
    try:
        tensors = safetensors.numpy.load(content)
        version, checksum = int(tensors["format_version"].item()), tensors.pop("sha256", None)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"A shard of the BFL dataset has format version {version}, and this Relight reads up "
            f"to {FORMAT_VERSION}. Upgrade relight-microgrid."
        )
    if checksum is None or not np.array_equal(checksum, _checksum(tensors)):
        raise damaged
    return {name: tensors[name] for name in ("inputs", "targets")}


def _checksum(tensors: Mapping[str, NDArray[Any]]) -> NDArray[np.uint8]:
    digest = hashlib.sha256()
    for name, values in sorted(tensors.items()):
        digest.update(f"{name} {values.dtype} {values.shape}".encode() + values.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
