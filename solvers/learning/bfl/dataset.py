"""The teacher's state-action pairs, in shards that can be made apart and kept."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from envs.arrays import take
from envs.errors import InputError
from envs.grid.feeder_record import fingerprint
from envs.scenarios.distinct import distinct_episodes
from envs.scenarios.settings import OUTAGE_KEYS, ScenarioSettings
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.settings import Settings
from envs.simulation.plant import Plant, observe
from envs.simulation.rollout import rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.learning.bfl.encoding import encode_action, encode_observation
from solvers.learning.bfl.settings import BflSettings

FORMAT_VERSION = 2  # raise it when the layout, the encoding or a teacher's decisions change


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
    feeder = plant.feeder
    scenarios, rows = distinct_episodes(shard_scenarios(source, settings, index))
    teacher = baseline_controller(
        settings.teacher, plant, mpc_settings, fit_hedge(source), teaching=True
    )
    played = rollout(plant, teacher, scenarios)
    inputs = [
        encode_observation(feeder, observe(feeder, scenarios, step, take(played.states, step)))
        for step in range(feeder.rules.steps)
    ]
    targets = encode_action(feeder, played.requested, played.notes["charge_kw"])
    tensors: dict[str, NDArray[Any]] = {
        "inputs": np.stack(inputs, axis=1).astype(np.float32)[rows],
        "targets": np.ascontiguousarray(targets.swapaxes(0, 1)[rows], np.float32),
        "format_version": np.array([FORMAT_VERSION], np.int64),
    }
    return safetensors.numpy.save({**tensors, "sha256": _checksum(tensors)})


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
