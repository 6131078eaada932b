"""The titles and units that a network table's columns may have."""

import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from envs.arrays import Array
from envs.errors import InputError
from envs.readers.tables.table import Table, column_key

LINE_COLUMNS = (
    "from", "to", "r_ohm", "x_ohm", "ampacity_a", "status", "kv", "to_kv", "ratio", "b_us",
)  # fmt: skip
LOAD_COLUMNS = (
    "bus", "p_kw", "q_kvar", "priority", "status", "shunt_kw", "shunt_kvar", "source_pu",
)  # fmt: skip
REQUIRED_OF_LINES, REQUIRED_OF_LOADS = LINE_COLUMNS[:4], LOAD_COLUMNS[:3]
SYNONYMS = {
    "from": ("from_bus", "from_node"),
    "to": ("to_bus", "to_node"),
    "bus": ("node",),
    "r_ohm": ("r_ohms",),
    "x_ohm": ("x_ohms",),
    "status": ("in_service", "closed"),
    "kv": ("base_kv", "from_kv"),
    "ratio": ("tap",),
}

OHM = {"ohm": 1.0, "ohms": 1.0, "mohm": 1e-3}
KW = {"kw": 1.0, "mw": 1e3, "w": 1e-3}
KVAR = {"kvar": 1.0, "mvar": 1e3, "var": 1e-3}
KM = {
    "km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344,
    "ft": 0.3048e-3, "feet": 0.3048e-3, "kft": 0.3048, "1000ft": 0.3048,
}  # fmt: skip
BUS, NUMBER = "(?:bus|node|nd)", "(?:no|nr|num|number|id|name)"
OF_LOAD = "(?:nominal|peak|max|maximum|total|base|load|demand|power)*"
AT_END = f"(?:(?:at(?:the)?)?(?:receiving|to)(?:end)?{BUS}?)?"


class Spelling(NamedTuple):
    """What else a column is called: a pattern for its key, which a unit may follow."""

    pattern: str
    units: Mapping[str, float] = {}  # each as a multiple of the reference column's unit
    partner: str = ""  # with one, the unit may be left out, and is then like the partner's


def _end(words: str, marks: str, letter: str) -> Spelling:
    return Spelling(
        f"{BUS}?(?:{words})(?:end)?{BUS}?{NUMBER}?(?:{marks})?|{BUS}(?:{marks})|{letter}(?:bus|b)|"
        + marks[0]
    )


def _power(symbols: str, units: Mapping[str, float], partner: str) -> Spelling:
    unit_alone = f"(?=(?:in)?(?:{'|'.join(units)})$)"
    return Spelling(
        f"{OF_LOAD}{AT_END}{OF_LOAD}(?:(?:{symbols}){OF_LOAD}{AT_END}(?:{symbols})?|{unit_alone})",
        units, partner,
    )  # fmt: skip


OTHER_TITLES = {
    "from": _end("from|fr|sending|send|sn|se|start|source|parent|upstream", "i|1|a", "f"),
    "to": _end("to|receiving|receive|recv|rec|rc|re|end|target|child|downstream", "j|2|b", "t"),
    "r_ohm": Spelling("(?:line|branch)?(?:resistance|res|r)(?:r|1|ij|line)?", OHM, "x_ohm"),
    "x_ohm": Spelling("(?:line|branch)?(?:reactance|x)(?:x|1|l|ij|line)?", OHM, "r_ohm"),
    "length": Spelling("(?:line)?(?:length|len|distance|l)", KM),
    "ampacity_a": Spelling(
        "imax|maxi|ampacity|(?:max|maximum|rated)current|(?:current)?(?:rating|limit|capacity)",
        {"a": 1.0, "amp": 1.0, "amps": 1.0, "ka": 1e3},
    ),
    "b_us": Spelling("b(?!us)|susceptance", {"us": 1.0, "micros": 1.0, "ms": 1e3}),
    "status": Spelling("state|brstatus|(?:line|branch|switch)status"),
    "kv": Spelling("(?:base|nominal|rated)?(?:voltage|v|u)(?:n|nom|base)?", {"kv": 1.0}),
    "bus": Spelling(f"(?:load)?{BUS}(?:s|es|i|{NUMBER})?"),
    "id": Spelling(NUMBER),
    "type": Spelling(f"{BUS}?type|tb"),
    "p_kw": _power("p[ldj]?|real|active", KW, "q_kvar"),
    "q_kvar": _power("q[ldj]?|reactive", KVAR, "p_kw"),
    "power_factor": Spelling("pf|powerfactor|cos(?:phi|φ)"),
    "shunt_kvar": Spelling("qc|qcap|(?:shunt)?cap(?:acitors?)?", KVAR),
}
# Signs that impedances are per unit: a line above the header, or MATPOWER's other columns.
PER_UNIT = re.compile(r"\bp\.?u\b|per.?unit|base.?mva|mva.?base|\bs_?base|\brate_?a\b", re.I)


class Column(NamedTuple):
    """Where a quantity stands, and in what."""

    position: int
    factor: float | None = 1.0  # to the reference column's unit; None if the title states none
    per_km: float | None = None  # the length that each figure is for


def _key(title: str) -> str:
    """Reduced to its letters, b_us would be a bus."""
    return "bmicros" if re.fullmatch(r"b[\W_]+[uµμ]s\W*", title, re.I) else column_key(title)


