"""Demand that varies in time: a table of multipliers with one row per step."""

from collections.abc import Sequence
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


def read_load_profile(path: Path, buses: Sequence[str], steps: int) -> Array:
    """Return demand multipliers, shape (steps, buses).

    A column is named after a loaded bus, or `all` for the buses that have none of their own.
    """
    table = read_table(path, (COUNTERS + EVERY_OTHER_LOAD).__contains__, "profile", MAX_ROWS)
    counter = table.require(*COUNTERS)
    if len(table.rows) != steps:
        raise InputError(
            f"{table.source}: {len(table.rows)} rows, but the feeder has {steps} steps. "
            "Give one row per step, or change feeder.steps."
        )
    columns = _columns_by_bus(table, counter, buses)
    shared = columns.pop(None, None)
    profile = np.ones((steps, len(buses)))
    if shared is not None:
        profile[:] = _multipliers(table, shared)[:, None]
    for bus, column in columns.items():
        profile[:, bus] = _multipliers(table, column)
    return profile[_order(table, counter)]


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
