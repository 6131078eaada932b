"""Whether a sweep's winner takes the alias `best` of its feeder's model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.grid.horizon import with_steps
from envs.grid.outage import OutageModel
from envs.simulation.plant import local_plant
from pipeline.checking.duration import target_episodes
from pipeline.checking.survival_target import TargetEpisodes
from pipeline.config.sweep_config import SweepSettings
from pipeline.tracking import registry
from pipeline.training.validation import ValidationResult, Validator, best_first
from solvers.conditions import Conditions
from solvers.policies.policy import Policy

if TYPE_CHECKING:
    from mlflow import MlflowClient

COMPARISON_EPISODES = 256
COMPARISON_BATCH = 1  # of the test split. Sweeps and `evaluate` report on batch 0.
# A model's tag: the `_version` of a feeder that was altered on the command line, and whose policy
# has the alias only because there was no other.
PROVISIONAL = "relight.provisional_feeder"


@dataclass(frozen=True)
class Candidate:
    """A sweep's winner, registered as a model version."""

    policy: Policy
    run_id: str
    version: str
    validator: Validator  # the sweep's
    violations: ValidationResult  # on the sweep's validation episodes, or its test ones if worse
    altered: bool  # its feeder has keys from the command line
    promote: bool


class AliasDecision(NamedTuple):
    """Who has the alias now, and why, in a sentence."""

    is_best: bool
    reason: str
    may_promote: bool = False  # the two could not be compared, so `promote=true` would move it


def settle_alias(client: "MlflowClient", candidate: Candidate) -> AliasDecision:
    """Move the alias if the candidate earns it. Safe to repeat."""
    decision = _decide(client, candidate)
    if decision.is_best:
        name = registry.model_name(candidate.policy.feeder.name)
        client.set_registered_model_alias(name, registry.ALIAS, candidate.version)
    return decision


def _decide(client: "MlflowClient", candidate: Candidate) -> AliasDecision:
    feeder = candidate.policy.feeder
    name, ours = registry.model_name(feeder.name), _version(feeder)
    taken = AliasDecision(True, f"The winner is now the best policy for feeder {feeder.name}.")
    stays = f"The alias best of feeder {feeder.name} stays where it is"
    provisional = client.get_registered_model(name).tags.get(PROVISIONAL)
    holder_run = registry.best_run(client, feeder.name)
    if holder_run is None and candidate.altered and not candidate.promote:
        client.set_registered_model_tag(name, PROVISIONAL, ours)
    elif provisional and (candidate.promote or (provisional == ours and not candidate.altered)):
        client.delete_registered_model_tag(name, PROVISIONAL)
    if holder_run in (None, candidate.run_id):
        return taken

    try:
        holder = registry.fetch_policy(client, str(holder_run))
    except InputError as error:
        unread = AliasDecision(False, f"{stays}, because its policy cannot be read: {error}", True)
        return taken if candidate.promote else unread
    theirs = _version(holder.feeder)
    if theirs != ours:
        if candidate.promote or (theirs == provisional and not candidate.altered):
            return taken
        if other := _other_problem(holder.feeder, feeder):
            return AliasDecision(False, f"{stays}, because its policy is for {other}.", True)
    if _outranks(candidate, holder):
        return taken
    trained = Conditions.of(holder.feeder, holder.origin)
    if unfair := trained.split_warnings(candidate.validator.source.split_weeks):
        reason = f"{stays}, but the comparison may favour its policy. {unfair[0]}"
        return taken if candidate.promote else AliasDecision(False, reason, True)
    return AliasDecision(False, f"{stays}: an earlier policy does as well or better, or is safer.")


def _version(feeder: Feeder) -> str:
    """Return the feeder's fingerprint without the outage's odds or, with an open end, the steps."""
    if feeder.open_ended:
        return f"{fingerprint(replace(with_steps(feeder, 1), outage=OutageModel()))}-open"
    return fingerprint(replace(feeder, outage=OutageModel()))


def _other_problem(theirs: Feeder, ours: Feeder) -> str:
    """Say what a holder on another version is for; nothing if it only lacks a survival target.

    One with a target of its own has given up score for it, and would lose a contest without it.
    """
    if theirs.open_ended != ours.open_ended:
        return "an outage of unknown length" if theirs.open_ended else "an outage with a known end"
    if _version(replace(theirs, critical=ours.critical)) != _version(ours):
        return "another version of that feeder"
    return "another survival target" if theirs.target_steps else ""


def _outranks(candidate: Candidate, holder: Policy) -> bool:
    """Rank both on episodes that chose neither, however small this sweep was."""
    source, typical_bound = candidate.validator.source, candidate.validator.bounds.mean()
    scenarios = source.draw("test", COMPARISON_EPISODES, seed=0, batch=COMPARISON_BATCH)
    bounds, for_target = np.full(COMPARISON_EPISODES, typical_bound), None
    if count := target_episodes(source.feeder, SweepSettings()):
        for_target = TargetEpisodes(source, "test", count, 0, COMPARISON_BATCH)
    validator = Validator(source, scenarios, bounds, for_target)
    plant = local_plant(source.feeder)
    theirs, ours = (validator.validate(policy, plant) for policy in (holder, candidate.policy))
    if not ours.violations:  # lucky episodes do not make a policy safe that is known not to be
        ours = replace(
            candidate.violations,
            score_ratio=ours.score_ratio,
            filtered_score_ratio=ours.score_ratio,
            survival=ours.survival,
            survival_shortfall=ours.survival_shortfall,
        )
    return best_first([theirs, ours])[0] == 1
