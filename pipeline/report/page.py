"""Puts the findings, the tables and the charts on one page."""

import base64
import calendar
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from envs.grid.phase_network import PhaseNetwork
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.survival_curve import CONFIDENCE
from pipeline.checking.duration import survival_matters
from pipeline.checking.layout import has_coordinates
from pipeline.evaluation.comparison import (
    Comparison,
    Curve,
    summaries,
    survival_by_month,
)
from pipeline.evaluation.service import (
    expected_hours,
    group_name,
    other_loads_served,
    priority_groups,
    service,
)
from pipeline.evaluation.terminal import counted, critical_names, percent, shown_steps
from pipeline.report import network_charts, operation_charts, survival_charts, training_charts
from pipeline.report.findings import POLICY, findings
from pipeline.report.gaps import LABELS, collect_gaps, gaps_chart
from pipeline.report.style import as_png


@dataclass(frozen=True)
class Report:
    """A page that needs no other file and no network."""

    html: str
    figures: dict[str, bytes]  # the page's charts as PNG, by a name such as `load`


def render(
    comparison: Comparison, curves: Sequence[Curve] = (), title: str = "", warning: str = ""
) -> Report:
    """Return the report, with `warning` at its top. A section with no data is left out."""
    rows, gaps = summaries(comparison), collect_gaps(comparison)
    curves = training_charts.drawable(curves)
    episode = operation_charts.shown_episode(comparison)
    featured = POLICY if POLICY in comparison.trajectories else rows[0].controller

    charts: dict[str, Callable[[], Figure]] = {
        "score": partial(operation_charts.score_chart, comparison, rows),
        "survival": partial(survival_charts.survival_chart, comparison, rows),
        "load": partial(operation_charts.load_chart, comparison),
        "dispatch": partial(operation_charts.dispatch_chart, comparison, episode),
        "stores": partial(operation_charts.stores_chart, comparison, episode),
        "feeder": partial(network_charts.feeder_chart, comparison, featured),
        "voltage": partial(network_charts.voltage_chart, comparison),
    }
    most = survival_charts.most_played(rows)
    months = {row.controller: survival_by_month(comparison, row.controller) for row in most}
    if any(months.values()):
        charts["survival_by_month"] = partial(survival_charts.months_chart, comparison, most)
    network = comparison.feeder.network
    if isinstance(network, PhaseNetwork):
        charts["feeder"] = partial(network_charts.phase_map, comparison, featured, network)
        charts["phase_limits"] = partial(
            network_charts.phase_limits_chart, comparison, featured, network
        )
    if comparison.feeder.turbines.any_switched:
        charts["commitment"] = partial(operation_charts.commitment_chart, comparison, episode)
    if curves:
        charts["learning"] = partial(training_charts.learning_chart, curves)
    if len({(curve.gamma, curve.trust_region) for curve in curves}) > 1:
        charts["settings_map"] = partial(training_charts.map_chart, curves)
    if gaps:
        charts["gaps"] = partial(gaps_chart, comparison, gaps)
    figures = {name: as_png(draw) for name, draw in charts.items()}

    groups = priority_groups(comparison)
    html = _template().render(
        title=title or f"Load restoration on feeder {comparison.feeder.name}",
        warning=warning,
        feeder=comparison.feeder,
        rows=rows,
        unsafe=any(any(row.violations.values()) for row in rows),
        findings=findings(comparison, rows),
        priorities=[group_name(group) for group in groups],
        service={name: service(comparison, name, groups) for name in comparison.trajectories},
        horizon=expected_hours(comparison.feeder).sum(),
        survival_first=survival_matters(comparison.feeder),
        critical=critical_names(comparison.feeder),
        shown_steps=shown_steps(comparison.feeder),
        others={name: other_loads_served(comparison, name) for name in comparison.trajectories},
        months=months,
        month_names=calendar.month_abbr,
        confidence=CONFIDENCE,
        kinds=VIOLATION_KINDS,
        episode=episode,
        featured=featured,
        to_scale=has_coordinates(network),
        trials=len(curves),
        gaps={LABELS[key]: {n: gap.max() for n, gap in each.items()} for key, each in gaps.items()},
        planners=[
            name for name in comparison.trajectories if any(name in g for g in gaps.values())
        ],
        images={name: base64.b64encode(png).decode() for name, png in figures.items()},
    )
    return Report(html, figures)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        counted=counted, percent=percent, points=_points, duration=_duration, by_episode=_by_episode
    )
    return environment.from_string((files("pipeline.report") / "page.html").read_text("utf-8"))


def _points(ratio: float, sign: str = "") -> str:
    return "n/a" if math.isnan(ratio) else f"{100 * ratio:{sign}.2f}".replace("-", "−")


def _duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 0.1 else f"{1000 * seconds:.2f} ms"


def _by_episode(places: Sequence[tuple[int, int]]) -> dict[int, list[int]]:
    steps = defaultdict(list)
    for episode, step in places:
        steps[episode].append(step)
    return steps
