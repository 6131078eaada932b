"""What the comparison shows, in sentences."""

from typing import NamedTuple

import numpy as np

from pipeline.evaluation.comparison import Comparison, Summary, paired_difference
from pipeline.evaluation.terminal import counted, last_line, percent

POLICY = "policy"
LEVEL = 5e-5  # a smaller difference in score ratio would print as 0.00 points


class Finding(NamedTuple):
    """A sentence, and whether it should give the reader pause."""

    text: str
    warning: bool = False


def findings(comparison: Comparison, rows: list[Summary]) -> list[Finding]:
    """Say who meets a survival target, where the policy loses and wins, and what went wrong."""
    found = [_against_target(row) for row in rows if row.survival.target is not None]
    if POLICY in comparison.trajectories:
        others = [row for row in rows if row.controller != POLICY]
        against = [finding for row in others for finding in _against_policy(comparison, row)]
        found += sorted(against, key=lambda finding: not finding.warning)
    for row in rows:
        found += _troubles(row)
    for name, error in comparison.failures.items():
        found.append(Finding(f"{name} failed, and is left out: {last_line(error)}", True))
    if any(np.isnan(row.score_ratio.value) for row in rows):
        found.append(
            Finding("The bound is near zero on these episodes, so it gives no ratio.", True)
        )
    if not any(count for row in rows for count in row.violations.values()):
        found.append(Finding("No controller broke a limit."))
    return found


def _misses_target(row: Summary) -> bool:
    return row.survival.target is not None and row.survival.chance.high < row.survival.target


def _against_target(row: Summary) -> Finding:
    own, name = row.survival, row.controller
    assert own.target is not None
    chance, low, high = map(percent, own.chance)
    verdict = "meets" if own.chance.probability >= own.target else "misses"
    doubt = ", which could be chance" * (own.chance.low < own.target <= own.chance.high)
    return Finding(
        f"{'The policy' if name == POLICY else name} {verdict} the target of "
        f"{100 * own.target:g}%{doubt}: it keeps the critical loads for {own.hours:g} h in "
        f"{chance}% of {counted(own.episodes, 'episode')} ({low} to {high}).",
        name == POLICY and verdict == "misses",
    )


def _against_policy(comparison: Comparison, row: Summary) -> list[Finding]:
    name = row.controller
    theirs, ours = (comparison.trajectories[key].episodes().violations for key in (name, POLICY))
    shared = min(len(theirs), len(ours))
    their_count, our_count = int(theirs[:shared].sum()), int(ours[:shared].sum())
    where = f"on the {counted(shared, 'episode')} that both ran"
    lead, low, high = paired_difference(comparison, name, POLICY)
    by = f"by {100 * abs(lead):.2f} points {where}"
    if their_count if lead > 0 else our_count:
        by += ", but with violations"
    elif lead > 0 and _misses_target(row):
        by += ", but it misses the target"
    earned = lead < 0 and our_count > 0
    if np.isnan(lead):
        found = []
    elif abs(lead) < LEVEL:
        found = [Finding(f"The policy is level with {name} {where}.")]
    elif low is None or high is None or low <= 0 <= high:
        ahead = f"{name} is ahead of the policy" if lead > 0 else f"The policy is ahead of {name}"
        found = [Finding(f"{ahead} {by}, which could be chance.", lead > 0 or earned)]
    else:
        beats = f"{name} beats the policy" if lead > 0 else f"The policy beats {name}"
        found = [Finding(f"{beats} {by}.", lead > 0 or earned)]
    if their_count < our_count:
        fewer = f"{name} has fewer violations than the policy {where}"
        found.append(Finding(f"{fewer}: {their_count:,} against {our_count:,}.", True))
    return found


def _troubles(row: Summary) -> list[Finding]:
    name, sentences = row.controller, []
    if total := sum(row.violations.values()):
        kinds = ", ".join(f"{kind} {count:,}" for kind, count in row.violations.items() if count)
        sentences.append(f"{name} has {counted(total, 'violation')} ({kinds}).")
    if row.failed_solves:
        sentences.append(
            f"{name} found no plan in {counted(row.failed_solves, 'step')}: the problem was "
            "infeasible or the solver failed. A safe command stood in."
        )
    if row.inaccurate_solves:
        sentences.append(f"{name} acted on {counted(row.inaccurate_solves, 'inaccurate solve')}.")
    if row.filter and row.filter.unsafe:
        steps = counted(len(row.filter.unsafe), "step")
        sentences.append(f"The safety filter found no safe command for {name} in {steps}.")
    return [Finding(sentence, name == POLICY) for sentence in sentences]
