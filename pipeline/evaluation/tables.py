"""A comparison as four CSV tables: episodes, service, schedule and buses."""

import csv
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envs.files import write_atomically
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.signals import running_units
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.service import priority_groups, service

Columns = dict[str, NDArray[Any]]  # by header; they broadcast to one shape, with a row per entry
DECIMALS = 9


def write_tables(comparison: Comparison, out: Path) -> None:
    """Write episodes.csv, service.csv, schedule.csv and buses.csv into `out`."""
    tables = {
        "episodes.csv": _episodes,
        "service.csv": _service,
        "schedule.csv": _schedule,
        "buses.csv": _buses,
    }
    for file, columns_of in tables.items():
        write_atomically(out / file, _csv(comparison, columns_of))


def _csv(comparison: Comparison, columns_of: Callable[[Comparison, str], Columns]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    for number, name in enumerate(comparison.trajectories):
        columns = {"controller": _texts([name]), **columns_of(comparison, name)}
        if number == 0:
            writer.writerow(columns)
        tidy = [c.round(DECIMALS) + 0.0 if c.dtype == float else c for c in columns.values()]
        cells = (column.ravel().tolist() for column in np.broadcast_arrays(*tidy))
        writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def _texts(names: Sequence[str]) -> NDArray[Any]:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    formula = ("=", "+", "-", "@")
    return np.array([f"'{n}" if n.lstrip().startswith(formula) else n for n in names], object)


def _episodes(comparison: Comparison, name: str) -> Columns:
    trajectory = comparison.trajectories[name]
    episodes = trajectory.episodes()
    count = len(episodes.score)

    def total(note: str) -> NDArray[Any]:
        return np.asarray(trajectory.notes.get(note, np.zeros((1, count))).sum(axis=0))

    columns = {
        "episode": np.arange(count),
        "score": episodes.score,
        "bound": comparison.bounds[:count],
        "served_kwh": episodes.served_kwh,
        "shed_kwh": episodes.shed_kwh,
        "violations": episodes.violations.sum(axis=1),
        "decision_seconds": episodes.decision_seconds,
        **{f"{k}_violations": episodes.violations[:, i] for i, k in enumerate(VIOLATION_KINDS)},
        "inaccurate_solves": total("solve_inaccurate").astype(int),
        "failed_solves": total("solve_failed").astype(int),
    }
    if comparison.unfiltered:
        before = comparison.unfiltered.get(name, trajectory).episodes()
        columns["unfiltered_score"] = before.score
        columns["unfiltered_violations"] = before.violations.sum(axis=1)
        columns["filter_change_kw"] = total("filter_change_kw")
        columns["filter_unsafe_steps"] = total("filter_unsafe").astype(int)
    return columns


def _service(comparison: Comparison, name: str) -> Columns:
    groups = priority_groups(comparison, most=None)
    figures = service(comparison, name, groups)
    episode = np.arange(len(figures.demand_kwh))[:, None]
    return {"episode": episode, "priority": np.concatenate(groups), **figures._asdict()}


def _by_episode(**columns: NDArray[Any]) -> Columns:
    """Number the rows of (steps, scenarios, things) columns, and put the episode outermost."""
    steps, episodes, _ = np.broadcast_shapes(*(column.shape for column in columns.values()))
    return {
        "episode": np.arange(episodes)[:, None, None],
        "step": np.arange(steps)[:, None],
        **{key: c.swapaxes(0, 1) if c.ndim == 3 else c for key, c in columns.items()},
    }


def _schedule(comparison: Comparison, name: str) -> Columns:
    """Generation is positive, so a load's power is negative. Its `available_kw` is its demand."""
    feeder, trajectory = comparison.feeder, comparison.trajectories[name]
    loads, units, applied = feeder.loads, feeder.units, trajectory.applied
    count = applied.pickup.shape[1]
    demand_kw, demand_kvar = comparison.demand(count)
    online = comparison.scenarios.online[:count].swapaxes(0, 1)
    on_offer = np.full(online.shape, "", object)
    actual_kw = comparison.scenarios.actual_kw[:count].swapaxes(0, 1)
    on_offer[..., units.renewables] = (actual_kw * online[..., units.renewables]).round(DECIMALS)
    requested, running = trajectory.requested, running_units(feeder, online, applied.p_kw)
    return _by_episode(
        kind=np.array(("load",) * len(loads) + units.kinds, object),
        name=_texts(loads.names + units.names),
        bus=_texts(feeder.network.buses)[np.concatenate([loads.bus, units.bus])],
        requested_kw=np.dstack([-requested.pickup * demand_kw, requested.p_kw]),
        p_kw=np.dstack([-applied.pickup * demand_kw, applied.p_kw]),
        q_kvar=np.dstack([-applied.pickup * demand_kvar, applied.q_kvar]),
        available_kw=np.dstack([demand_kw.round(DECIMALS), on_offer]),
        running=np.dstack([np.full(demand_kw.shape, "", object), running.astype(int)]),
    )


def _buses(comparison: Comparison, name: str) -> Columns:
    trajectory = comparison.trajectories[name]
    columns = {
        "bus": _texts(comparison.feeder.network.buses),
        "v_pu": trajectory.flows.voltage_pu,
        "frequency_hz": trajectory.outcomes.frequency_hz[..., None],
    }
    if comparison.unfiltered:
        unsafe = trajectory.notes.get("filter_unsafe", np.zeros(trajectory.decision_seconds.shape))
        columns["filter_unsafe"] = unsafe.astype(int)[..., None]
    return _by_episode(**columns)
