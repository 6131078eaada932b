"""A feeder as plain JSON values, for policy folders and cache keys."""

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np

from envs.devices.load import Loads
from envs.devices.renewable import Renewables
from envs.devices.storage import Storage
from envs.devices.turbine import Turbines
from envs.grid.feeder import Feeder
from envs.grid.feeder_settings import Rules
from envs.grid.network import Network
from envs.grid.outage import OutageModel, SurvivalTarget
from envs.grid.phase_network import PhaseNetwork
from envs.grid.phase_record import network_from_record, network_to_record

PARTS = {
    "loads": Loads,
    "turbines": Turbines,
    "storage": Storage,
    "renewables": Renewables,
}
SETTINGS = {"critical": SurvivalTarget, "outage": OutageModel}  # omitted where they say nothing
DTYPES = {"bus": np.int64, "parent": np.int64, "droop": np.bool_}
TEXTS = ("buses", "names", "notes")
# A record omits these while every device has this value, so a feeder that needs none of them has
# the fingerprint that it had before they existed.
OPTIONAL: dict[str, dict[str, Any]] = {
    "turbines": {"p_min_kw": 0.0, "idle_fuel_per_h": 0.0, "tank_room": 0.0},
    "storage": {"droop": False, "droop_hz": 1.0, "droop_pu": 0.05},
}


def feeder_to_record(feeder: Feeder) -> dict[str, Any]:
    """Return the whole feeder as JSON values. An unrated branch has a limit of null."""
    record: dict[str, Any] = {"name": feeder.name, "rules": feeder.rules.model_dump()}
    record["network"] = _network_record(feeder.network)
    for key in PARTS:
        record[key] = _part_record(getattr(feeder, key))
    record["loads"] = {name: part for name, part in record["loads"].items() if part is not None}
    for key, defaults in OPTIONAL.items():
        for name, default in defaults.items():
            if all(value == default for value in record[key][name]):
                del record[key][name]
    if record["rules"]["droop_setpoints"] in (None, feeder.default_setpoints):
        del record["rules"]["droop_setpoints"]
    for key in SETTINGS:
        if stated := getattr(feeder, key).model_dump(mode="json", exclude_defaults=True):
            record[key] = stated
    return record


def _part_record(part: Any) -> dict[str, Any]:
    return {f.name: np.asarray(getattr(part, f.name)).tolist() for f in fields(part)}


def _network_record(network: Network | PhaseNetwork) -> dict[str, Any]:
    if isinstance(network, PhaseNetwork):
        return network_to_record(network)
    record = _part_record(network)
    limits = record["current_limit_kva"]
    limits[:] = [None if np.isinf(limit) else limit for limit in limits]
    return record


def feeder_from_record(record: dict[str, Any]) -> Feeder:
    """Undo `feeder_to_record`."""
    record = dict(record)
    for key, defaults in OPTIONAL.items():
        count = len(record[key]["names"])
        record[key] = {name: [default] * count for name, default in defaults.items()} | record[key]
    parts = {key: _part(kind, record[key]) for key, kind in PARTS.items()}
    parts |= {key: kind(**record.get(key, {})) for key, kind in SETTINGS.items()}
    stored = record["network"]
    network = network_from_record(stored) if "admittance" in stored else _part(Network, stored)
    return Feeder(name=record["name"], network=network, rules=Rules(**record["rules"]), **parts)


def _part(kind: type, record: dict[str, Any]) -> Any:
    return kind(**{name: _field(name, values) for name, values in record.items()})


def _field(name: str, values: Any) -> Any:
    if name in TEXTS:
        return tuple(values)
    if name == "current_limit_kva":
        values = [np.inf if limit is None else limit for limit in values]
    return np.array(values, DTYPES.get(name, np.float64)) if isinstance(values, list) else values


def fingerprint(feeder: Feeder) -> str:
    """Return a digest of the feeder's figures. Its name and the reader's notes do not count."""
    record = feeder_to_record(feeder)
    del record["name"], record["network"]["notes"]
    for name in ("coordinates", "no_load"):  # a picture's, and what follows from the rest
        record["network"].pop(name, None)
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]
