"""Choosing among starting weights by playing them, where a gradient is no guide."""

import numpy as np

from envs.arrays import Array
from envs.scenarios.source import Scenarios
from envs.simulation.rollout import rollout
from solvers.learning.network import as_layers
from solvers.policies.decoder import Decoder
from solvers.policies.policy import Policy

STRIDES = (0.4, 0.15)
MOST_STRIDES = 4  # along one direction
MISLEADING = 0.01  # of the score: a fit that is this far behind the zero action is dropped


def better_start(
    decoder: Decoder, fitted: list[Array], zero: list[Array], days: Scenarios
) -> list[Array]:
    """Return `fitted` unless it is well behind on `days`, as where plans spend with hindsight."""
    (safety, score), (zero_safety, zero_score) = (_merit(decoder, w, days) for w in (fitted, zero))
    behind = safety <= zero_safety and score < zero_score - MISLEADING * abs(zero_score)
    return zero if behind else fitted


def with_best_offsets(decoder: Decoder, weights: list[Array], days: Scenarios) -> list[Array]:
    """Move the last biases that decide when sets run, for as long as that gains on `days`.

    A gradient cannot see the idling that a start costs or a stop saves.
    """
    best = _merit(decoder, weights, days)
    for stride in STRIDES:
        for direction in _directions(decoder):
            for signed in (stride, -stride):
                before = best
                for _ in range(MOST_STRIDES):
                    moved = [*weights[:-1], weights[-1].copy()]
                    moved[-1][:, -1] += signed * direction
                    if (found := _merit(decoder, moved, days)) <= best:
                        break
                    best, weights = found, moved
                if best > before:
                    break
    return weights


def _merit(decoder: Decoder, weights: list[Array], days: Scenarios) -> tuple[float, float]:
    """Return minus the violations, and the score."""
    policy = Policy("cpo", decoder.plant.feeder, as_layers(weights), decoder.options)
    outcomes = rollout(decoder.plant, policy.controller(decoder.plant), days).outcomes
    return -outcomes.violations.sum(), outcomes.score.sum()


def _directions(decoder: Decoder) -> list[Array]:
    """Return each set's start by itself, and the parts of the action that move the need."""
    entries = decoder.targets.actions.unpack(np.arange(decoder.size, dtype=float)[None])
    groups = [*entries.start_bias.T, entries.headroom, entries.hold_trust, entries.trust[:, :1]]
    feeder = decoder.plant.feeder
    if feeder.open_ended:  # the fuel then decides when the sets stop for good
        groups[-2:] = [entries.reserve, entries.power[:, feeder.units.turbines], entries.backup]
        groups += [entries.reserve_trust, entries.spill, entries.pick_up, entries.trust[:, :1]]
    return [np.isin(np.arange(decoder.size), group).astype(float) for group in groups]
