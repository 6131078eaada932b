"""The tables in a pandapower JSON file, read as plain data.

pandapower's own loader imports and builds whatever classes a file names; this one never does.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.readers.text import quoted, read_text

CURE = "Write the network with pandapower.to_json, version 2 or later."


@dataclass(frozen=True)
class Element:
    """One row of one table."""

    path: Path
    label: str  # the table and the index, such as line 12
    index: int
    cells: dict[str, Any]

    @property
    def place(self) -> str:
        """Name the element for a message."""
        return f"{self.path}, {self.label}"

    def number(self, column: str, default: float | None = None) -> float:
        """Return a finite figure. Without a default, the cell must hold one."""
        value = self.cells.get(column)
        if default is not None and (value is None or value != value):
            return default
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e100:
            shown = "missing" if value is None else quoted(value)
            raise InputError(f"{self.place}: {column} is {shown}. Give a number.")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        """Return a figure that is safe to divide by."""
        value = self.number(column, default)
        if not 1e-9 < value < 1e12 and value != default:
            raise InputError(f"{self.place}: {column} is {value:g}. Give a positive, real figure.")
        return value

    def flag(self, column: str, default: bool) -> bool:
        """Return a truth value."""
        value = self.cells.get(column)
        if value is not None and value not in (True, False):
            raise InputError(f"{self.place}: {column} is {quoted(value)}. Give true or false.")
        return default if value is None else bool(value)


def read_frames(path: Path) -> tuple[dict[str, list[Element]], float]:
    """Return the rows of every table that is not a result, and the frequency in hertz."""
    text, _ = read_text(path)
    try:
        net = _unwrap(json.loads(text))
        version = str(_unwrap(net.get("version")))
        if "bus" in net and re.match(r"[01]\.", version):
            raise _old_version(path, version)
        frames = {
            name: _elements(path, name, _unwrap(value))
            for name, value in net.items()
            if isinstance(value, dict)
            and value.get("_class") == "DataFrame"
            and not name.startswith(("res_", "_"))
        }
    except InputError:
        raise
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}" if error.doc == text else path
        raise InputError(f"{place}: this is not valid JSON ({error.msg}). {CURE}") from None
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{path}: this is not a pandapower network. {CURE}") from None
    if "bus" not in frames:
        raise InputError(f"{path}: this is not a pandapower network: it has no buses. {CURE}")
    if any("p_kw" in load.cells and "p_mw" not in load.cells for load in frames.get("load", [])):
        raise _old_version(path, "1")
    whole = Element(path, "the network", 0, {"f_hz": _unwrap(net.get("f_hz"))})
    return frames, whole.positive("f_hz", 50.0)


def _old_version(path: Path, version: str) -> InputError:
    return InputError(
        f"{path}: this is from pandapower {version[:20]}, and before version 2 units and signs "
        "were different. Convert it with a current pandapower: "
        "pandapower.to_json(pandapower.from_json(OLD, convert=True), NEW)."
    )


def _unwrap(value: Any) -> Any:
    """Take an object out of its envelope, where it may lie as JSON text."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    return json.loads(value["_object"]) if isinstance(value["_object"], str) else value["_object"]


def _elements(path: Path, table: str, frame: dict[str, Any]) -> list[Element]:
    if "data" not in frame:  # tables with a nested index, which hold no part of the network
        return []
    columns = [str(column) for column in frame["columns"]]
    return [
        Element(path, f"{table} {index}", index, dict(zip(columns, row, strict=True)))
        for index, row in zip(frame["index"], frame["data"], strict=True)
    ]
