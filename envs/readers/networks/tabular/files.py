"""Which files hold a network's lines and its loads."""

import re
from collections.abc import Iterator
from pathlib import Path

from envs.errors import InputError
from envs.readers.tables import workbook
from envs.readers.text import listing

SUFFIXES = (".csv", ".tsv", ".txt", *workbook.SUFFIXES)
LINE_WORD = re.compile(r"lines?|branch(?:es)?|edges?")
LOAD_WORDS = ("loads", "load", "nodes", "node", "buses", "busses", "bus")


def find_lines(path: Path) -> Path:
    """Return the table of lines, given it, its folder, or the table of loads beside it."""
    if not path.is_dir():
        if LINE_WORD.search(path.stem.lower()):
            return path
        owners = [file for file in _tables(path.parent) if path.stem.lower() in _partners(file)]
        return owners[0] if len(owners) == 1 and path.suffix == owners[0].suffix else path
    if lines := _table_named(path, "lines"):
        return lines
    tables = [file for file in _tables(path) if not file.stem.lower().startswith(("readme", "~$"))]
    found = [file for file in tables if LINE_WORD.search(file.stem.lower())] or tables
    if len(found) != 1:
        others = f" It could be {listing([file.name for file in found])}." * bool(found)
        raise InputError(
            f"{path}: no lines.csv or lines.xlsx here. Add it, or name the file.{others}"
        )
    return found[0]


def find_loads(lines: Path, under_any_name: bool) -> Iterator[Path]:
    """Yield the files that may hold the loads of these lines, the likeliest first.

    Args:
        under_any_name: Whether loads.csv or nodes.csv will do for lines of another name.
    """
    partners, general = _partners(lines), LOAD_WORDS if under_any_name else ()
    if partners and (named := _table_named(lines.parent, partners[0])):
        yield named
    if lines.suffix.lower() in workbook.SUFFIXES:
        yield lines
    for stem in (*general[:1], *partners[1:], *general[1:]):
        if named := _table_named(lines.parent, stem):
            yield named


def _table_named(folder: Path, stem: str) -> Path | None:
    """Return the folder's table of this name, in any letter case and format."""
    found = [file for file in _tables(folder) if file.stem.lower() == stem]
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are here. Keep one.")
    return found[0] if found else None


def _tables(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.iterdir()) if file.suffix.lower() in SUFFIXES]


def _partners(lines: Path) -> list[str]:
    stem = lines.stem.lower()
    words = ["lines"] * ("lines" in stem) + LINE_WORD.findall(stem)
    return [stem.replace(word, other) for word in words for other in LOAD_WORDS]
