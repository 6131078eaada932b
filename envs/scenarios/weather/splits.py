"""The three disjoint sets of scenarios, and how they share a measured series."""

import math
from typing import Literal

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = ("train", "validation", "test")

WEEK_HOURS = 168
# The splits take turns of whole weeks in this order, so that each meets every season.
TURNS: tuple[Split, ...] = ("train", "validation", "test", "train", "train")
# With an open end, survival is given by month. This order gives each split a part of every month.
OPEN_TURNS: tuple[Split, ...] = ("train", "validation", "test", "train")
START_HOURS = WEEK_HOURS / 2  # of a turn, at least: those at which a window can start


def turn_weeks(window_hours: float, series_hours: float, least: int | None = None) -> int:
    """Return the weeks in a turn, where the end is known and no window leaves its turn.

    Args:
        series_hours: From the first day's midnight to the series' end. If that leaves the third
            turn, which is the test's, without a day to start on, turns are shorter.
        least: The user's choice, which is raised only to hold one window.
    """
    roomy = math.ceil((window_hours + START_HOURS) / WEEK_HOURS)
    affordable = int((series_hours - window_hours - 24) // (2 * WEEK_HOURS))
    return max(least or min(roomy, affordable), math.ceil(window_hours / WEEK_HOURS))
