"""Local time and UTC, across both changes of the clocks. Times are minutes, as in `stamps`."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.readers.weather.stamps import DAY_MINUTES

# ENTSO-E writes CET in summer too, so an abbreviation stands for its zone, not for one offset.
ABBREVIATIONS = {
    **dict.fromkeys(("WET", "WEST", "WET/WEST"), "Europe/Lisbon"),
    **dict.fromkeys(("CET", "CEST", "CET/CEST"), "Europe/Brussels"),
    **dict.fromkeys(("EET", "EEST", "EET/EEST"), "Europe/Athens"),
}
MINUTE = datetime.timedelta(minutes=1)
LAST_MINUTE = DAY_MINUTES * (datetime.date.max.toordinal() - 2)


def as_datetime(minute: float) -> datetime.datetime:
    """Return a time as a date and a time of day, kept clear of the calendar's ends."""
    within = min(max(int(minute), 3 * DAY_MINUTES), LAST_MINUTE)
    return datetime.datetime.min + (within - DAY_MINUTES) * MINUTE


def clock_offsets(utc: Indices, zone: ZoneInfo) -> Indices:
    """Return how far the zone's clocks are ahead of UTC at each instant."""
    quarters, inverse = np.unique(utc // 15, return_inverse=True)
    instants = (as_datetime(15 * each).replace(tzinfo=datetime.UTC) for each in quarters.tolist())
    return np.array([_offset(instant.astimezone(zone)) for instant in instants])[inverse]


def local_offsets(local: Indices, zone: ZoneInfo) -> tuple[Array, Mask]:
    """Return the offset of each local time, in a file's order, and which times the clocks skip.

    In the hour that comes twice, a row is of the second pass once a time repeats or goes back.
    """
    quarters, inverse = np.unique(local // 15, return_inverse=True)
    times = [as_datetime(15 * each).replace(tzinfo=zone) for each in quarters.tolist()]
    before, after = (
        np.array([_offset(time.replace(fold=fold)) for time in times], float)[inverse]
        for fold in (0, 1)
    )
    offsets, twice = before.copy(), np.flatnonzero(before > after)
    if np.sign(np.diff(local)).sum() < 0:  # the newest row comes first
        twice = twice[::-1]
    last, gone_back = -DAY_MINUTES, False
    for row in twice:
        if abs(local[row] - last) > DAY_MINUTES:  # another year's change
            last, gone_back = -DAY_MINUTES, False
        gone_back |= local[row] < last
        if gone_back or local[row] == last:
            offsets[row] = after[row]
        last = local[row]
    return offsets, before < after


def _offset(time: datetime.datetime) -> int:
    return (time.utcoffset() or datetime.timedelta()) // MINUTE
