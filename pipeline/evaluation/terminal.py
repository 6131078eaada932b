"""The tables that the commands print when they end."""

from collections.abc import Sequence

from pipeline.evaluation.comparison import Summary


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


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
