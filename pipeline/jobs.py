"""Bounds, baselines and BFL shards as jobs: pure functions, keyed by all that they depend on."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import envs
from envs.arrays import take
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import Plant, local_plant, observe
from envs.simulation.rollout import rollout
from envs.simulation.signals import Controller, initial_state
from pipeline.packing import pack, policy_tensors, trajectory_tensors
from pipeline.store import Store
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.learning.bfl import dataset
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import Training

UNRELATED_CODE = {"cpo", "paper", "readers"}  # packages that no job's result depends on

_warm: set[tuple[object, ...]] = set()  # the baselines that this process has run before


class Job(NamedTuple):
    """`function(*arguments)` returns a safetensors file, which the store keeps under `key`."""

    key: str
    function: Callable[..., bytes]
    arguments: tuple[Any, ...]

    def result(self, store: Store) -> bytes:
        """Return the stored file, making and storing it first if it is missing or damaged."""
        content = store.read_tensors(self.key)
        if content is None:
            content = self.function(*self.arguments)
            store.write(self.key, content)
        return content


@cache
def _code_digest() -> str:
    """Digest the source and the solvers, so that an edit or an upgrade never meets old results."""
    root = Path(envs.__file__).parents[1]
    paths = [*(root / "envs").rglob("*.py"), *(root / "solvers").rglob("*.py")]
    sources = [
        path.read_bytes()
        for path in sorted(paths)
        if UNRELATED_CODE.isdisjoint(path.relative_to(root).parts)
    ]
    versions = [version(name).encode() for name in ("cvxpy", "clarabel", "scs")]
    return hashlib.sha256(b"".join(sources + versions)).hexdigest()


def _key(kind: str, *parts: object) -> str:
    digest = hashlib.sha256(_code_digest().encode())
    for each in parts:
        digest.update(each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode())
    return f"cache/{kind}/{digest.hexdigest()[:32]}.safetensors"


def _episodes(scenarios: Scenarios, size: int) -> list[Scenarios]:
    return [take(scenarios, slice(i, i + size)) for i in range(0, scenarios.size, size)]


def bound_jobs(feeder: Feeder, scenarios: Scenarios) -> list[Job]:
    """Return one job per episode; its file holds `bound`."""
    figures = fingerprint(feeder)
    return [
        Job(_key("bounds", figures, one.actual_kw, one.online), _bound, (feeder, one))
        for one in _episodes(scenarios, 1)
    ]


def _bound(feeder: Feeder, scenarios: Scenarios) -> bytes:
    from solvers.bound import bounds

    return pack({"bound": bounds(feeder, scenarios)})


def filtered_if(safety_filter: bool, controller: Controller, plant: Plant) -> Controller:
    """Return the controller, behind the safety filter if that is asked for."""
    if not safety_filter:
        return controller
    from solvers.safety import with_safety_filter

    return with_safety_filter(controller, plant)


def warm_up(controller: Controller, plant: Plant, scenarios: Scenarios) -> None:
    """Take one decision, so that loading and compiling do not count as decision time."""
    controller(observe(plant.feeder, take(scenarios, [0]), 0, initial_state(plant.feeder, 1)))


def baseline_jobs(
    name: str, feeder: Feeder, scenarios: Scenarios, mpc: BaselineSettings, safety_filter: bool
) -> list[Job]:
    """Return jobs whose files hold trajectories: one per episode for an MPC."""
    figures, size = fingerprint(feeder), scenarios.size if name == "greedy" else 1
    return [
        Job(
            _key("baselines", name, figures, mpc, safety_filter, *some),
            _baseline,
            (name, feeder, some, mpc, safety_filter),
        )
        for some in _episodes(scenarios, size)
    ]


def _baseline(
    name: str, feeder: Feeder, scenarios: Scenarios, mpc: BaselineSettings, safety_filter: bool
) -> bytes:
    plant = local_plant(feeder)
    controller = filtered_if(safety_filter, baseline_controller(name, plant, mpc), plant)
    if (setup := (name, fingerprint(feeder), mpc, safety_filter)) not in _warm:
        warm_up(controller, plant, scenarios)
        _warm.add(setup)
    return pack(trajectory_tensors(rollout(plant, controller, scenarios)))


def shard_jobs(source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings) -> list[Job]:
    """Return one job per shard of BFL's dataset."""
    folder = f"datasets/{dataset.dataset_key(source, settings, mpc)}"
    return [
        Job(f"{folder}/{index:05}.safetensors", _shard, (source, settings, mpc, index))
        for index in range(dataset.shard_count(settings))
    ]


def _shard(
    source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings, index: int
) -> bytes:
    return dataset.make_shard(local_plant(source.feeder), source, settings, mpc, index)


def bfl_job(
    source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings, store: Store
) -> Job:
    """Return the job that trains the BFL baseline; its file holds the policy."""
    key = _key("bfl", dataset.dataset_key(source, settings, mpc), settings, source.feeder.name)
    return Job(key, _bfl, (source, settings, mpc, store))


def _bfl(
    source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings, store: Store
) -> bytes:
    from pipeline.algorithms import build_learner

    training = Training(local_plant(source.feeder), source, seed=0)
    learner = build_learner(settings, training, mpc, store)
    started = time.process_time()
    for _ in range(settings.iterations):
        learner.iterate()
    origin = {"training_seconds": round(time.process_time() - started, 2)}
    return pack(policy_tensors(replace(learner.policy(), origin=origin)))
