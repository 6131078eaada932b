"""The tables that the commands print when they end."""

import math
from collections.abc import Sequence

from pipeline.evaluation.comparison import Comparison, summaries
from pipeline.evaluation.service import group_name, priority_groups, service

MARK_NOTE = "* This ratio was earned with violations, so the bound does not limit it."


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 step` or `1,200 steps`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def ratio_text(ratio: float, violations: int = 0, sign: str = "") -> str:
    """Return a score ratio, marked if limits were broken for it."""
    return "n/a" if math.isnan(ratio) else f"{'*' * (violations > 0)}{ratio:{sign}.4f}"


def last_line(error: str) -> str:
    """Return the line of a traceback that names the error."""
    return error.strip().splitlines()[-1]


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def service_table(comparison: Comparison) -> str:
    """Return each controller's hours of service and energy not served, by priority."""
    groups, rules = priority_groups(comparison), comparison.feeder.rules
    rows = [["priority", *map(group_name, groups)]]
    for name in comparison.trajectories:
        _, lost_kwh, hours = (part.mean(axis=0) for part in service(comparison, name, groups))
        rows.append([name, *map("{:.1f} h, {:,.0f} kWh".format, hours, lost_kwh)])
    horizon = rules.steps * rules.step_hours
    return (
        f"Hours of service out of {horizon:.4g}, and energy not served, an episode\n{table(rows)}"
    )


def comparison_table(comparison: Comparison, heading: str) -> str:
    """Return each controller's test figures, and the bound."""
    found = summaries(comparison)
    first, filtered = found[0], found[0].filter is not None
    header = ["controller", "episodes", "score ratio", f"less {first.controller}'s", "violations"]
    header += ["s/episode", "in a batch"]
    rows = [header + ["unfiltered", "change, kW", "unsafe steps"] * filtered]
    remarks = []
    for each in found:
        violations = sum(each.violations.values())
        row = [each.controller, str(each.episodes), ratio_text(each.score_ratio.value, violations)]
        row.append(ratio_text(each.difference.value, sign="+") if each.difference else "")
        row += [str(violations), f"{each.alone_seconds:.2g}"]
        row.append(f"{each.decision_seconds:.2g}" if each.batched else "")
        if each.filter is not None:
            count = sum(each.filter.violations_before.values())
            before = ratio_text(each.filter.score_ratio_before.value, count)
            row.append(f"{before}, {counted(count, 'violation')}")
            row += [f"{each.filter.mean_change_kw:.3g}", str(len(each.filter.unsafe))]
        rows.append(row)
        if each.inaccurate_solves or each.failed_solves:
            solves = f"{each.failed_solves} failed and {each.inaccurate_solves} inaccurate solves"
            remarks.append(f"{each.controller}: {solves}")
    no_ratio = math.isnan(first.score_ratio.value)
    rows.append(["bound", "", "n/a" if no_ratio else "1.0000", *[""] * (len(rows[0]) - 3)])

    if any(cell.startswith("*") for row in rows for cell in row):
        remarks.insert(0, MARK_NOTE)
    if any(row[2] == "n/a" for row in rows):
        remarks.append("n/a: the bound is near zero on these episodes, so there is no ratio.")
    if any(each.batched for each in found):
        remarks.append("s/episode is for one episode alone. In a batch, all are decided together.")
    if first.weeks is not None:
        weeks = counted(first.weeks, "week")
        remarks.append(f"The episodes of {first.controller} come from {weeks} of measured weather.")
    remarks += [f"{name} failed: {last_line(e)}" for name, e in comparison.failures.items()]
    return "\n".join([heading, table(rows), *(f"  {remark}" for remark in remarks)])
