"""Batches of episodes in fixed shards, which any number of workers can play alike."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from envs.lanes import LANES
from envs.simulation.plant import Plant

BUS_EPISODES = 10_000  # in a shard; with less, a rollout is mostly numpy's overhead


class Workers(Protocol):
    """Other processes that hold a copy of the plant."""

    def __call__(self, function: Callable[[Plant, Any], Any], shards: Sequence[Any]) -> list[Any]:
        """Return `function(plant, shard)` for each shard, in their order."""


def play_shards(
    plant: Plant,
    workers: Workers | None,
    function: Callable[[Plant, Any], Any],
    shard: Callable[[slice], Any],
    episodes: int,
) -> list[Any]:
    """Return `function(plant, shard(rows))` for each shard. The workers do not change the cuts."""
    size = LANES * max(round(BUS_EPISODES / len(plant.feeder.network.buses) / LANES), 1)
    shards = [shard(slice(first, first + size)) for first in range(0, episodes, size)]
    if workers is None:
        return [function(plant, each) for each in shards]
    return workers(function, shards)
