"""A comparison as CSV tables: episodes, survival, service, schedule and buses."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envs.files import write_together
from envs.grid.network import Network
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.signals import running_units
from envs.simulation.survival_curve import SurvivalCurve
from pipeline.evaluation.comparison import Comparison, survival, survival_by_month
from pipeline.evaluation.node_voltages import node_voltages
from pipeline.evaluation.service import priority_groups, service

Columns = dict[str, NDArray[Any]]  # by header; they broadcast to one shape, with a row per entry
Table = Callable[[Comparison, str], Iterator[Columns]]  # a controller's rows, in blocks
DECIMALS = 9


def write_tables(comparison: Comparison, out: Path) -> None:
    """Write every table into `out`."""
    large = {"schedule.csv": _schedule, "buses.csv": _buses}
    texts = {file: _csv(comparison, table) for file, table in large.items()}
    write_together(out, {**small_tables(comparison), **texts})


def small_tables(comparison: Comparison) -> dict[str, bytes]:
    """Return the tables that have no row for each step of each episode, by their file's name."""
    tables = {
        "episodes.csv": _episodes,
        "survival.csv": _survival,
        "survival_by_month.csv": _survival_by_month,
        "service.csv": _service,
    }
    return {file: "".join(_csv(comparison, table)).encode() for file, table in tables.items()}


def _csv(comparison: Comparison, blocks_of: Table) -> Iterator[str]:
    """Yield the text in parts, as a large circuit has millions of rows."""
    blocks = (
        {"controller": _texts([name]), **block}
        for name in comparison.trajectories
        for block in blocks_of(comparison, name)
    )
    for number, columns in enumerate(blocks):
        text = io.StringIO()
        writer = csv.writer(text)
        if number == 0:
            writer.writerow(columns)
        tidy = [c.round(DECIMALS) + 0.0 if c.dtype == float else c for c in columns.values()]
        cells = (column.ravel().tolist() for column in np.broadcast_arrays(*tidy))
        writer.writerows(zip(*cells, strict=True))
        yield text.getvalue()


def _texts(names: Sequence[str]) -> NDArray[Any]:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    formula = ("=", "+", "-", "@")
    return np.array([f"'{n}" if n.lstrip().startswith(formula) else n for n in names], object)


def _episodes(comparison: Comparison, name: str) -> Iterator[Columns]:
    trajectory = comparison.trajectories[name]
    episodes = trajectory.episodes()
    count, feeder = len(episodes.score), comparison.feeder
    mt, hours, fuel = feeder.turbines, feeder.rules.step_hours, trajectory.states.fuel
    turbine_kw = trajectory.applied.p_kw[..., feeder.units.turbines].clip(min=0)
    runs = turbine_kw > 0
    starts = runs & (trajectory.states.turbine_kw <= 0) & mt.switched
    stamps = comparison.start_times.stamps[:count] if comparison.start_times else [""]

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
    yield columns | {
        "survived_hours": comparison.survived_steps(name) * hours,
        "start_time": _texts(stamps),
        "fuel_used": (fuel - mt.fuel_after(fuel, turbine_kw, runs, hours)).sum(axis=(0, 2)),
        "starts": starts.sum(axis=(0, 2)),
    }


def _ends_of_steps(comparison: Comparison) -> NDArray[Any]:
    rules = comparison.feeder.rules
    return np.arange(1.0, rules.steps + 1) * rules.step_hours


def _survival(comparison: Comparison, name: str) -> Iterator[Columns]:
    yield {"hours": _ends_of_steps(comparison), **survival(comparison, name).curve._asdict()}


def _survival_by_month(comparison: Comparison, name: str) -> Iterator[Columns]:
    """Weather without dates leaves the header alone."""
    by_month, hours = survival_by_month(comparison, name), _ends_of_steps(comparison)
    curves = np.reshape([each.curve for each in by_month.values()], (-1, 3, len(hours)))
    yield {
        "month": np.array(list(by_month))[:, None],
        "episodes": np.array([each.episodes for each in by_month.values()])[:, None],
        "hours": hours,
        **SurvivalCurve(*curves.swapaxes(0, 1))._asdict(),
    }


def _service(comparison: Comparison, name: str) -> Iterator[Columns]:
    groups = priority_groups(comparison, most=None)
    figures = service(comparison, name, groups, expected=False)._asdict()
    if comparison.feeder.open_ended:
        expected = service(comparison, name, groups)._asdict()
        figures |= {f"expected_{key}": values for key, values in expected.items()}
    episode = np.arange(len(figures["demand_kwh"]))[:, None]
    yield {"episode": episode, "priority": np.concatenate(groups), **figures}


def _by_episode(**columns: NDArray[Any]) -> Columns:
    """Number the rows of (steps, scenarios, things) columns, and put the episode outermost."""
    steps, episodes, _ = np.broadcast_shapes(*(column.shape for column in columns.values()))
    return {
        "episode": np.arange(episodes)[:, None, None],
        "step": np.arange(steps)[:, None],
        **{key: c.swapaxes(0, 1) if c.ndim == 3 else c for key, c in columns.items()},
    }


def _schedule(comparison: Comparison, name: str) -> Iterator[Columns]:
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
    yield _by_episode(
        kind=np.array(("load",) * len(loads) + units.kinds, object),
        name=_texts(loads.names + units.names),
        bus=_texts(feeder.network.buses)[np.concatenate([loads.bus, units.bus])],
        requested_kw=np.dstack([-requested.pickup * demand_kw, requested.p_kw]),
        p_kw=np.dstack([-applied.pickup * demand_kw, applied.p_kw]),
        q_kvar=np.dstack([-applied.pickup * demand_kvar, applied.q_kvar]),
        available_kw=np.dstack([demand_kw.round(DECIMALS), on_offer]),
        running=np.dstack([np.full(demand_kw.shape, "", object), running.astype(int)]),
    )


def _buses(comparison: Comparison, name: str) -> Iterator[Columns]:
    trajectory = comparison.trajectories[name]
    unsafe = trajectory.notes.get("filter_unsafe", np.zeros(trajectory.decision_seconds.shape))
    for episode, voltages in enumerate(_voltages(comparison, name)):
        columns = {
            "episode": np.array([episode]),
            "step": np.arange(len(unsafe))[:, None],
            **voltages,
            "frequency_hz": trajectory.outcomes.frequency_hz[:, [episode]],
        }
        if comparison.unfiltered:
            columns["filter_unsafe"] = unsafe[:, [episode]].astype(int)
        yield columns


def _voltages(comparison: Comparison, name: str) -> Iterator[Columns]:
    """Yield each episode's, by step and bus or, on a circuit, by step and node."""
    network = comparison.feeder.network
    buses = _texts(network.bus_names)
    if isinstance(network, Network):
        for voltage_pu in comparison.trajectories[name].flows.voltage_pu.swapaxes(0, 1):
            yield {"bus": buses, "v_pu": voltage_pu}
        return
    nodes = np.lexsort((network.node_phase, network.node_bus))
    nodes = nodes[network.node_phase[nodes] <= 3]
    for phasors in node_voltages(comparison, name):
        yield {
            "bus": buses[network.node_bus[nodes]],
            "phase": network.node_phase[nodes],
            "v_pu": np.abs(phasors[:, nodes]),
            "angle_deg": np.angle(phasors[:, nodes], deg=True),
        }
