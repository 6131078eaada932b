"""The tables that the commands print when they end."""

import math
from collections.abc import Sequence
from itertools import compress

from envs.grid.feeder import Feeder
from envs.readers.text import listing
from envs.simulation.survival_curve import CONFIDENCE
from pipeline.checking.duration import survival_matters
from pipeline.evaluation.comparison import Comparison, summaries, survival
from pipeline.evaluation.service import (
    expected_hours,
    group_name,
    other_loads_served,
    priority_groups,
    service,
)

MARK_NOTE = "* This ratio was earned with violations, so the bound does not limit it."
SHOWN_HOURS = (24, 48, 72, 168)  # at which tables for people give the survival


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
    groups, feeder = priority_groups(comparison), comparison.feeder
    rows = [["priority", *map(group_name, groups)]]
    for name in comparison.trajectories:
        _, lost_kwh, hours = (part.mean(axis=0) for part in service(comparison, name, groups))
        rows.append([name, *map("{:.1f} h, {:,.0f} kWh".format, hours, lost_kwh)])
    each = "expected in an outage" if feeder.open_ended else "an episode"
    horizon = expected_hours(feeder).sum()
    return f"Hours of service out of {horizon:.4g}, and energy not served, {each}\n{table(rows)}"


def percent(chance: float) -> str:
    """Return a chance in percent. Only none and all are 0 and 100."""
    return f"{min(max(100 * chance, 0.1), 99.9) if 0 < chance < 1 else 100 * chance:.1f}"


def critical_names(feeder: Feeder) -> str:
    """Name the loads whose survival is measured."""
    return listing(list(compress(feeder.loads.names, feeder.critical_loads)))


def shown_steps(feeder: Feeder) -> dict[str, int]:
    """Return the steps after which tables for people give the survival, by their hours."""
    rules = feeder.rules
    wanted = {*map(rules.steps_before, SHOWN_HOURS), feeder.target_steps, rules.steps}
    return {f"{n * rules.step_hours:.4g} h": n for n in sorted(wanted) if 0 < n <= rules.steps}


def survival_table(comparison: Comparison) -> str:
    """Return each controller's survival at some hours, and what the other loads get."""
    feeder, shown = comparison.feeder, shown_steps(comparison.feeder)
    found = {name: survival(comparison, name) for name in comparison.trajectories}
    first = next(iter(found.values()))
    rows = [["controller", "episodes", *shown, f"interval at {first.hours:g} h", "other loads get"]]
    for name, each in found.items():
        others = other_loads_served(comparison, name)
        rows.append([name, f"{each.episodes:,}"])
        rows[-1] += [percent(each.curve.after(steps).probability) for steps in shown.values()]
        rows[-1].append(f"{percent(each.chance.low)} to {percent(each.chance.high)}")
        rows[-1].append("n/a" if others is None else percent(others))
    heading = f"Survival of {critical_names(feeder)}, in percent"
    if first.target is not None:
        heading += f"; the target is {100 * first.target:g} at {first.hours:g} h"
    weeks = f", and resample {counted(first.weeks, 'week')}" if first.weeks else ""
    demand = "expected demand" if feeder.open_ended else "demand"
    remark = f"Intervals are {CONFIDENCE:.0%}{weeks}. Other loads get this part of their {demand}."
    return f"{heading}\n{table(rows)}\n  {remark}"


def results(comparison: Comparison, heading: str) -> str:
    """Return all the tables. Survival is among them if the user has shown an interest in it."""
    tables = [comparison_table(comparison, heading), service_table(comparison)]
    if survival_matters(comparison.feeder) or comparison.survived:
        tables.insert(1, survival_table(comparison))
    return "\n\n".join(tables)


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
    if comparison.feeder.open_ended:
        remarks.append("Scores weigh each step by the chance that the outage still goes on.")
    if any(each.batched for each in found):
        remarks.append("s/episode is for one episode alone. In a batch, all are decided together.")
    if first.weeks is not None:
        weeks = counted(first.weeks, "week")
        remarks.append(f"The episodes of {first.controller} come from {weeks} of measured weather.")
    remarks += [f"{name} failed: {last_line(e)}" for name, e in comparison.failures.items()]
    return "\n".join([heading, table(rows), *(f"  {remark}" for remark in remarks)])
