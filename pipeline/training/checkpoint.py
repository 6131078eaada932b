"""A trial's checkpoint: its history, its best policy and its learner's state, in one file."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from envs.errors import InputError
from pipeline.storage import packing
from pipeline.storage.store import Store
from pipeline.training.validation import ValidationResult

FORMAT_VERSION = 2  # version 1 has no checksum, and its results no depth
OLDEST_USABLE = {"cpo": 2, "ppo": 2}  # their version 1 holds the networks of the first decoder


class Row(NamedTuple):
    """The metrics of one iteration."""

    step: int
    milliseconds: int  # since the epoch
    metrics: dict[str, float]


class DamagedCheckpointError(OSError):
    """The file is not what was written."""


@dataclass(frozen=True)
class Checkpoint:
    """All that a trial needs to go on."""

    history: list[Row]
    best: ValidationResult
    policy: packing.Tensors  # the one that `best` is of
    learner: packing.Tensors
    format_version: int = FORMAT_VERSION

    def suits(self, algorithm: str) -> bool:
        """Whether today's learner of that name can go on from it."""
        return self.format_version >= OLDEST_USABLE.get(algorithm, 1)


def write_checkpoint(store: Store, key: str, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint under `key`."""
    state = {
        "format_version": FORMAT_VERSION,
        "history": checkpoint.history,
        "best": asdict(checkpoint.best),
    }
    tensors = {
        "trial": packing.json_tensor(state),
        **packing.with_prefix("policy", checkpoint.policy),
        **packing.with_prefix("learner", checkpoint.learner),
    }
    store.write(key, packing.pack({**tensors, "sha256": _checksum(tensors)}))


def read_checkpoint(store: Store, key: str) -> Checkpoint | None:
    """Return the checkpoint under `key`, if there is one; raise if it is damaged or too new."""
    from safetensors import SafetensorError

    content, damaged = store.read(key), DamagedCheckpointError(f"{key} is damaged")
    if content is None:
        return None
    try:
        tensors = packing.unpack(content)
        checksum, state = tensors.pop("sha256", None), json.loads(tensors["trial"].tobytes())
        version = int(state["format_version"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    if version > FORMAT_VERSION:
        raise InputError(f"{store.location}/{key} is from a newer Relight. Upgrade to resume it.")
    if version > 1 and (checksum is None or not np.array_equal(checksum, _checksum(tensors))):
        raise damaged
    return Checkpoint(
        [Row(*row) for row in state["history"]],
        stored_result(state["best"]),
        packing.part("policy", tensors),
        packing.part("learner", tensors),
        version,
    )


def stored_result(values: dict[str, Any]) -> ValidationResult:
    """Undo `asdict`, for any version."""
    return ValidationResult(**{"depth": None if values["violations"] else 0.0, **values})


def _checksum(tensors: packing.Tensors) -> NDArray[np.uint8]:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(np.asarray(tensors[name]).tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
