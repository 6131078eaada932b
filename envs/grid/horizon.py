"""Feeders whose outage has no known end: their demand repeats, and their steps can be changed."""

from dataclasses import replace

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.grid.feeder import Feeder


def demand_cycle(feeder: Feeder) -> tuple[Array, Array]:
    """Return the kW and kvar of the fewest whole days after which the demand repeats."""
    (kw, kvar), per_day = feeder.loads.profile, feeder.rules.steps_per_day
    if per_day is None:
        raise InputError(
            f"feeder.step_hours={feeder.rules.step_hours:g}: with scenario.duration, the steps "
            "must divide a day. Give 1, 0.5 or 0.25, for example."
        )
    rows = np.hstack([kw, kvar])
    if not np.ptp(rows, axis=0).any():
        return kw[[0] * per_day], kvar[[0] * per_day]
    for length in range(per_day, len(rows) + 1, per_day):
        # A week from Sunday ends with a day like its first, and yet it does not repeat after six.
        if len(rows) % per_day == 0 and len(rows) % length:
            continue
        if np.allclose(rows[length:], rows[: len(rows) - length], rtol=1e-7, atol=1e-9):
            return kw[:length], kvar[:length]
    raise InputError(
        "feeder.load_profile: with scenario.duration the profile repeats, so give the rows of "
        "one or more whole days."
    )


def with_steps(feeder: Feeder, steps: int) -> Feeder:
    """Return the feeder with another number of steps. Its profile keeps whole cycles."""
    kw, kvar = (np.tile(each, (-(-steps // len(each)), 1)) for each in demand_cycle(feeder))
    later_kw, later_kvar = (each[steps:] if len(each) > steps else None for each in (kw, kvar))
    loads = replace(
        feeder.loads, demand_kw=kw[:steps], demand_kvar=kvar[:steps], later_kw=later_kw,
        later_kvar=later_kvar,
    )  # fmt: skip
    return replace(feeder, loads=loads, rules=feeder.rules.model_copy(update={"steps": steps}))
