"""A trained policy, and its folder: safetensors weights beside versioned JSON."""

import hashlib
import importlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from envs.arrays import Array
from envs.errors import InputError
from envs.files import write_together
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import feeder_from_record, feeder_to_record, fingerprint
from envs.grid.horizon import with_steps
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.plant import Plant
from envs.simulation.signals import Controller
from solvers import requirements

# It also names the features and the decoder of a cpo or ppo policy. Version 3 adds devices, and
# version 4 the outage's odds and a survival target. Each decodes a feeder without them as before.
FORMAT_VERSION = 4
DESCRIPTION, WEIGHTS, CARD = "policy.json", "weights.safetensors", "README.md"
READ_DIFFERENTLY = (
    " If the settings and files are the same, this release reads the circuit differently from the "
    "one that trained the policy. The policy still runs on the feeder that it holds, in the "
    "runtime and in pipeline.evaluate without +feeder=. A new sweep must do without warm_start."
)

# The module whose `controller(policy, plant)` runs each algorithm's network without torch.
CONTROLLER_MODULES = {
    "cpo": "solvers.policies.decoded_policy",
    "ppo": "solvers.policies.decoded_policy",
    "bfl": "solvers.learning.bfl.controller",
    "cpo_paper": "solvers.learning.paper.controller",
}


class Layer(NamedTuple):
    """One affine layer."""

    weight: Array  # (outputs, inputs)
    bias: Array


def forward(layers: Sequence[Layer], inputs: Array) -> Array:
    """Return a tanh network's output for a batch of inputs. Its torch twin is in `learning`."""
    for weight, bias in layers[:-1]:
        inputs = np.tanh(inputs.dot(weight.T) + bias)
    return np.asarray(inputs.dot(layers[-1].weight.T) + layers[-1].bias)


@dataclass(frozen=True, eq=False)
class Policy:
    """A tanh network for one feeder. The algorithm fixes what its inputs and outputs mean."""

    algorithm: str
    feeder: Feeder
    layers: tuple[Layer, ...]
    options: Mapping[str, Any] = field(default_factory=dict)  # what its controller needs, as JSON
    origin: Mapping[str, Any] = field(default_factory=dict)  # its run and test figures, as JSON
    format_version: int = FORMAT_VERSION

    def forward(self, inputs: Array) -> Array:
        """Return the network's output for a batch of inputs."""
        return forward(self.layers, inputs)

    def controller(self, plant: Plant) -> Controller:
        """Return the controller that plays the policy's mean action on `plant`'s feeder."""
        module = importlib.import_module(CONTROLLER_MODULES[self.algorithm])
        controller: Controller = module.controller(self, plant)
        return controller


def check_feeder(policy: Policy, feeder: Feeder, source: object) -> None:
    """Refuse a policy, from `source`, that was trained for other figures than `feeder`'s.

    The outage's odds and the survival target may differ and, with an open end, the steps.
    """
    trained = policy.feeder
    if trained.open_ended != feeder.open_ended:
        ends = "an outage of unknown length" if trained.open_ended else "a known end"
        cure = "Give" if trained.open_ended else "Train a policy with"
        raise InputError(f"{source}: this policy is for {ends}. {cure} scenario.duration.")
    if trained.open_ended and feeder.rules.step_hours == trained.rules.step_hours:
        feeder = with_steps(feeder, trained.rules.steps)
    feeder = replace(feeder, outage=trained.outage, critical=trained.critical)
    if fingerprint(policy.feeder) == fingerprint(feeder):
        return
    if policy.feeder.name != feeder.name:
        raise InputError(
            f"{source}: this policy is for feeder {policy.feeder.name}, not {feeder.name}. "
            "Name its feeder with +feeder=, or train a policy for this one."
        )
    theirs, ours = feeder_to_record(policy.feeder), feeder_to_record(feeder)
    parts = [part for part in ours if isinstance(ours[part], dict)]
    keys = [(part, key) for part in parts for key in ours[part] | theirs[part]]
    changed = [f"{p}.{key}" for p, key in keys if ours[p].get(key) != theirs[p].get(key)]
    raise InputError(
        f"{source}: this policy is for another version of feeder {feeder.name}; they differ in "
        f"{', '.join(changed[:4])}. Give the feeder's settings as in its sweep, or train again."
        + READ_DIFFERENTLY
        * isinstance(feeder.network, PhaseNetwork)
    )


