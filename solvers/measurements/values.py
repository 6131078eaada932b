"""Figures by device name, as a caller may send them."""

import sys
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from envs.arrays import Array
from envs.compiling import compiled
from envs.errors import InputError, suggestion

METER_ERROR = 0.01  # of a rating: a reading this far beyond the possible is taken as the limit
PLAIN_NUMBERS = {float, int, np.float64}


@compiled()
def all_between(values: Array, low: Array, high: Array) -> bool:
    """Compiled, because numpy's overhead counts in a decision. A NaN is not between."""
    return bool(((low <= values) & (values <= high)).all())


def in_order(key: str, given: Any, names: tuple[str, ...]) -> list[Any]:
    """Return a mapping's values in the order of `names`, which must be exactly its keys."""
    if type(given) is dict and tuple(given) == names:
        return list(given.values())
    some_of(key, given, dict.fromkeys(names, 0), "device")
    for name in names:
        if name not in given:
            raise InputError(f"{key}: {name!r} is missing. Give a value for every device.")
    return [given[name] for name in names]


def some_of(
    key: str, given: Any, places: Mapping[str, int], kind: str = "load"
) -> tuple[list[int], list[Any]]:
    """Return the places of a mapping's keys, which may be any of `places`, and its values."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key} is a {type(given).__name__}. Give a dict, by {kind} name.")
    try:
        return [places[name] for name in given], list(given.values())
    except KeyError as error:
        name = error.args[0]
    cure = suggestion(str(name), list(places)) if places else "This feeder has none: give {}."
    cure = "Give names as text." if str(name) in places else cure
    raise InputError(f"{key}: there is no {kind} {shown(name)}. {cure}")


def series(
    key: str, given: Any, places: Mapping[str, int], kind: str, most: int
) -> dict[int, list[Any]]:
    """Return the first `most` entries of each list in a mapping, by the place of its name."""
    rows = {}
    if given is not None:
        found = some_of(key, given, places, kind)
        for name, place, row in zip(given, *found, strict=True):
            entries = row.tolist() if hasattr(row, "tolist") else row
            if not isinstance(entries, list | tuple):
                raise InputError(
                    f"{key}[{name!r}] is not a list. Give a value for this step, and one for each "
                    "later step that is forecast."
                )
            rows[place] = list(entries[:most])
    return rows


def is_whole(value: Any, low: int, high: int) -> bool:
    """Tell whether a value is an integer from `low` to `high`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high


def numbers(given: list[Any]) -> Array:
    """Convert to floats, with NaN for whatever is not a number: numpy would parse text."""
    try:
        if set(map(type, given)) <= PLAIN_NUMBERS:
            return np.array(given, float)
    except OverflowError:
        pass
    return np.array([_number(value) for value in given], float)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        return np.nan
    return float(value) if abs(value) <= sys.float_info.max else np.nan  # type: ignore[operator]


def shown(value: Any) -> str:
    """Spell a value for a message, without the name of its numpy type."""
    return repr(value.item() if isinstance(value, np.generic) else value)
