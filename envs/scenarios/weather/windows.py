"""Where the episodes of each split start in a measured series, and how they go on."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Indices, Mask
from envs.readers.weather.series import Series
from envs.readers.weather.stamps import DAY_MINUTES
from envs.scenarios.weather.splits import OPEN_TURNS, SPLITS, TURNS, WEEK_HOURS, Split

WEEK_MINUTES = 60 * WEEK_HOURS


class Windows(NamedTuple):
    """Turns count from the first day, whatever the gaps, so no choice of sites moves a week."""

    starts: dict[Split, Indices]  # each window's first sample
    skipped: int  # windows that a gap rules out
    turns: Indices  # by sample
    successors: Indices | None = None  # by sample: the one that an episode meets next


def closed_windows(
    series: Series, length: int, weeks: int, start_hour: int | None, past: int
) -> Windows:
    """Return the windows of `length` samples that lie within a turn of so many `weeks`.

    None starts within the first `past` samples.
    """
    turns = _elapsed_minutes(series) // (WEEK_MINUTES * weeks)
    first = np.arange(len(turns) - length + 1)
    fits = (turns[first] == turns[first + length - 1]) & _may_start(series, start_hour, past)[first]
    gaps_before = np.concatenate([[0], _gaps(series).cumsum()])
    whole = gaps_before[first + length] == gaps_before[first]
    owner = np.array(TURNS)[turns[first] % len(TURNS)]
    starts = {split: first[fits & whole & (owner == split)] for split in SPLITS}
    return Windows(starts, int((fits & ~whole).sum()), turns)


def open_windows(series: Series, weeks: int, start_hour: int | None, past: int) -> Windows:
    """Return windows of any length, for an outage with no known end.

    At the end of a turn, or at a gap, a window goes on at its split's next sample for that time
    of the week, and after the last of those at the first. If there is none, the time of day will
    do. A split that lacks some time of day altogether has no window.
    """
    minutes, gaps = _elapsed_minutes(series), _gaps(series)
    turns, may_start = minutes // (WEEK_MINUTES * weeks), _may_start(series, start_hour, past)
    owner = np.array(OPEN_TURNS)[turns % len(OPEN_TURNS)]
    successors, starts = np.arange(1, len(minutes) + 1), {}
    for split in SPLITS:
        own = (owner == split) & ~gaps
        ends = np.flatnonzero(own & ~np.append(own[1:], False))
        by_week, by_day = (
            _next_at_that_time(series, np.flatnonzero(own), ends + 1, period)
            for period in (WEEK_MINUTES, DAY_MINUTES)
        )
        successors[ends] = np.where(by_week >= 0, by_week, by_day)
        starts[split] = np.flatnonzero(own & may_start & (successors[ends] >= 0).all())
    return Windows(starts, int((may_start & gaps).sum()), turns, successors)


def samples_of(starts: Indices, length: int, successors: Indices | None) -> Indices:
    """Return the samples of each window, (windows, length)."""
    samples = starts[:, None] + np.arange(length)
    if successors is not None:
        for place in range(1, length):
            samples[:, place] = successors[samples[:, place - 1]]
    return samples


def _next_at_that_time(series: Series, own: Indices, wanted: Indices, period: int) -> Indices:
    """Return the next of `own` at each wanted sample's time in a period of minutes, or -1."""
    interval, count = series.interval_minutes, len(series.values) + 1

    def time_of(samples: Indices) -> Indices:
        minute = (series.first_minute + samples * interval) % period
        return np.minimum(minute // interval, max(period // interval - 1, 0))

    # Sorted by the time first, the samples of each time lie together and in order.
    keys, base = np.sort(time_of(own) * count + own), time_of(wanted) * count
    first, later, end = (np.searchsorted(keys, base + add) for add in (0, wanted, count))
    found = np.append(keys, 0)[np.where(later < end, later, first)] - base
    return np.where(first < end, found, -1)


def _elapsed_minutes(series: Series) -> Indices:
    """Count from the first midnight. The clocks' changes are left out, as the sun ignores them."""
    return series.first_minute + np.arange(len(series.values)) * series.interval_minutes


def _may_start(series: Series, start_hour: int | None, past: int) -> Mask:
    minutes, interval = _elapsed_minutes(series), series.interval_minutes
    if start_hour is None:
        on_the_hour = minutes % 60 < interval
    else:
        on_the_hour = (minutes + series.clock_change - 60 * start_hour) % DAY_MINUTES < interval
    return np.asarray(on_the_hour & (np.arange(len(minutes)) >= past))


def _gaps(series: Series) -> Mask:
    return np.asarray(np.isnan(np.dstack([series.values, series.demand])).any(axis=(1, 2)))
