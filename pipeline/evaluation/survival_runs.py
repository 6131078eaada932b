"""Survival on many test episodes, as jobs. It needs no bound, and keeps no trajectory."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from envs.arrays import take
from envs.grid.feeder_record import fingerprint
from envs.scenarios.distinct import digest, distinct_episodes
from envs.scenarios.parts import parts_of
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import local_plant
from envs.simulation.survival import play_survival
from pipeline.checking.duration import node_count
from pipeline.cluster.tasks import TaskError, Tasks
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.jobs import filtered_if, is_mpc, named_controller
from pipeline.storage.job import Job, cache_key
from pipeline.storage.packing import pack, unpack
from solvers.baselines.catalogue import BASELINES, BaselineSettings
from solvers.baselines.forecast import fit_hedge
from solvers.policies.policy import DESCRIPTION, Policy, policy_files

JOB_EPISODES, MOST_JOBS = 500, 4  # each job draws the episodes before its own too
FIGURES_A_NODE = 64  # about what a step holds in memory for one episode


class SurvivalRuns:
    """Plays the first `count` test episodes, unless a comparison's own are as many.

    The MPCs are too slow for that, and keep the episodes that they were scored on.
    """

    def __init__(
        self,
        tasks: Tasks,
        source: ScenarioSource,
        seed: int,
        count: int,
        scored: int,
        safety_filter: bool = False,
    ) -> None:
        self._tasks, self._source, self._seed = tasks, source, seed
        self._count, self._scored, self._safety_filter = max(count, scored), scored, safety_filter
        self._jobs: dict[str, list[Job]] = {}

    def queue(self, names: Sequence[str], policies: Mapping[str, Policy]) -> None:
        """Queue the jobs of these baselines, `untrained`, or keys of `policies`."""
        if self._count > self._scored:
            for name in (name for name in names if not is_mpc(name) and name not in self._jobs):
                jobs = self._jobs_of(name, policies.get(name))
                self._jobs[name] = self._tasks.submit("survival", jobs)

    def added_to(self, comparison: Comparison, policies: Mapping[str, Policy]) -> Comparison:
        """Return the comparison with each controller's survival, and the episodes' start times."""
        self.queue(list(comparison.trajectories), policies)
        survived, failures = {}, dict(comparison.failures)
        for name in (name for name in comparison.trajectories if name in self._jobs):
            try:
                files = self._tasks.results(self._jobs[name])
                survived[name] = np.concatenate([unpack(each)["survived"] for each in files])
            except TaskError as error:
                failures[f"{name}'s survival on {self._count:,} episodes"] = str(error)
        source, count, seed = self._source, self._count, self._seed
        return replace(
            comparison,
            survived=survived,
            failures=failures,
            weeks=source.weeks("test", count, seed),
            start_times=source.start_times("test", count, seed),
        )

    @cached_property
    def _digest(self) -> str:
        parts = self._source.draw_in_parts("test", self._count, self._seed)
        figures = fingerprint(self._source.feeder).encode()
        return hashlib.sha256(figures + b"".join(map(digest, parts))).hexdigest()

    def _jobs_of(self, name: str, policy: Policy | None) -> list[Job]:
        count, source, filtered = self._count, self._source, self._safety_filter
        hedge = fit_hedge(source) if name in BASELINES else None
        own = policy_files(policy)[DESCRIPTION] if policy else None  # it digests the weights
        size = max(JOB_EPISODES, -(-count // MOST_JOBS))
        return [
            Job(
                cache_key("survival", name, own, *(hedge or ()), filtered, self._digest, rows),
                _survival,
                (name, policy, filtered, source, self._seed, rows),
            )
            for rows in (range(first, min(first + size, count)) for first in range(0, count, size))
        ]


def _survival(
    name: str, policy: Policy | None, filtered: bool, source: ScenarioSource, seed: int, rows: range
) -> bytes:
    plant = local_plant(source.feeder)
    hedge = fit_hedge(source) if name in BASELINES else None
    controller = named_controller(name, plant, policy, BaselineSettings(), hedge)
    controller, survived = filtered_if(filtered, controller, plant), []
    for part in _test_episodes(source, seed, rows):
        distinct, places = distinct_episodes(part)
        survived.append(play_survival(plant, controller, distinct)[places])
    return pack({"survived": np.concatenate(survived)})


def _test_episodes(source: ScenarioSource, seed: int, rows: range) -> Iterator[Scenarios]:
    """Yield these of the test episodes, in parts that fit in memory."""
    done = 0
    for drawn in source.draw_in_parts("test", rows.stop, seed):
        own, done = take(drawn, slice(max(rows.start - done, 0), None)), done + drawn.size
        for part in parts_of(own.size, FIGURES_A_NODE * node_count(source.feeder)):
            yield take(own, part)
