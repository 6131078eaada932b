"""Runs jobs as Ray tasks, unless the store already has their results."""

import contextlib
import re
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.simulation.rollout import Trajectory, join
from pipeline.cli.progress import Progress
from pipeline.cluster.placement import Node, Placement, place
from pipeline.cluster.ray_session import ray_session
from pipeline.config.schema import ClusterSettings
from pipeline.storage.job import Job
from pipeline.storage.packing import trajectory_from_tensors, unpack
from pipeline.storage.store import Store

TASK_RETRIES = 5  # after a lost worker or node
COLOUR = re.compile(r"\x1b\[\d+m")  # Ray colours its errors, even in a log file


class TaskError(RuntimeError):
    """A job failed for a reason other than bad input."""


class Tasks(contextlib.ExitStack):
    """Owns the Ray session, which starts when the first job needs it."""

    def __init__(self, cluster: ClusterSettings, store: Store, progress: Progress) -> None:
        super().__init__()
        self._cluster, self.store, self._progress = cluster, store, progress
        self._scratch: Path | None = None
        self._references: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def start_ray(self) -> Path:
        """Start or join Ray if that has not happened yet; return the session's scratch folder."""
        if self._scratch is None:
            self._scratch = self.enter_context(ray_session(self._cluster))
            import ray

            self._remote = ray.remote(num_cpus=1, max_retries=TASK_RETRIES)(_run)
            if self._cluster.address is not None:
                _check_storage_is_shared(self.store)
        return self._scratch

    def placement(self) -> Placement:
        """Place a trial on the nodes that are alive now."""
        self.start_ray()
        import ray

        alive = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        return place(self._cluster, [Node(n.get("CPU", 0), n.get("GPU", 0)) for n in alive])

    def submit(self, stage: str, jobs: Sequence[Job], after: Sequence[Job] = ()) -> list[Job]:
        """Queue the jobs, behind those in `after`, and count them on the stage's progress bar."""
        waits = [self._references[job.key] for job in after if job.key in self._references]
        for job in jobs:
            if job.key in self._references or self.store.read_tensors(job.key) is not None:
                continue
            self.start_ray()
            reference = self._remote.remote(self.store, job, *waits)
            self._references[job.key] = reference
            self._progress.add(stage, 1)
            reference.future().add_done_callback(self._counter(stage))
        return list(jobs)

    def _counter(self, stage: str) -> Callable[[Any], None]:
        return lambda _: self._progress.advance(stage, 1)

    def results(self, jobs: Sequence[Job]) -> list[bytes]:
        """Wait for submitted jobs, and return their files."""
        references = [self._references[job.key] for job in jobs if job.key in self._references]
        if references:
            import ray

            try:
                ray.get(references)
            except ray.exceptions.RayError as error:
                cause = getattr(error, "cause", error)
                if isinstance(cause, InputError):
                    raise InputError(str(cause)) from None
                raise TaskError(COLOUR.sub("", str(error))) from None
        return [job.result(self.store) for job in jobs]

    def bounds(self, jobs: Sequence[Job]) -> Array:
        """Return the results of `bound_jobs`."""
        return np.concatenate([unpack(content)["bound"] for content in self.results(jobs)])

    def trajectory(self, jobs: Sequence[Job]) -> Trajectory:
        """Return the results of `baseline_jobs`."""
        return join([trajectory_from_tensors(unpack(content)) for content in self.results(jobs)])


def _run(store: Store, job: Job, *_finished: None) -> None:
    job.result(store)


def _check_storage_is_shared(store: Store) -> None:
    """Have every node that can work read a file that the driver has just written."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    key = f"probe-{uuid.uuid4().hex}"
    with store.first_use():
        store.write(key, b"shared")
    try:
        for node in ray.nodes():
            if node["Alive"] and node["Resources"].get("CPU"):
                there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
                read = ray.remote(num_cpus=0, scheduling_strategy=there)(_read)
                if ray.get(read.remote(store, key)) is None:
                    raise InputError(
                        f"cluster.storage={store.location}: node {node['NodeManagerHostname']} "
                        "does not see this folder. Mount it on every node, or give an s3:// URI."
                    )
    finally:
        store.delete(key)


def _read(store: Store, key: str) -> bytes | None:
    return store.read(key)
