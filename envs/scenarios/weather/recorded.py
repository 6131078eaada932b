"""A scenario's files, read into one series: the weather, and the meters beside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from envs.errors import InputError, suggestion
from envs.readers.tables.table import column_key
from envs.readers.weather.advice import demand_hint, no_site_error
from envs.readers.weather.meters import DemandColumn, join, read_meters
from envs.readers.weather.series import Series, WeatherTable, read_weather
from envs.readers.weather.sites import Site
from envs.scenarios.weather.site_clock import clock_warning

EVERY_OTHER_UNIT = "all"


class Recorded(NamedTuple):
    """What the files hold for a feeder."""

    series: Series
    names: dict[str, str]  # of each renewable unit's site
    sites: list[Site]  # in the units' order
    warnings: list[str]  # that hold only where something follows the series' clock


def read_recorded(
    path: Path | None,
    units: tuple[str, ...],
    named_sites: Mapping[str, str | Site],
    meters: Sequence[DemandColumn],
    timezone: str | None,
    with_forecasts: bool,
) -> Recorded:
    """Read the weather of these renewable units, if `path` is given, and the meters' demand."""
    places: dict[str | None, list[int]] = {}  # of each file's meters
    for place, meter in enumerate(meters):
        places.setdefault(meter.file, []).append(place)
    order, series, names, sites = places.pop(None, []), None, dict[str, str](), list[Site]()
    if path is not None:
        table = read_weather(path)
        if not units and not order:
            raise InputError(
                "scenario.file: the feeder has no renewable unit for this weather to act on. "
                "Add one under feeder.renewables, or choose another scenario."
            )
        names, sites = _assign_sites(table, units, named_sites)
        if not with_forecasts:
            sites = [site.model_copy(update={"forecast": None}) for site in sites]
        series = table.series(sites, timezone, [meters[place] for place in order])
        series.notes.extend([] if meters else demand_hint(table.table))
    parts = {} if series is None else {str(path): series}
    for file, own in places.items():
        zone = series.clock.zone.key if series and series.clock.zone else timezone
        part = parts[str(file)] = read_meters(Path(str(file)), [meters[i] for i in own], zone)
        series = part if series is None else join(series, part, Path(str(file)).name)
        order += own
    assert series is not None
    if timezone is not None and not any(part.clock.has_year for part in parts.values()):
        raise InputError(
            f"scenario.timezone: the times in {next(iter(parts))} have no year, so there is no "
            "telling when the clocks change. Leave the key out."
        )
    columns = [order.index(place) for place in range(len(meters))]
    series = series._replace(demand=series.demand[..., columns])
    return Recorded(series, names, sites, _clock_warnings(series, parts))


def _clock_warnings(series: Series, parts: Mapping[str, Series]) -> list[str]:
    """Say so if the sun is at the wrong hour, or a file in UTC is joined to one in local time."""
    names = [Path(file).name for file in parts]
    if warning := clock_warning(series, names[0]):
        return [warning]
    clocks = [part.clock for part in parts.values()]
    in_utc = [name for name, clock in zip(names, clocks, strict=True) if not clock.is_local]
    if in_utc and any(clock.utc_offset is None for clock in clocks):
        return [
            f"The times of {in_utc[0]} are in UTC, and are joined as they are to local ones. Give "
            "the site's zone as scenario.timezone."
        ]
    return []


def _assign_sites(
    file: WeatherTable, units: tuple[str, ...], named: Mapping[str, str | Site]
) -> tuple[dict[str, str], list[Site]]:
    """Return the name of each unit's site, and the sites in the units' order."""
    for unit in named.keys() - {*units, EVERY_OTHER_UNIT}:
        known = suggestion(unit, [*units, EVERY_OTHER_UNIT])
        raise InputError(f"scenario.sites: no renewable unit {unit}. {known}")
    own, names, sites = list(file.contents.sites), {}, []
    for number, unit in enumerate(units):
        key = unit if unit in named else EVERY_OTHER_UNIT
        if key not in named and not own:
            if not named:
                raise no_site_error(file.table)
            raise InputError(
                f"scenario.sites: {unit} has no site. Describe one for it, or for "
                f"{EVERY_OTHER_UNIT}, which stands for every unit that is not named."
            )
        names[unit], site = _site(file, key, named[key] if key in named else own[number % len(own)])
        sites.append(site)
    return names, sites


def _site(file: WeatherTable, key: str, given: str | Site) -> tuple[str, Site]:
    """Return a site and its name. Text names one of the file's sites, or a column per unit."""
    table, own = file.table, file.contents.sites
    if isinstance(given, Site):
        return " ".join([*given.rows, table.titles[table.column(given.actual)]]), given
    if column_key(given) in own:
        return column_key(given), own[column_key(given)]
    if table.find(given) is None:
        known = suggestion(given, own or table.titles)
        raise InputError(f"scenario.sites.{key}: {table.source} has no site {given}. {known}")
    return _site(file, key, Site(actual=given))
