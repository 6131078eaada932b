"""Policies and trajectories as single safetensors files, for the store. No pickles."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from envs.simulation.rollout import Trajectory
from solvers.policies.policy import Policy, policy_files, policy_from_files

Tensors = dict[str, NDArray[Any]]


def pack(tensors: Mapping[str, NDArray[Any]]) -> bytes:
    """Return named arrays as one file."""
    return safetensors.numpy.save({k: np.array(v, order="C") for k, v in tensors.items()})


def unpack(content: bytes) -> Tensors:
    """Undo `pack`."""
    return safetensors.numpy.load(content)


def with_prefix(prefix: str, tensors: Mapping[str, NDArray[Any]]) -> Tensors:
    """Name a group of arrays as one part of a larger file."""
    return {f"{prefix}/{name}": values for name, values in tensors.items()}


def part(prefix: str, tensors: Tensors) -> Tensors:
    """Undo `with_prefix`."""
    start = f"{prefix}/"
    return {k.removeprefix(start): tensors[k] for k in sorted(tensors) if k.startswith(start)}


def json_tensor(values: Any) -> NDArray[np.uint8]:
    """Return JSON values as an array of bytes."""
    return np.frombuffer(json.dumps(values).encode(), np.uint8)


def policy_tensors(policy: Policy) -> Tensors:
    """Return each of a policy's files as an array of bytes."""
    return {name: np.frombuffer(data, np.uint8) for name, data in policy_files(policy).items()}


def policy_from_tensors(tensors: Tensors, source: object) -> Policy:
    """Undo `policy_tensors`."""
    return policy_from_files({name: data.tobytes() for name, data in tensors.items()}, source)


def trajectory_tensors(trajectory: Trajectory) -> Tensors:
    """Return every array of a trajectory."""
    tensors = {"decision_seconds": trajectory.decision_seconds}
    for field in fields(trajectory):
        group = getattr(trajectory, field.name)
        if not isinstance(group, np.ndarray):
            tensors |= with_prefix(field.name, group if field.name == "notes" else group._asdict())
    return tensors


def trajectory_from_tensors(tensors: Tensors) -> Trajectory:
    """Undo `trajectory_tensors`."""
    groups = {
        name: kind(**part(name, tensors))
        for name, kind in get_type_hints(Trajectory).items()
        if hasattr(kind, "_fields")
    }
    seconds = tensors["decision_seconds"]
    return Trajectory(decision_seconds=seconds, notes=part("notes", tensors), **groups)
