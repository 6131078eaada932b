"""What a sweep says first, if its winner misses the survival target."""

from collections.abc import Sequence

from envs.grid.outage_words import target_words
from envs.simulation.plant import local_plant
from pipeline.checking.survival_target import MORE_DEVICES, critical_only
from pipeline.evaluation.comparison import Comparison, survival
from pipeline.training.validation import ValidationResult, Validator


def target_warning(
    ranking: Sequence[ValidationResult], validator: Validator, comparison: Comparison
) -> str:
    """Return the warning for the first of `ranking`, which is `policy` in the comparison.

    It misses the target if it does so on validation, or with its whole interval on the test.
    """
    winner, feeder, episodes = ranking[0], comparison.feeder, validator.for_target
    if episodes is None:
        return ""
    target, goal = feeder.critical.probability or 0.0, target_words(feeder.critical)
    on_test = survival(comparison, "policy").chance
    if not winner.survival_shortfall and on_test.high >= target:
        return ""
    figures = (
        f"The winner's survival is {winner.survival:.1%} on the validation episodes, and "
        f"{on_test.probability:.1%} ({on_test.low:.1%} to {on_test.high:.1%}) on the test episodes."
    )
    if winner.survival_shortfall and not all(each.survival_shortfall for each in ranking):
        return f"The only trials that succeed in {goal} are less safe than the winner. {figures}"
    if winner.survival_shortfall or "critical_only" not in comparison.trajectories:
        split = "validation"
        ceiling = episodes.survival(critical_only(validator.source), local_plant(feeder))
    else:
        split, ceiling = "test", survival(comparison, "critical_only").chance.probability
    baseline = (
        f"critical_only, which serves nothing else, has {ceiling:.1%} on the {split} episodes"
    )
    if ceiling < target:
        return f"The devices fall short of {goal}: {baseline}. {figures} {MORE_DEVICES}"
    return (
        f"Training fell short of {goal}, though the devices suffice: {baseline}. {figures} "
        "Train for longer, or for a higher feeder.critical.probability."
    )
