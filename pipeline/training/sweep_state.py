"""A sweep's own record in the store: the one source from which it resumes and MLflow is filled."""

import json
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal
from urllib.parse import quote

from filelock import Timeout

from envs.errors import InputError
from pipeline.config.schema import flatten, without_passwords
from pipeline.config.search import Overrides, describe
from pipeline.config.sweep_config import SweepConfig
from pipeline.storage import packing
from pipeline.storage.store import Store
from pipeline.training.trial import Row
from pipeline.training.validation import ValidationResult
from solvers.policies.policy import Policy

FORMAT_VERSION = 1
MAY_CHANGE_ON_RESUME = ("cluster", "tracking", "name", "resume")

# `stopped` is by ASHA. `interrupted` and `running` trials go on when the sweep is resumed.
TrialState = Literal["running", "interrupted", "finished", "stopped", "failed"]


@dataclass
class TrialRecord:
    """All that is known of a trial, but for its policy."""

    number: int
    overrides: Overrides
    finalist: bool = False
    state: TrialState = "running"
    history: list[Row] = field(default_factory=list)
    best: ValidationResult | None = None
    error: str = ""
    where: dict[str, str] = field(default_factory=dict)  # the learner's and workers' processes

    @property
    def ended(self) -> bool:
        """Whether it will never train again."""
        return self.state in ("finished", "stopped", "failed")

    @property
    def name(self) -> str:
        """A name such as `07 gamma=0.9 trust_region=50 seed=1`."""
        return f"{self.number:02} {'finalist ' * self.finalist}{describe(self.overrides)}".strip()


class SweepState:
    """The files under `sweeps/<name>/`. Only the driver that has opened it writes them."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name = store, name
        self.folder = f"sweeps/{quote(name, safe='')}"
        self._lock = store.lock(f"{self.folder}/sweep")

    @classmethod
    def locate(cls, store: Store, config: SweepConfig) -> "SweepState":
        """Return the named sweep; else the feeder's latest, to resume; else a new one."""
        if config.name is not None:
            return cls(store, config.name)
        if not config.resume:
            stamp = f"{time.strftime('%Y%m%d-%H%M')}-{uuid.uuid4().hex[:4]}"
            return cls(store, f"{config.feeder.name[:30]}-{config.algo.name}-{stamp}")
        found = [_read(store, f"sweeps/{name}/sweep.json") for name in store.names("sweeps")]
        ours = [s for s in found if s and s["config"]["feeder"]["name"] == config.feeder.name]
        if not ours:
            raise InputError(
                f"resume=true: {store.location} holds no sweep for feeder {config.feeder.name}. "
                "Run this in the sweep's folder, or leave out resume=true."
            )
        return cls(store, max(ours, key=lambda sweep: sweep["started"])["name"])

    def open(self, config: SweepConfig, inputs: Mapping[str, Any]) -> str:
        """Begin the sweep, or check that it has its old config and `inputs`; return its id."""
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"name={self.name}: that sweep is running now. Stop it, or choose another name."
            ) from None
        values = config.model_dump(mode="json")
        sweep = _read(self.store, f"{self.folder}/sweep.json")
        if sweep is None and config.resume:
            raise InputError(
                f"name={self.name}: {self.store.location} holds no such sweep to resume. "
                "Check the name, or leave out resume=true."
            )
        if sweep is None:
            sweep = {"id": uuid.uuid4().hex, "name": self.name, "started": time.time()}
            values["tracking"]["uri"] = without_passwords(config.tracking.uri)
            values["cluster"]["storage"] = without_passwords(config.cluster.storage)
            self._write(f"{self.folder}/sweep.json", sweep | {"config": values, "inputs": inputs})
        elif not config.resume:
            raise InputError(
                f"name={self.name}: that sweep exists. Add resume=true, or choose another name."
            )
        else:
            # Parsed again, so that keys added by a later release take their defaults.
            stored = SweepConfig.parse(sweep["config"]).model_dump(mode="json")
            self._refuse_changes(stored, values)
            self._refuse_changes(sweep["inputs"], inputs)
        return str(sweep["id"])

    def withdraw(self) -> None:
        """Free the name of a sweep that has just been begun, and cannot start."""
        self.store.delete(f"{self.folder}/sweep.json")

    def _refuse_changes(self, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
        old, new = dict(flatten(before)), dict(flatten(now))
        changes = [
            f"{key} was {json.dumps(old.get(key))} and is now {json.dumps(new.get(key))}"
            for key in {**old, **new}
            if old.get(key) != new.get(key) and key.partition(".")[0] not in MAY_CHANGE_ON_RESUME
        ]
        if changes:
            raise InputError(
                f"Sweep {self.name} cannot resume with a changed config: {'; '.join(changes[:5])}. "
                "Give the original arguments, or start a sweep under another name."
            )

    def _write(self, key: str, values: Mapping[str, Any]) -> None:
        self.store.write(key, json.dumps({"format_version": FORMAT_VERSION, **values}).encode())

    def _key(self, kind: str, number: int) -> str:
        return f"{self.folder}/{kind}/{number:05}.{'json' if kind == 'trials' else 'safetensors'}"

    def checkpoint(self, number: int) -> str:
        """Return the key under which a trial keeps its one checkpoint."""
        return self._key("checkpoints", number)

    def trials(self) -> Iterator[TrialRecord]:
        """Yield every trial that has begun, in order."""
        for name in self.store.names(f"{self.folder}/trials"):
            values = _read(self.store, f"{self.folder}/trials/{name}") or {}
            del values["format_version"]
            values["history"] = [Row(*row) for row in values["history"]]
            values["best"] = values["best"] and ValidationResult(**values["best"])
            yield TrialRecord(**values)

    def save(self, record: TrialRecord) -> None:
        """Write a trial's record. If it has ended, keep its best policy and drop its checkpoint."""
        checkpoint = self.checkpoint(record.number)
        content = self.store.read(checkpoint) if record.state in ("finished", "stopped") else None
        if content is not None:
            policy = packing.part("policy", packing.unpack(content))
            self.store.write(self._key("policies", record.number), packing.pack(policy))
        values = vars(record) | {"best": record.best and asdict(record.best)}
        self._write(self._key("trials", record.number), values)
        if record.ended:
            self.store.delete(checkpoint)

    def policy(self, number: int) -> Policy:
        """Return the best policy of a trial that finished or was stopped."""
        key = self._key("policies", number)
        content = self.store.read_tensors(key)
        if content is None:
            raise InputError(f"{self.store.location}/{key} is missing or damaged. Sweep again.")
        return packing.policy_from_tensors(packing.unpack(content), key)


def _read(store: Store, key: str) -> dict[str, Any] | None:
    content = store.read(key)
    if content is None:
        return None
    try:
        values = dict(json.loads(content))
        newer = values["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{store.location}/{key} is damaged. Restore it, or start a sweep under another name."
        ) from None
    if newer:
        raise InputError(f"{store.location}/{key} is from a newer Relight. Upgrade to resume it.")
    return values
