"""A sweep's trials as a table in MLflow's pages, best first, and the link that opens it."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pipeline.config.secrets import without_passwords

if TYPE_CHECKING:
    from mlflow import MlflowClient

RANK = "best/rank"  # a metric. MLflow sorts by one column, and no other gives the sweep's order.
METRICS = (RANK, "best/score_ratio", "best/violations")
NAME, CREATED = "attributes.`Run Name`", "runDateAndNestInfo"  # columns that are always shown
LOCAL_UI = "http://127.0.0.1:5000"  # where a plain `mlflow ui` listens


def save_view(
    client: "MlflowClient",
    experiment_id: str,
    sweep_id: str,
    parameters: Iterable[str],
    with_survival: bool = False,
) -> str:
    """Store the table as a shared view, since a link cannot name columns; return its link."""
    # The widths let γ and δ be seen on a laptop's screen, beside MLflow's two side panels.
    widths = {
        f"metrics.`{key}`": _width(key) for key in METRICS + ("best/survival",) * with_survival
    }
    widths |= {f"params.`{key}`": _width(key) for key in parameters}
    view = {
        "searchFilter": f"tags.`relight.sweep` = '{sweep_id}' and metrics.`{RANK}` > 0",
        "orderByKey": f"metrics.`{RANK}`",  # sorting also unfolds the runs from their parent
        "orderByAsc": True,
        "selectedColumns": list(widths),
        "columnOrder": [NAME, CREATED, *widths],
        "columnWidths": {NAME: 100, CREATED: 40, **widths},
    }
    key = sweep_id[:12]
    client.set_experiment_tag(experiment_id, f"mlflow.sharedViewState.{key}", json.dumps(view))
    uri = client.tracking_uri
    site = without_passwords(uri).rstrip("/") if uri.startswith("http") else LOCAL_UI
    query = f"workflowType=machine_learning&viewStateShareKey={key}"
    return f"{site}/#/experiments/{experiment_id}/runs?{query}"


def _width(title: str) -> int:
    """Return the pixels that show a column's whole title."""
    return 26 + 7 * len(title)
