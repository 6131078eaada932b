"""When episodes start, as far as their weather tells."""

from typing import NamedTuple

from envs.arrays import Indices
from envs.readers.weather.series import Clock
from envs.readers.weather.stamps import DAY_MINUTES
from envs.readers.weather.zones import as_datetime


class StartTimes(NamedTuple):
    """One entry for each episode, by the clock that the demand follows."""

    stamps: list[str]  # 2023-03-04T13:00, 03-04T13:00, day 63 13:00 or 13:00
    months: list[int] | None = None  # from 1 to 12; None without dates


def start_times(minutes: Indices, clock: Clock | None) -> StartTimes:
    """Spell times by a series' clock, or times of day if there is no series."""
    if clock is not None and clock.has_date:
        times = [as_datetime(minute) for minute in minutes.tolist()]
        spelling = "%Y-" * clock.has_year + "%m-%dT%H:%M"
        return StartTimes([f"{time:{spelling}}" for time in times], [time.month for time in times])
    stamps = [f"{each % DAY_MINUTES // 60:02d}:{each % 60:02d}" for each in minutes.tolist()]
    if clock is None:
        return StartTimes(stamps)
    days = minutes // DAY_MINUTES - clock.start // DAY_MINUTES + 1
    return StartTimes([f"day {day} {stamp}" for day, stamp in zip(days, stamps, strict=True)])
