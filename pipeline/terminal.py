"""The tables that the commands print when they end."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pipeline.comparison import Summary
from pipeline.search import describe

if TYPE_CHECKING:
    from pipeline.contest import Contest

LEADERBOARD_ROWS = 5


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def leaderboard(contest: "Contest") -> str:
    """Return the best trials on validation, and the settings to keep."""
    rows = [("trial", "score ratio", "violations")]
    for record in contest.ranking()[:LEADERBOARD_ROWS]:
        if record.best is not None:
            rows.append(
                (record.name, f"{record.best.score_ratio:.4f}", str(record.best.violations))
            )
    states = Counter(record.state for record in contest.records.values())
    counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    text = f"Trials on validation ({counts})\n{table(rows)}"
    recipe = contest.recommendation()
    if recipe.seeds > 1 and recipe.overrides:
        text += (
            f"\n  Best over {recipe.seeds} seeds: {describe(recipe.overrides)} "
            f"(mean ratio {recipe.standing.score_ratio:.4f})"
        )
    return text


def comparison_table(summaries: Sequence[Summary], heading: str) -> str:
    """Return each controller's test figures, and the bound."""
    first, filtered = summaries[0].controller, summaries[0].filter is not None
    header = ["controller", "episodes", "score ratio", f"less {first}'s", "violations", "s/episode"]
    rows = [header + ["unfiltered", "change, kW", "unsafe steps"] * filtered]
    remarks = []
    for each in summaries:
        row = [each.controller, str(each.episodes), f"{each.score_ratio.value:.4f}"]
        row.append(f"{each.difference.value:+.4f}" if each.difference else "")
        row += [str(sum(each.violations.values())), f"{each.decision_seconds:.2g}"]
        if each.filter is not None:
            before = f"{each.filter.score_ratio_before.value:.4f}"
            row.append(f"{before}, {sum(each.filter.violations_before.values())} violations")
            row += [f"{each.filter.mean_change_kw:.3g}", str(len(each.filter.unsafe))]
        rows.append(row)
        if each.inaccurate_solves or each.failed_solves:
            solves = f"{each.failed_solves} failed and {each.inaccurate_solves} inaccurate solves"
            remarks.append(f"  {each.controller}: {solves}")
    rows.append(["bound", "", "1.0000", *[""] * (len(rows[0]) - 3)])
    return "\n".join([heading, table(rows), *remarks])
