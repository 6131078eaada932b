"""CPU actors in a trial's placement group, which play whole episodes for its learner."""

import copy
import os
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.simulation.plant import Plant, local_plant


def this_process() -> str:
    """Return this worker's node and process id, as `node:pid`."""
    return f"{ray.get_runtime_context().get_node_id()}:{os.getpid()}"


class EpisodeWorker:
    """Holds no state but the plant.

    It copies out of Ray's read-only buffers, for which numba would compile the kernels again.
    """

    _fingerprint = ""

    def load(self, feeder: Feeder) -> str:
        """Take the feeder of the next trial, and say where this worker runs."""
        if fingerprint(feeder) != self._fingerprint:  # the same plant keeps its traced decoder
            self._plant, self._fingerprint = local_plant(copy.deepcopy(feeder)), fingerprint(feeder)
        return this_process()

    def run(self, function: Callable[[Plant, Any], Any], shards: list[Any]) -> list[Any]:
        """Return `function(plant, shard)` for each shard."""
        return [function(self._plant, copy.deepcopy(shard)) for shard in shards]


class RemoteWorkers:
    """`Workers` that deal the shards out in their order, with one call to each actor."""

    def __init__(self, count: int) -> None:
        group = ray.util.get_current_placement_group()
        actor = ray.remote(num_cpus=1)(EpisodeWorker)
        self._actors = [
            actor.options(
                scheduling_strategy=PlacementGroupSchedulingStrategy(group, bundle)
            ).remote()
            for bundle in range(1, count + 1)  # bundle 0 is the learner's
        ]

    def load(self, feeder: Feeder) -> list[str]:
        """Hand the workers a feeder; return where they run."""
        return list(ray.get([actor.load.remote(feeder) for actor in self._actors]))

    def __call__(self, function: Callable[[Plant, Any], Any], shards: Sequence[Any]) -> list[Any]:
        """See `Workers`."""
        size = -(-len(shards) // len(self._actors))
        shares = zip(self._actors, range(0, len(shards), size), strict=False)
        calls = [actor.run.remote(function, list(shards[i : i + size])) for actor, i in shares]
        return [result for results in ray.get(calls) for result in results]
