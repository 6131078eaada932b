"""A search without gradients, for the few entries of the action that decide when sets run.

A gradient cannot see the idling that a start costs or a stop saves, so training alone would leave
these entries near where they begin.
"""

from collections.abc import Sequence

import numpy as np

from envs.arrays import Array
from envs.scenarios.source import Scenarios
from envs.simulation.rollout import rollout
from solvers.policies.decoder import Decoder
from solvers.policies.policy import Layer, Policy

STRIDES = (0.4, 0.15)
MOST_STRIDES = 4  # along one direction


def with_best_offsets(
    decoder: Decoder, starts: Sequence[list[Array]], days: Scenarios
) -> list[Array]:
    """Return the best of `starts` on `days`, with its last biases moved while that gains."""

    def merit(weights: list[Array]) -> tuple[float, float]:
        layers = tuple(Layer(matrix[:, :-1], matrix[:, -1]) for matrix in weights)
        policy = Policy("cpo", decoder.plant.feeder, layers, {"margin": decoder.margin})
        outcomes = rollout(decoder.plant, policy.controller(decoder.plant), days).outcomes
        return -outcomes.violations.sum(), outcomes.score.sum()

    best, weights = max(((merit(each), each) for each in starts), key=lambda pair: pair[0])
    for stride in STRIDES:
        for direction in _directions(decoder):
            for signed in (stride, -stride):
                before = best
                for _ in range(MOST_STRIDES):
                    moved = [*weights[:-1], weights[-1].copy()]
                    moved[-1][:, -1] += signed * direction
                    if (found := merit(moved)) <= best:
                        break
                    best, weights = found, moved
                if best > before:
                    break
    return weights


def _directions(decoder: Decoder) -> list[Array]:
    """Return each set's start by itself, and the parts of the action that move the need."""
    entries = decoder.wishes.named(np.arange(decoder.size, dtype=float)[None])
    groups = [*entries.start.T, entries.headroom, entries.hold_trust, entries.trust[:, :1]]
    return [np.isin(np.arange(decoder.size), group).astype(float) for group in groups]
