"""Demand that varies in time: a table of multipliers for each step, or for one day."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError, suggestion
from envs.readers.networks.circuit import MAX_ROWS
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.table import Table, column_key, read_table
from envs.readers.text import quoted

COUNTERS = ("step", "hour")
EVERY_OTHER_LOAD = ("all", "multiplier")
MAX_MULTIPLIER = 10


def read_load_profile(
    path: Path,
    buses: Sequence[str],
    steps: int,
    step_hours: float = 1.0,
    groups: Mapping[str, list[int]] | None = None,
    repeats: bool = False,
) -> Array:
    """Return demand multipliers, shape (steps, buses); a day's profile keeps a whole day's steps.

    A column is named after a loaded bus, or `all` for the buses that have none of their own.
    It may also be named after one of `groups`, which lists places in `buses`; later ones prevail.
    A profile that `repeats` may have any number of whole days, and keeps them all.
    """
    table = read_table(path, (COUNTERS + EVERY_OTHER_LOAD).__contains__, "profile", MAX_ROWS)
    counter = table.require(*COUNTERS)
    rows = len(table.rows)
    days = _whole_days(table, counter, step_hours)
    if repeats and not days:
        raise InputError(
            f"{table.source}: with scenario.duration the profile repeats, but its {rows} rows are "
            "not whole days. Give the rows of one or more whole days."
        )
    if rows != steps and days != 1 and not repeats:
        raise InputError(
            f"{table.source}: {rows} rows, but the feeder has {steps} steps. "
            "Give one row per step or the rows of one whole day, or change feeder.steps."
        )
    members = {**(groups or {}), **{bus: [place] for place, bus in enumerate(buses)}}
    columns = _columns_by_bus(table, counter, list(members))
    shared = columns.pop(None, None)
    profile = np.ones((rows, len(buses)))
    if shared is not None:
        profile[:] = _multipliers(table, shared)[:, None]
    for number, places in enumerate(members.values()):
        if number in columns:
            profile[:, places] = _multipliers(table, columns[number])[:, None]
    profile = profile[_order(table, counter)]
    if rows == steps and not repeats:
        return profile
    per_day = 24 / step_hours
    per_day = round(per_day) if math.isclose(per_day, round(per_day), rel_tol=1e-3) else per_day
    cycle = math.ceil(days * per_day)
    kept = cycle * math.ceil(steps / cycle) if repeats else max(steps, cycle)
    return _step_means(profile, np.arange(kept + 1) * rows / (days * per_day))


def _whole_days(table: Table, counter: int, step_hours: float) -> int:
    """Return how many days the rows cover, or 0 if they do not end with one."""
    rows = len(table.rows)
    if rows < 2:
        return 0
    in_hours = table.find("hour") == counter
    row_hours = np.ptp(table.numbers(counter)) / (rows - 1) if in_hours else step_hours
    days = float(rows * row_hours / 24)
    return round(days) if math.isclose(days, round(days), rel_tol=1e-3) else 0


def _step_means(day: Array, edges: Array) -> Array:
    """Repeat a day's rows, and average them between `edges`, which count rows."""
    days, place = np.divmod(edges, len(day))
    before, row = np.vstack([0 * day[0], day.cumsum(axis=0)]), place.astype(np.int64)
    total = days[:, None] * before[-1] + before[row] + (place - row)[:, None] * day[row]
    return np.maximum((np.diff(total, axis=0) / np.diff(edges)[:, None]).round(9), 0)


def _columns_by_bus(table: Table, counter: int, buses: Sequence[str]) -> dict[int | None, int]:
    """Return each bus's column; that of all other buses has the key None."""
    index = {bus.casefold(): i for i, bus in enumerate(buses)}
    index |= {bus: i for i, bus in enumerate(buses)}
    columns: dict[int | None, int] = {}
    for column, title in enumerate(table.titles):
        if column == counter:
            continue
        bus = index.get(title, index.get(title.casefold()))
        if bus is None and column_key(title) not in EVERY_OTHER_LOAD:
            if all(parse_number(cell) is None for cell in table.cells(column)):
                continue  # remarks, or times of day
            raise InputError(
                f"{table.source}: column {column + 1}, {quoted(title)}, names no loaded bus. "
                f"Rename or remove it. {suggestion(title, ['all', *buses])}"
            )
        if columns.setdefault(bus, column) != column:
            raise InputError(f"{table.source}: there are two columns for {title}. Remove one.")
    if not columns:
        raise InputError(f"{table.source}: no multipliers. Add a column all, or one per bus.")
    return columns


def _multipliers(table: Table, column: int) -> Array:
    values = table.numbers(column)
    for row in np.flatnonzero((values < 0) | (values > MAX_MULTIPLIER)):
        cure = (
            f"Give a multiple of the network's load from 0 to {MAX_MULTIPLIER}, not kW or percent."
        )
        raise table.error(row, column, f". {cure}")
    return values


def _order(table: Table, counter: int) -> Indices:
    counts = table.numbers(counter)
    order = np.argsort(counts, kind="stable")
    gaps = np.diff(counts[order])
    if len(gaps):
        usual = np.median(gaps)
        for gap in np.flatnonzero((gaps == 0) | (np.abs(gaps - usual) > usual / 4)):
            raise table.error(
                order[gap + 1], counter, ", which repeats or skips one. Count evenly."
            )
    return order
