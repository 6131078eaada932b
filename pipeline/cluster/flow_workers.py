"""Power flows on CPU actors in the trial's placement group."""

import os
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from envs.arrays import Mask, concatenate, copy, take
from envs.flow.power_flow import Demand, Flow, LocalPowerFlow, Seeds
from envs.grid.feeder import Feeder


def this_process() -> str:
    """Return this worker's node and process id, as `node:pid`."""
    return f"{ray.get_runtime_context().get_node_id()}:{os.getpid()}"


class FlowWorker:
    """Solves its part of each batch. It holds no state but the feeder.

    It copies out of Ray's read-only buffers, for which numba would compile the kernels again.
    """

    def load(self, feeder: Feeder) -> str:
        """Take the feeder of the next trial, and say where this worker runs."""
        self._solver = LocalPowerFlow(feeder)
        return this_process()

    def solve(self, demand: Demand, online: Mask) -> Flow:
        """See `PowerFlow`."""
        return self._solver.solve(copy(demand), online)

    def adjoint(self, flow: Flow, online: Mask, seeds: Seeds) -> Demand:
        """See `PowerFlow`."""
        return self._solver.adjoint(copy(flow), online, copy(seeds))


class RemotePowerFlow:
    """A `PowerFlow` that spreads each batch over its workers, with one call to each."""

    def __init__(self, workers: int) -> None:
        group = ray.util.get_current_placement_group()
        actor = ray.remote(num_cpus=1)(FlowWorker)
        self._workers = [
            actor.options(
                scheduling_strategy=PlacementGroupSchedulingStrategy(group, bundle)
            ).remote()
            for bundle in range(1, workers + 1)  # bundle 0 is the learner's
        ]

    def load(self, feeder: Feeder) -> list[str]:
        """Hand the workers a feeder; return where they run."""
        return list(ray.get([worker.load.remote(feeder) for worker in self._workers]))

    def _shares(self, count: int) -> list[tuple[Any, slice]]:
        size = max(-(-count // len(self._workers)), 1)
        starts = range(0, max(count, 1), size)
        return [(w, slice(s, s + size)) for w, s in zip(self._workers, starts, strict=False)]

    def solve(self, demand: Demand, online: Mask) -> Flow:
        """See `PowerFlow`."""
        calls = [w.solve.remote(take(demand, r), online[r]) for w, r in self._shares(len(online))]
        return concatenate(ray.get(calls))

    def adjoint(self, flow: Flow, online: Mask, seeds: Seeds) -> Demand:
        """See `PowerFlow`."""
        calls = [
            worker.adjoint.remote(take(flow, rows), online[rows], take(seeds, rows))
            for worker, rows in self._shares(len(online))
        ]
        return concatenate(ray.get(calls))
