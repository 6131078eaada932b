"""A sweep's best trials, as text."""

from collections import Counter

from pipeline.config.search import describe
from pipeline.evaluation.terminal import MARK_NOTE, ratio_text, table
from pipeline.orchestration.trial_search import TrialSearch, survival_text
from pipeline.training.validation import ValidationResult

LEADERBOARD_ROWS = 5


def leaderboard(trial_search: TrialSearch) -> str:
    """Return the best trials on validation, and the settings to keep."""
    leaders = [(r.name, r.best) for r in trial_search.ranking()[:LEADERBOARD_ROWS] if r.best]
    unsafe = any(best.violations for _, best in leaders)
    targeted = any(best.survival is not None for _, best in leaders)
    rows = [["trial", "score ratio", "violations"] + ["survival"] * targeted]
    rows[0] += ["depth", "behind the filter"] * unsafe
    for name, best in leaders:
        figures = [ratio_text(best.score_ratio, best.violations), str(best.violations)]
        figures += [survival_text(best)] * targeted
        rows.append([name, *figures] + [f"{best.depth or 0:.2g}", _filtered(best)] * unsafe)
    states = Counter(record.state for record in trial_search.records.values())
    counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    lines = [f"Trials on validation ({counts})", table(rows)]
    settings = trial_search.recommendation()
    if settings.seeds > 1 and settings.overrides:
        mean = ratio_text(settings.result.score_ratio, settings.result.violations)
        lines.append(
            f"  Best over {settings.seeds} seeds: {describe(settings.overrides)} "
            f"(mean ratio {mean}{f', survival {survival_text(settings.result)}' * targeted})"
        )
    return "\n".join(lines + [f"  {MARK_NOTE}"] * unsafe)


def _filtered(result: ValidationResult) -> str:
    if result.filtered_score_ratio is None:
        return ""
    return ratio_text(result.filtered_score_ratio, result.filtered_violations or 0)
