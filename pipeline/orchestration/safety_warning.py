"""What a sweep says first, if its winner breaks limits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from pipeline.evaluation.comparison import Comparison, Summary, summaries
from pipeline.evaluation.jobs import filtered_if
from pipeline.evaluation.repeats import play_distinct
from pipeline.evaluation.terminal import counted, ratio_text
from pipeline.training.validation import ValidationResult
from solvers.policies.policy import Policy


class SafetyWarning(NamedTuple):
    """The sentences, and the winner's test figures behind the safety filter."""

    text: str
    filtered: Summary


def safety_warning(
    ranking: Sequence[ValidationResult], winner: Policy, comparison: Comparison
) -> SafetyWarning | None:
    """Return the warning for the first of `ranking`, which is `policy` in the comparison."""
    on_validation = ranking[0].violations
    on_test = int(comparison.trajectories["policy"].outcomes.violations.sum())
    if not on_validation and not on_test:
        return None
    plant = local_plant(comparison.feeder)
    controller = filtered_if(True, winner.controller(plant), plant)
    run = play_distinct(partial(rollout, plant, controller), comparison.scenarios)
    (filtered,) = summaries(replace(comparison, trajectories={"policy": run}, survived={}))

    if all(each.violations for each in ranking):
        verdict = "No trial is safe."
    elif on_validation:
        verdict = "The winner is not safe, and the trials that are serve far less."
    else:
        verdict = "The winner is not safe."
    left = sum(filtered.violations.values())
    text = (
        f"{verdict} This policy has {counted(on_validation, 'violation')} on the validation "
        f"episodes, and {on_test:,} on {counted(filtered.episodes, 'test episode')}. Behind the "
        f"safety filter its test score ratio is {ratio_text(filtered.score_ratio.value)}, with "
        f"{counted(left, 'violation')}. Never run it without the filter."
    )
    return SafetyWarning(text, filtered)
