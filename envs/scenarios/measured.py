"""Measured weather: windows of a recorded series, split by whole weeks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.readers.tables.table import column_key
from envs.readers.weather.series import Series, WeatherTable, read_weather
from envs.readers.weather.times import DAY_MINUTES
from envs.scenarios.splits import SPLITS, Split

WEEK_MINUTES = 7 * DAY_MINUTES
# Weeks take turns, so that every split meets every season.
TURNS: tuple[Split, ...] = ("train", "validation", "test", "train", "train")


@dataclass(frozen=True, eq=False)
class MeasuredWeather:
    """A `Weather` that holds its own figures, so that it works where the file is not."""

    values: Array  # (samples, forecast and actual, renewables), per unit
    edges: Array  # of the steps, in samples from a window's start
    starts: Mapping[Split, Indices]  # each window's first sample
    skipped: int  # windows with a gap
    sites: Mapping[str, str]  # by renewable unit
    notes: tuple[str, ...]
    turns: Indices = field(compare=False)  # the week of a window that starts at each sample

    def draw(self, split: Split, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Weather`. No window comes twice until every one has come once."""
        samples = self._pick(split, count, rng)[:, None] + np.arange(math.ceil(self.edges[-1]))
        means = step_means(self.values[samples], self.edges)
        return means[:, :, 0], means[:, :, 1]

    def weeks(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """See `Weather`."""
        return self.turns[self._pick(split, count, rng)]

    def _pick(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        starts = self.starts[split]
        rounds = [rng.permutation(starts) for _ in range(count // len(starts) + 1)]
        return np.concatenate(rounds)[:count]


def step_means(windows: Array, edges: Array) -> Array:
    """Average samples over steps, which keeps the energy whichever of the two is longer.

    Args:
        windows: Shape (windows, samples, kinds, sites).
        edges: Where each step starts and the last one ends, in samples.
    """
    sample = np.minimum(edges.astype(np.int64), windows.shape[1] - 1)
    before = np.concatenate([np.zeros_like(windows[:, :1]), windows.cumsum(axis=1)], axis=1)
    energy = before[:, sample] + (edges - sample)[:, None, None] * windows[:, sample]
    return np.clip(np.diff(energy, axis=1) / np.diff(edges)[:, None, None], 0, 1)


def measured_weather(
    path: Path, feeder: Feeder, named_sites: Mapping[str, str], start_hour: int | None = None
) -> MeasuredWeather:
    """Read a weather table and cut it into windows as long as the feeder's horizon.

    Args:
        named_sites: Sites by renewable unit. Any other unit takes the site in its own position.
        start_hour: The hour of the day at which windows start; by default, every hour.
    """
    file = read_weather(path)
    sites = _assign_sites(file, feeder.renewables.names, named_sites)
    series = file.series(list(sites.values()))
    rules = feeder.rules
    horizon = rules.steps * rules.step_hours
    samples = horizon * 60 / series.interval_minutes
    if math.isclose(samples, round(samples), rel_tol=1e-3):  # 0.0833 hours means five minutes
        samples = round(samples)
    edges = np.linspace(0, samples, rules.steps + 1)
    starts, skipped, turns = _windows(series, math.ceil(samples), start_hour)
    for split in SPLITS:
        if not len(starts[split]):
            days = len(series.values) * series.interval_minutes / DAY_MINUTES
            raise InputError(
                f"{path}: too little data: its {days:.1f} days hold no {split} window of "
                f"{horizon:g} hours{'' if start_hour is None else f' from hour {start_hour}'} "
                f"({skipped:,} windows have gaps). Training, validation and test take whole "
                f"weeks in turn, so give {3 * math.ceil(horizon / 168)} weeks or more without gaps."
            )
    return MeasuredWeather(series.values, edges, starts, skipped, sites, tuple(series.notes), turns)


def _assign_sites(
    file: WeatherTable, units: tuple[str, ...], named: Mapping[str, str]
) -> dict[str, str]:
    if not units:
        raise InputError(
            "scenario.file: the feeder has no renewable unit for this weather to act on. "
            "Add one under feeder.renewables, or choose another scenario."
        )
    in_order = list(file.sites)
    sites = {unit: in_order[number % len(in_order)] for number, unit in enumerate(units)}
    for unit, site in named.items():
        if unit not in units:
            raise InputError(f"scenario.sites: no renewable unit {unit}. {suggestion(unit, units)}")
        if column_key(site) not in file.sites:
            raise InputError(
                f"scenario.sites.{unit}: {file.table.source} has no site {site}. "
                f"{suggestion(site, in_order)}"
            )
        sites[unit] = column_key(site)
    return sites


def _windows(
    series: Series, length: int, start_hour: int | None
) -> tuple[dict[Split, Indices], int, Indices]:
    """Return where each split's windows start, how many others had a gap, and each start's turn.

    A window lies within one turn: a week, or as many weeks as the horizon needs. Turns count
    from the first day, whatever the gaps, so a choice of sites moves no week to another split.
    """
    interval = series.interval_minutes
    turn_minutes = WEEK_MINUTES * math.ceil(length * interval / WEEK_MINUTES)
    first = np.arange(len(series.values) - length + 1)
    minute = series.first_minute + first * interval
    turn = minute // turn_minutes
    fits = turn == (minute + (length - 1) * interval) // turn_minutes
    if start_hour is None:
        fits &= minute % 60 < interval
    else:
        fits &= (minute - 60 * start_hour) % DAY_MINUTES < interval
    gaps_before = np.concatenate([[0], np.isnan(series.values).any(axis=(1, 2)).cumsum()])
    whole = gaps_before[first + length] == gaps_before[first]
    owner = np.array(TURNS)[turn % len(TURNS)]
    starts = {split: first[fits & whole & (owner == split)] for split in SPLITS}
    return starts, int((fits & ~whole).sum()), turn
