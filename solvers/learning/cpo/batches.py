"""A batch of episodes, played in shards and put together again.

The shards depend on the problem alone and are joined in their order, so the result is the same
wherever they are played.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask, take
from solvers.learning.cpo.pathwise import Played, Shard, play
from solvers.learning.learner import Training
from solvers.learning.shards import play_shards


class Batch(NamedTuple):
    """What the learner needs of a batch. The layers' fields are empty unless asked for."""

    reward: float
    rows: Array
    score: float  # these two are means per episode
    violations: float
    differentiated: Mask  # which rows have a gradient
    inputs: list[Array]  # by layer, (steps, episodes, inputs)
    by_outputs: list[Array]  # (1 + differentiated rows, steps, episodes, outputs)
    edge: Played | None = None  # the survival target's episodes, whose row is the last


def play_batch(training: Training, whole: Shard) -> Batch:
    """Play all the episodes of `whole`."""
    scenarios = whole.scenarios

    def shard(rows: slice) -> Shard:
        return whole._replace(scenarios=take(scenarios, rows), noise=whole.noise[:, rows])

    parts = play_shards(training.plant, training.workers, play, shard, scenarios.size)

    # A row is the norm of its shards' positive parts or, if there is none, their maximum.
    by_shard = np.array([part.rows for part in parts])
    broken = np.maximum(by_shard, 0)
    norm = np.linalg.norm(broken, axis=0)
    nearest = np.arange(len(parts))[:, None] == by_shard.argmax(axis=0)
    slopes = np.where(norm > 0, broken / np.where(norm > 0, norm, 1), nearest)
    chosen = np.any([part.differentiated for part in parts], axis=0)

    def by_output(layer: int, part: Played, slope: Array) -> Array:
        own = part.by_outputs[layer]
        joined = np.zeros((1 + chosen.sum(), *own.shape[1:]), own.dtype)
        joined[0] = own[0] / scenarios.size
        scale = slope[part.differentiated, None, None, None]
        joined[1 + np.flatnonzero(part.differentiated[chosen])] = own[1:] * scale
        return joined

    layers, pairs = range(len(parts[0].inputs)), list(zip(parts, slopes, strict=True))
    reward, score, violations = np.sum([part.totals for part in parts], axis=0) / scenarios.size
    return Batch(
        float(reward), np.where(norm > 0, norm, by_shard.max(axis=0)), float(score),
        float(violations), chosen,
        [np.concatenate([part.inputs[n] for part in parts], axis=1) for n in layers],
        [np.concatenate([by_output(n, *pair) for pair in pairs], axis=2) for n in layers],
    )  # fmt: skip
