"""What the tables of lines and of loads share: their rows, bus names, status and figures."""

import math
from collections.abc import Mapping

import numpy as np

from envs.arrays import Array
from envs.readers.networks.tabular.columns import Columns
from envs.readers.tables.table import Table, column_key

BLANK = ("", "-", "--", "–", "—")
TOTALS = ("total", "totals", "sum", "totalload")
STATUS: Mapping[str, bool] = {
    **dict.fromkeys(("", "1", "1.0", "true", "yes", "y", "on", "closed"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "n", "off", "open"), False),
}


def rows_with(columns: Columns, *names: str) -> Table:
    """Return the table without its totals, nor rows that only a table beside it fills."""
    table, positions = without_totals(columns, *names), [columns.require(name) for name in names]
    filled = [i for i, row in enumerate(table.rows) if any(row[p] not in BLANK for p in positions)]
    is_shared = columns.peek("bus") and columns.peek("p_kw")
    return table.only(filled) if is_shared else table


def without_totals(columns: Columns, *names: str) -> Table:
    """Return the table without a last row of totals, which leaves one of these columns empty."""
    table, positions = columns.table, [columns.require(name) for name in names]
    last = table.rows[-1] if table.rows else []
    if any(column_key(cell) in TOTALS for cell in last) and any(not last[p] for p in positions):
        return table.only(range(len(table.rows) - 1))
    return table


def optional_numbers(
    columns: Columns, name: str, default: float, within: tuple[float, float] = (-math.inf, math.inf)
) -> Array:
    """Return a column's figures, with `default` where it is empty or missing."""
    column = columns.find(name)
    if column is None:
        return np.full(len(columns.table.rows), default)
    values = columns.numbers(name, default)
    for row in np.flatnonzero((values < within[0]) | (values > within[1])):
        allowed = f"{within[0]:g} " + ("or more" if within[1] == math.inf else f"to {within[1]:g}")
        raise columns.table.error(row, column, f". Give {allowed}, or leave it empty.")
    return values


def bus_names(columns: Columns, name: str) -> list[str]:
    """Return a column of buses, none of which may be empty."""
    column = columns.require(name)
    names = columns.table.cells(column)
    if "" in names:
        raise columns.table.error(names.index(""), column, ". Name the bus, or remove the row.")
    return names


def rows_in_service(columns: Columns) -> list[bool]:
    """Return whether each row's status is closed, as it is where none is given."""
    table, column = columns.table, columns.find("status")
    if column is None:
        return [True] * len(table.rows)
    words = [cell.casefold().replace(",", ".") for cell in table.cells(column)]
    for row, word in enumerate(words):
        if word not in STATUS:
            raise table.error(row, column, ". Write 1 or closed, 0 or open.")
    return [STATUS[word] for word in words]