@cache
def _reference_keys(name: str) -> set[str]:
    return {_key(title) for title in (name, *SYNONYMS.get(name, ()))}


def _match(name: str, key: str, position: int = 0) -> Column | None:
    if name not in OTHER_TITLES or len(key) > 80:
        return None
    pattern, units, partner = OTHER_TITLES[name]
    unit = f"(?:(?:in)?(?P<unit>{'|'.join(units)})){'?' * bool(partner)}" if units else ""
    per = f"(?:(?:per)?(?P<per>{'|'.join(KM)}))?" if units is OHM else ""
    if not key or not (found := re.fullmatch(f"(?:{pattern}){unit}{per}", key)):
        return None
    parts = found.groupdict()
    return Column(
        position, units.get(parts["unit"]) if units else 1.0, KM.get(parts.get("per", ""))
    )


def is_title(columns: tuple[str, ...], required: tuple[str, ...], key: str) -> bool:
    """Say whether a key is a reference title, or another title of a required column."""
    is_reference = any(key in _reference_keys(name) for name in columns)
    return is_reference or any(_match(name, key) for name in required)


def has_reference_titles(table: Table, names: tuple[str, ...]) -> bool:
    """Say whether these columns all go by their reference titles."""
    keys = {_key(title) for title in table.titles}
    return all(keys & _reference_keys(name) for name in names)


class Columns:
    """Finds a table's columns, converts their units, and remembers what it used and assumed."""

    def __init__(self, table: Table, other_titles: bool) -> None:
        self.table = table
        self.used: set[int] = set()
        self.assumed: list[str] = []
        self._other_titles = other_titles

    def peek(self, name: str) -> Column | None:
        """Return the column for a quantity: by preference one that states more of its unit."""
        keys = list(enumerate(map(_key, self.table.titles)))
        is_reference = name in LINE_COLUMNS + LOAD_COLUMNS
        found = [Column(i) for i, key in keys if is_reference and key in _reference_keys(name)]
        if not found and self._other_titles:
            found = [column for i, key in keys if (column := _match(name, key, i))]
            ranks = [(column.factor is None, column.per_km is not None) for column in found]
            found = [each for each, rank in zip(found, ranks, strict=True) if rank == min(ranks)]
        if len(found) > 1:
            titles = " and ".join(self.table.titles[column.position] for column in found[:2])
            raise InputError(f"{self.table.source}: the columns {titles} say the same. Remove one.")
        return found[0] if found else None

    def find(self, name: str) -> int | None:
        """Return a column's position, if the table has it, and count it as used."""
        column = self.peek(name)
        if column is None:
            return None
        self.used.add(column.position)
        return column.position

    def require(self, name: str) -> int:
        """Return the position of a column that the table must have."""
        position = self.find(name)
        if position is None:
            per_unit = any(_match(name, _key(t).removesuffix("pu")) for t in self.table.titles)
            raise InputError(
                f"{self.table.source}: no column {name}; the header has {self.table.header}. "
                + (_FROM_PER_UNIT if per_unit else "Add it, or rename the column that holds it.")
            )
        return position

    def numbers(self, name: str, default: float | None = None) -> Array:
        """Return a column in the unit of its reference title."""
        position, column = self.require(name), self.peek(name)
        assert column is not None
        values = self.table.numbers(position, default)
        values *= self._assume_unit(name, column) if column.factor is None else column.factor
        if column.per_km is not None:
            if self.peek("length") is None:
                raise InputError(
                    f"{self.table.source}: {self.table.titles[position]} is per length. Add a "
                    "column of lengths with their unit in its title, such as length_km."
                )
            values *= self.numbers("length") / column.per_km
        return values

    def _assume_unit(self, name: str, column: Column) -> float:
        table, (_, units, partner) = self.table, OTHER_TITLES[name]
        other = self.peek(partner)
        factor = (other and other.factor) or 1.0
        unit = next(unit for unit in units if units[unit] == factor)
        if units is OHM:
            per_length = any(re.match("(line)?(len|distance)", _key(t)) for t in table.titles)
            per_length |= bool(self.peek("length") or (other and other.per_km))
            doubt = "per length" if per_length and column.per_km is None else ""
            if PER_UNIT.search("\t".join([table.preamble, *filter(_is_of_line, table.titles)])):
                doubt = "per unit"
        else:
            doubt = "in MW or per unit" * bool(re.search(r"\bMW\b|\bp\.?u\b", table.preamble))
        title = table.titles[column.position]
        if doubt:
            raise InputError(
                f"{table.source}: {title} states no unit, and the file suggests that it may be "
                f"{doubt}. State the unit in the title, as in {EXAMPLES}."
                + f" {_FROM_PER_UNIT}"
                * ("per unit" in doubt)
            )
        self.assumed.append(f"{title} in {unit.replace('kw', 'kW').replace('mw', 'MW')}")
        return factor


def _is_of_line(title: str) -> bool:
    """A voltage per unit says nothing of the impedances."""
    return not re.match("v|u|source", _key(title))


EXAMPLES = "R (ohm), R (ohm/km), P (kW) or P (MW)"
_FROM_PER_UNIT = (
    "Figures per unit are not read: multiply impedances by kV² / base MVA to give ohms, and powers "
    "by 1000 × base MVA to give kW."
)
