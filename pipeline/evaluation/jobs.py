"""Bounds and baselines, as jobs. Episodes that are alike share a key, and so one result."""

import time
from dataclasses import replace
from functools import partial

from envs.arrays import take
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import Plant, local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Controller
from pipeline.evaluation.repeats import play_distinct
from pipeline.evaluation.timing import timed_rollout
from pipeline.storage.job import Job, cache_key
from pipeline.storage.packing import pack, policy_tensors, trajectory_tensors
from pipeline.storage.store import Store
from pipeline.training.algorithms import build_learner
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import Hedge
from solvers.learning.bfl import dataset
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained
from solvers.policies.policy import Policy

_warm: set[tuple[object, ...]] = set()  # the baselines that this process has run before


def _episodes(scenarios: Scenarios, size: int) -> list[Scenarios]:
    return [take(scenarios, slice(i, i + size)) for i in range(0, scenarios.size, size)]


def bound_jobs(feeder: Feeder, scenarios: Scenarios) -> list[Job]:
    """Return one job per episode; its file holds `bound`."""
    figures = fingerprint(feeder)
    jobs = []
    for one in _episodes(scenarios, 1):
        facts = one._replace(forecast_kw=one.actual_kw, demand_forecast=None)
        jobs.append(Job(cache_key("bounds", figures, *facts), _bound, (feeder, one)))
    return jobs


def _bound(feeder: Feeder, scenarios: Scenarios) -> bytes:
    from solvers.bound import bounds

    return pack({"bound": bounds(feeder, scenarios)})


def is_mpc(name: str) -> bool:
    """Tell whether a controller solves each episode apart, and slowly. The others take batches."""
    return name.startswith("mpc")


def named_controller(
    name: str, plant: Plant, policy: Policy | None, mpc: BaselineSettings, hedge: Hedge | None
) -> Controller:
    """Return `policy`'s controller or, without one, `untrained` or a baseline."""
    if policy is not None:
        return policy.controller(plant)
    return untrained(plant) if name == "untrained" else baseline_controller(name, plant, mpc, hedge)


def filtered_if(safety_filter: bool, controller: Controller, plant: Plant) -> Controller:
    """Return the controller, behind the safety filter if that is asked for."""
    if not safety_filter:
        return controller
    from solvers.safety import with_safety_filter

    return with_safety_filter(controller, plant)


def baseline_jobs(
    name: str,
    feeder: Feeder,
    scenarios: Scenarios,
    mpc: BaselineSettings,
    hedge: Hedge,
    safety_filter: bool,
) -> list[Job]:
    """Return jobs whose files hold trajectories: one per episode for an MPC."""
    figures, size = fingerprint(feeder), 1 if is_mpc(name) else scenarios.size
    return [
        Job(
            cache_key("baselines", name, figures, mpc, *hedge, safety_filter, *some),
            _baseline,
            (name, feeder, some, mpc, hedge, safety_filter),
        )
        for some in _episodes(scenarios, size)
    ]


def _baseline(
    name: str,
    feeder: Feeder,
    scenarios: Scenarios,
    mpc: BaselineSettings,
    hedge: Hedge,
    safety_filter: bool,
) -> bytes:
    plant = local_plant(feeder)
    controller = filtered_if(safety_filter, baseline_controller(name, plant, mpc, hedge), plant)
    # An MPC's steps take long, so they are timed twice only in a process's first episode.
    setup = (name, fingerprint(feeder), mpc, safety_filter)
    run = rollout if setup in _warm and is_mpc(name) else timed_rollout
    _warm.add(setup)
    return pack(trajectory_tensors(play_distinct(partial(run, plant, controller), scenarios)))


def bfl_job(
    source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings, store: Store
) -> Job:
    """Return the job that trains the BFL baseline; its file holds the policy."""
    key = cache_key("bfl", dataset.dataset_key(source, settings, mpc), settings, source.feeder.name)
    return Job(key, _bfl, (source, settings, mpc, store))


def _bfl(
    source: ScenarioSource, settings: BflSettings, mpc: BaselineSettings, store: Store
) -> bytes:
    training = Training(local_plant(source.feeder), source, seed=0)
    learner = build_learner(settings, training, mpc, store)
    started = time.process_time()
    for _ in range(settings.iterations):
        learner.iterate()
    origin = {"training_seconds": round(time.process_time() - started, 2)}
    return pack(policy_tensors(replace(learner.policy(), origin=origin)))
