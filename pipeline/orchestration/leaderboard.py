"""A sweep's best trials, as text."""

from collections import Counter

from pipeline.config.search import describe
from pipeline.evaluation.terminal import table
from pipeline.orchestration.trial_search import TrialSearch

LEADERBOARD_ROWS = 5


def leaderboard(trial_search: TrialSearch) -> str:
    """Return the best trials on validation, and the settings to keep."""
    rows = [("trial", "score ratio", "violations")]
    for record in trial_search.ranking()[:LEADERBOARD_ROWS]:
        if record.best is not None:
            rows.append(
                (record.name, f"{record.best.score_ratio:.4f}", str(record.best.violations))
            )
    states = Counter(record.state for record in trial_search.records.values())
    counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    text = f"Trials on validation ({counts})\n{table(rows)}"
    recipe = trial_search.recommendation()
    if recipe.seeds > 1 and recipe.overrides:
        text += (
            f"\n  Best over {recipe.seeds} seeds: {describe(recipe.overrides)} "
            f"(mean ratio {recipe.standing.score_ratio:.4f})"
        )
    return text
