"""Signs that measured weather is not on the site's clock."""

import numpy as np

from envs.readers.weather.series import Series
from envs.readers.weather.stamps import DAY_MINUTES

LIT = 0.02  # of a site's peak output
NIGHT_HOURS = 4  # a solar site has at least so many hours of the day that are all but never lit
# How far the middle of the daylight may lie from noon. Local clocks run up to 3 hours ahead of it.
UTC_HOURS, LOCAL_HOURS = 1.5, 3.5


def solar_noon(series: Series) -> float | None:
    """Return the hour in the middle of the first solar site's daylight; None if there is none."""
    hours = (series.minutes + series.interval_minutes / 2) % DAY_MINUTES / 60
    for output in series.values[:, 1].T:
        lit = hours[output > LIT * np.nanmax(output, initial=0)]
        by_hour = np.bincount(lit.astype(np.int64), minlength=24)
        is_dark = (by_hour <= 0.02 * by_hour.max())[np.unique(hours.astype(np.int64))]
        if len(lit) and is_dark.mean() >= NIGHT_HOURS / 24:
            return float(np.angle(np.exp(2j * np.pi * lit / 24).sum()) * 12 / np.pi % 24)
    return None


def clock_warning(series: Series, name: str) -> str | None:
    """Return a warning if the sun is far from noon by the series' clock."""
    noon, clock = solar_noon(series), series.clock
    if noon is None or abs(noon - 12) <= (LOCAL_HOURS if clock.is_local else UTC_HOURS):
        return None
    if not clock.is_local:
        cure = "That clock is UTC. Give the site's zone as scenario.timezone, such as Asia/Tokyo."
    elif clock.zone is not None and clock.utc_offset is not None:
        cure = (
            f"Check that scenario.timezone={clock.zone} is the site's zone. If the times are in "
            "UTC, put UTC in their column's title."
        )
    elif clock.has_year:
        cure = (
            "If the times are in UTC, put UTC in their column's title, and give the site's zone "
            "as scenario.timezone."
        )
    else:
        cure = "Count the hours from a local midnight, or give dates in UTC and scenario.timezone."
    return (
        f"The sun of {name} peaks near {round(noon) % 24:02d}:00 by the clock that the demand and "
        f"scenario.start_hour follow. {cure}"
    )
