"""The control loop's file: versioned JSON with a checksum, whose size does not grow with time."""

import hashlib
import json
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.grid.feeder_record import fingerprint
from envs.settings import Settings
from solvers.policies.policy import Policy

FORMAT_VERSION = 1
ByName = dict[str, float]


class LastDecision(Settings):
    """All that the loop carries from one decision to the next."""

    started: float  # the black start, in seconds since 1970
    start_hour: int
    time: float  # of this decision, likewise
    readings: dict[str, Any]  # as arguments of `Runtime.decide`, with estimates in their gaps
    applied: dict[str, ByName]  # what the model expects the site to do, by field of `Command`
    spread_kw: ByName  # by unit: how far its output may lie from that
    may_shed: bool  # whether protection may have left the loads less than that
    demand_error: ByName  # by load: its demand over its forecast
    clearness: ByName  # by renewable unit: the part of its typical output that it has lately given


class SavedState(Settings):
    """The content of the file."""

    feeder: str
    policy: str  # its `policy_digest`
    locked_out: tuple[str, ...] = ()
    last: LastDecision | None = None  # None before the black start

    def to_bytes(self) -> bytes:
        """Return the file."""
        values = {"format_version": FORMAT_VERSION, **self.model_dump(mode="json")}
        return json.dumps({"sha256": _checksum(values), **values}, allow_nan=False).encode()


def policy_digest(policy: Policy) -> str:
    """Tell policies apart by their feeder and weights. Their cards do not count."""
    digest = hashlib.sha256(fingerprint(policy.feeder).encode())
    for layer in policy.layers:
        digest.update(layer.weight.tobytes() + layer.bias.tobytes())
    return digest.hexdigest()[:16]


def parse_state(content: bytes, path: Path, fresh: SavedState) -> SavedState:
    """Undo `to_bytes`; raise `InputError` unless the file is whole and of `fresh`'s policy."""
    afresh = "move it aside to start afresh from the readings, and lock out again what it held"
    damaged = InputError(
        f"{path} is damaged, or is not a control loop's state. Put back a copy, or {afresh}."
    )
    try:
        values = json.loads(content)
        checksum, version = values.pop("sha256"), values["format_version"]
        newer = version > FORMAT_VERSION and "locked_out" in values
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise damaged from None
    if newer:
        raise InputError(
            f"{path} has format version {version}, and this Relight reads up to {FORMAT_VERSION}. "
            "Upgrade relight-microgrid."
        )
    if checksum != _checksum(values):
        raise damaged
    del values["format_version"]
    try:
        saved = SavedState.parse(values)
    except InputError:
        raise damaged from None
    if saved.policy != fresh.policy:
        raise InputError(
            f"{path} is the state of another policy, for feeder {saved.feeder}. Load that policy, "
            f"or {afresh}: {', '.join(saved.locked_out) or 'nothing'}."
        )
    return saved


def _checksum(values: dict[str, Any]) -> str:
    """Digest the values, not the text, so that changed line ends or indents do no harm."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
