"""Relaxation gaps: how far each controller's own plan was from the exact equations."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from envs.arrays import Array
from pipeline.evaluation.comparison import Comparison
from pipeline.report.operation_charts import TIME_LABEL, stairs
from pipeline.report.style import legend_above, line_style, panels

LABELS = {
    "cone": "Cone gap (p.u.)",
    "droop": "Droop voltage gap (p.u.)",
    "overlap": "Charge and discharge at once (kW)",
}
FLOOR = 1e-12  # a logarithmic axis cannot show an exact zero

Gaps = dict[str, dict[str, Array]]  # by gap, then controller: (steps, episodes, things)


def collect_gaps(comparison: Comparison) -> Gaps:
    """Return the sizes of the gaps that controllers noted."""
    gaps: Gaps = {key: {} for key in LABELS}
    for name, run in comparison.trajectories.items():
        notes = run.notes
        found = {"cone": notes.get("cone_gap"), "droop": notes.get("droop_gap_pu")}
        if "charge_kw" in notes:
            found["overlap"] = np.minimum(notes["charge_kw"], notes["discharge_kw"])
        for key, values in found.items():
            if values is not None and values.size:
                gaps[key][name] = np.abs(values)
    return {key: by_name for key, by_name in gaps.items() if by_name}


def gaps_chart(comparison: Comparison, gaps: Gaps) -> Figure:
    """The largest cone gap of each line, and the largest of the other two in each step."""
    figure, axes = panels(1, len(gaps), 3.2)
    for ax, (key, by_name) in zip(axes[0], gaps.items(), strict=True):
        for name, values in by_name.items():
            style = line_style(comparison, name)
            if key == "cone":
                by_line = values.max(axis=(0, 1))
                by_line[by_line == 0] = np.nan
                ax.plot(np.maximum(by_line, FLOOR), ".", markersize=4, **style)
            else:
                stairs(ax, comparison, np.maximum(values.max(axis=(1, 2)), FLOOR), **style)
        ax.set(title=LABELS[key], xlabel="Line, in tree order" if key == "cone" else TIME_LABEL)
        if any(values.any() for values in by_name.values()):
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            ax.yaxis.set_minor_formatter(NullFormatter())
    legend_above(figure, *axes[0])
    return figure