def policy_files(policy: Policy) -> dict[str, bytes]:
    """Return the contents of a policy's folder, by file name."""
    tensors = {
        f"layers.{number}.{name}": np.ascontiguousarray(values)
        for number, layer in enumerate(policy.layers)
        for name, values in layer._asdict().items()
    }
    weights = safetensors.numpy.save(tensors)
    description = {
        "format_version": policy.format_version,
        "algorithm": policy.algorithm,
        "options": dict(policy.options),
        "origin": dict(policy.origin),
        "feeder": feeder_to_record(policy.feeder),
    }
    description = {"sha256": _checksum(description, weights), **description}
    return {
        WEIGHTS: weights,
        DESCRIPTION: json.dumps(description, allow_nan=False).encode(),
        CARD: _card(policy).encode(),
    }


def save_policy(policy: Policy, folder: Path) -> None:
    """Write the policy's files into `folder`, with the list of what the runtime needs."""
    listed = {} if requirements.is_foreign(folder) else {requirements.FILE: requirements.TEXT}
    write_together(folder, {**policy_files(policy), **listed})


def load_policy(folder: Path | str) -> Policy:
    """Read a policy's folder; raise `InputError` if it is missing, damaged or too new."""
    folder = Path(folder)
    try:
        files = {name: (folder / name).read_bytes() for name in (DESCRIPTION, WEIGHTS)}
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. Give a folder written by pipeline.pull."
        ) from None
    return policy_from_files(files, folder)


def policy_from_files(files: Mapping[str, bytes], source: object) -> Policy:
    """Undo `policy_files`. Errors name `source`."""
    damaged = f"{source}: the policy is damaged ({{}}). Pull it again."
    try:
        description = json.loads(files[DESCRIPTION])
        version, checksum = description["format_version"], description.pop("sha256", None)
        newer = version > FORMAT_VERSION
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(damaged.format(f"{DESCRIPTION} cannot be read")) from None
    if newer:
        raise InputError(
            f"{source}: the policy has format version {version}, and this Relight reads up to "
            f"{FORMAT_VERSION}. Upgrade relight-microgrid."
        )
    if checksum != _checksum(description, files[WEIGHTS]):
        raise InputError(damaged.format(f"{DESCRIPTION} and {WEIGHTS} fail their checksum"))
    if description["algorithm"] not in CONTROLLER_MODULES:
        raise InputError(
            f"{source}: this Relight has no algorithm {description['algorithm']}. "
            "Upgrade relight-microgrid."
        )
    tensors = safetensors.numpy.load(files[WEIGHTS])
    layers = tuple(
        Layer(tensors[f"layers.{number}.weight"], tensors[f"layers.{number}.bias"])
        for number in range(len(tensors) // 2)
    )
    feeder = feeder_from_record(description["feeder"])
    options, origin = description["options"], description["origin"]
    return Policy(description["algorithm"], feeder, layers, options, origin, version)


def _checksum(description: Mapping[str, Any], weights: bytes) -> str:
    """Digest the values, not the text, so that changed line ends or indents do no harm."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode() + weights).hexdigest()


def _card(policy: Policy) -> str:
    feeder, rules = policy.feeder, policy.feeder.rules
    steps = "any number of" if feeder.open_ended else rules.steps
    facts = {
        "algorithm": policy.algorithm,
        "feeder": feeder.name,
        "size": f"{len(feeder.network.buses)} buses, {len(feeder.loads)} loads",
        "units": ", ".join(feeder.units.names),
        "horizon": f"{steps} steps of {rules.step_hours:g} h",
        **policy.origin,
    }
    if "warning" in facts:
        facts = {"WARNING": facts.pop("warning"), **facts}
    # An indented block, so that users' names stay text wherever the card is rendered.
    rows = [f"    {key}: {' '.join(str(value).split())}" for key, value in facts.items()]
    usage = (
        "Load this folder with `solvers.runtime.Runtime.load`, from relight-microgrid, or with\n"
        "`solvers.runtime.ControlLoop.load` for a loop that holds the state."
    )
    return "\n".join(["# Load restoration policy", "", *rows, "", usage, ""])
