"""A weather table's sites: those that its header describes, and how a user describes others."""

import re
from typing import Any, NamedTuple
from zoneinfo import available_timezones

import numpy as np
from pydantic import field_validator

from envs.arrays import Array
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.table import Table, column_key
from envs.settings import Settings

KINDS = ("forecast", "actual")
MARGIN = 0.1  # beyond 0 to 1: an idle unit draws a little, and a cold panel beats its rating
WATTS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
UNIT = re.compile(r"(?<![a-z/])(k ?|[mg]?)w(?:(h)|p|ac|dc)?(?![a-z/])", re.IGNORECASE)
RENEWABLE = re.compile(r"(?<![a-z])pv(?![a-z])|solar|photovolt|wind|capacity.?factor", re.I)
IRRADIANCE = re.compile(
    r"irradi|radiation|insolation|strahlung|Wh?/m|allsky|(?<![a-z])(ghi|dni|dhi|poa)(?![a-z])"
    r"|^G[bdr]?\([ihn]\)",
    re.IGNORECASE,
)
WIND_SPEED = re.compile(r"speed|m/s|km/h|^WS\d", re.IGNORECASE)
NO_OUTPUT = re.compile(r"load|demand|consum|verbrauch|price|temp|direction", re.IGNORECASE)
FIGURE = r"([0-9][0-9.,]*)"


class Site(Settings):
    """Where a weather table holds one site's output."""

    actual: str  # a column's title
    forecast: str | None = None
    rating: str | None = None  # a figure, with or without a unit, or a column; none for per unit
    rows: tuple[str, ...] = ()  # what this site's rows hold, where sites share their columns

    @field_validator("rows", mode="before")
    @classmethod
    def _one_value_needs_no_list(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]


class Download(NamedTuple):
    """A service whose files state their rating above the header."""

    column: str  # a pattern for the key of its output
    rating_kw: str  # a pattern for the text above the header
    watts: float  # in the output's unit, where its title states none
    in_utc: bool


DOWNLOADS = {
    "PVWatts": Download("acsystemoutputk?w", rf"DC System Size \(kW\)\W*{FIGURE}", 1, False),
    "PVGIS": Download("p", rf"Nominal power of the PV system.*\(kWp\)\W*{FIGURE}", 1, True),
    "Renewables.ninja": Download("electricity", r'\bcapacity"*: *"*([0-9.]+)', 1e3, True),
}


class Contents(NamedTuple):
    """What a table says of itself."""

    sites: dict[str, Site]
    notes: list[str]
    in_utc: bool = False
    timezone: str | None = None


def site_name(key: str) -> str | None:
    """Return the site that a key such as pvforecast or actualpv is of."""
    for kind in KINDS:
        if key.endswith(kind):
            return key.removesuffix(kind)
        if key.startswith(kind):
            return key.removeprefix(kind)
    return None


def is_output_key(key: str) -> bool:
    """Say whether a column's key most likely names output."""
    patterns = "|".join(download.column for download in DOWNLOADS.values())
    has_unit = re.search(r"(?<!in)[km]wh?$", key)  # "electricity in kW" is a remark
    return site_name(key) is not None or bool(has_unit or re.fullmatch(patterns, key))


def unit_of(title: str) -> tuple[float | None, bool]:
    """Return the watts in the unit that a title states, and whether it is one of energy."""
    found = UNIT.findall(title)
    return (WATTS[found[-1][0].strip().lower()], bool(found[-1][1])) if found else (None, False)


def figures(table: Table, column: int) -> Array:
    """Return those of a column's cells that are numbers."""
    return np.array([n for n in map(parse_number, table.cells(column)) if n is not None])


def find_sites(table: Table) -> Contents:
    """Find the sites that need no description."""
    if sites := _named_sites(table):
        return Contents(sites, [])
    if download := _download(table):
        return download
    plain = {
        column_key(title): Site(actual=title)
        for column, title in enumerate(table.titles)
        if RENEWABLE.search(title) and "forecast" not in title.lower() and _per_unit(table, column)
    }
    return Contents(plain, ["Output is taken as per unit of each site's rating."] * bool(plain))


def _named_sites(table: Table) -> dict[str, Site]:
    sites = {}
    for name in (site_name(column_key(title)) for title in table.titles):
        if name is None or name in sites:
            continue
        forecast, actual = (table.find(name + kind, kind + name) for kind in KINDS)
        if actual is not None and forecast is not None:
            sites[name] = Site(actual=table.titles[actual], forecast=table.titles[forecast])
        elif actual is not None and _per_unit(table, actual):
            sites[name] = Site(actual=table.titles[actual])
    return sites


def _per_unit(table: Table, column: int) -> bool:
    """A few faulty cells do not count here: they are refused by their row when they are read."""
    title = table.titles[column]
    if any(pattern.search(title) for pattern in (UNIT, IRRADIANCE, WIND_SPEED, NO_OUTPUT)):
        return False
    values = np.abs(figures(table, column))
    return len(values) > 0 and (values > 1 + MARGIN).sum() <= 0.01 * np.count_nonzero(values)


def _download(table: Table) -> Contents | None:
    for service, download in DOWNLOADS.items():
        titles = [t for t in table.titles if re.fullmatch(download.column, column_key(t))]
        stated = re.search(download.rating_kw, table.preamble, re.IGNORECASE)
        if titles and stated and (rating_kw := parse_number(stated[1].rstrip(",."))):
            rating = 1e3 * rating_kw / (unit_of(titles[0])[0] or download.watts)
            is_wind = re.search(r"\bWind\b|turbine", table.preamble) and titles[0] == "electricity"
            zone = re.search(r"local.time in ([\w/+-]+)", table.preamble.lower())
            zones = {name.lower(): name for name in available_timezones()} if zone else {}
            timezone = zones.get(zone[1]) if zone else None
            note = f"Read as a file from {service}: {titles[0]}, rated {rating_kw:,g} kW."
            site = Site(actual=titles[0], rating=f"{rating:e}")
            return Contents({"wind" if is_wind else "pv": site}, [note], download.in_utc, timezone)
    return None
