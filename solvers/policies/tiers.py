"""Priority tiers, and the part of each that the supply can serve.

A span runs from this step to a later one. Within a span, `supply` is the energy E that can be
delivered, `Spans.above` the demand A of the higher tiers, and `Spans.own` the tier's demand D. So
(E − A) / D is the part of the tier that can be served throughout the span.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.devices.load import Loads
from envs.grid.feeder import Feeder

MAX_TIERS = 6
SPANS = 12  # from now, over which energy is set against demand
WINDOW_STEPS = 48  # that the spans cover with an open end, or a day's if those are more
TAIL = 0.5  # of `holding_steps`
ERROR_HOURS = 6  # in which a forecast's error fades
NEVER = 1e3  # added to a part of a tier, it takes a span out of a minimum and leaves it finite


def load_tiers(feeder: Feeder) -> Array:
    """Return (tiers, loads), 1 where a load belongs, with the highest priority first.

    With many priorities, the widest gaps between them part the tiers. With a survival target, the
    critical loads are a tier of their own, which comes first.
    """
    loads, critical = feeder.loads, feeder.critical_loads & bool(feeder.target_steps)
    others = loads.consumes & ~critical
    levels = np.unique(loads.priority[others])[::-1]
    gaps = levels[1:] / levels[:-1]
    edges = levels[:-1][np.sort(np.argsort(gaps, kind="stable")[: MAX_TIERS - 1])]
    tier = (loads.priority < edges[:, None]).sum(axis=0)
    members = np.vstack([critical, (tier == np.arange(len(edges) + 1)[:, None]) & others])
    return members[members.any(axis=1)].astype(float)


def load_shares(loads: Loads, members: Array) -> Array:
    """Return each load's part of its tier's mean demand, (loads, tiers).

    In a tier that never has any demand, the loads count alike.
    """
    mean_kw = members * loads.consumed_kw.mean(axis=0)
    mean_kw = np.where(mean_kw.any(axis=1, keepdims=True), mean_kw, members)
    return np.asarray(mean_kw / mean_kw.sum(axis=1, keepdims=True)).T


def table_rows(feeder: Feeder) -> int:
    """Return how many steps have a `Calendar` of their own. Later ones take the last."""
    if (duration := feeder.outage.duration) is None:
        return feeder.rules.steps
    return max(duration.steps_ahead(feeder.rules.step_hours), feeder.target_steps + 1)


def window_steps(feeder: Feeder, step: int = 0) -> int:
    """Return the steps that the spans cover: those left, or a fixed number with an open end."""
    if feeder.open_ended:
        return max(WINDOW_STEPS, feeder.forecast_steps)
    return feeder.rules.steps - step


def span_ends(feeder: Feeder, step: int) -> Indices:
    """Return each span's last step, counted from `step`: near ones close together."""
    last = window_steps(feeder, step) - 1
    return np.round(np.linspace(0, 1, SPANS) ** 1.5 * last).astype(np.int64)


def holding_steps(feeder: Feeder, step: int) -> float:
    """Return for how many steps a load that is picked up should stay on, as its pickup falls.

    With a known end, that is all of them. Otherwise early service is worth more, by the chance h
    that the outage ends in a step. To spread a drop over ±Δ steps then loses about h Δ² / 2, and
    saves the shedding penalty on the part that the leeway covers.
    """
    rules = feeder.rules
    if not feeder.open_ended:
        return rules.steps - step
    steps = 1 + int(2 * rules.shed_penalty)  # in which a pickup pays for being shed
    hazard = -np.log(feeder.weights(steps + 1, step)[-1] + 1e-300) / steps + 1e-9
    spread = min(np.sqrt(2 * rules.shed_penalty / hazard), 0.5 / max(rules.leeway, 1e-9))
    return float(min(max(spread / (1 - rules.leeway * spread), 1), window_steps(feeder)))


class Calendar(NamedTuple):
    """A step's spans ahead."""

    steps: Array  # in each span
    long: Array  # 1 if load that is served for the whole span has paid for being shed
    leeway: Array  # how far a pickup may fall within the span
    lingering: Array  # for how many steps' worth the forecast's present error lasts in it
    beyond: Array  # 1 if it is longer than `holding_steps`, so that no pickup need last through it
    tail: Array  # one entry: for how many steps past its time a tier may go on ramping down
    guarded: Array  # one entry: 1 until the survival target's hours have passed


class Spans(NamedTuple):
    """A `Calendar` with the demand over its spans. Energy is in kW times steps."""

    steps: Array
    long: Array
    leeway: Array
    lingering: Array
    beyond: Array
    tail: Array
    guarded: Array
    above: Array  # the demand of the higher tiers, (scenarios, tiers, spans)
    own: Array
    peak_above: Array  # these two are for each span's last step alone
    peak_own: Array


def calendar(feeder: Feeder, step: int) -> Calendar:
    """Return the spans from `step` on."""
    rules, last = feeder.rules, span_ends(feeder, step)
    fade = np.exp(-rules.step_hours / ERROR_HOURS)
    return Calendar(
        steps=(last + 1).astype(float),
        long=(last > rules.shed_penalty).astype(float),
        leeway=rules.leeway * last.astype(float),
        lingering=fade * (1 - fade**last) / (1 - fade),
        beyond=(last >= holding_steps(feeder, step)).astype(float),
        tail=np.array([TAIL * (holding_steps(feeder, step) - 1)]),
        guarded=np.array([step < feeder.target_steps], float),
    )


def lasting(ahead: Spans, supply: Array) -> Array:
    """Return the part of each tier that can be kept up to the end: the least (E − A) / D.

    Args:
        supply: The energy that can be delivered within each span, (scenarios, tiers, spans).
    """
    return ((supply - ahead.above) / ahead.own).min(axis=2)


def falling(ahead: Spans, claim_kw: Array) -> Array:
    """Return what to add to the supply of a pickup that falls by the leeway throughout each span.

    It uses less than its first level would. But the longer it stays on, the longer the higher
    tiers must too, at `claim_kw` a step: (scenarios, tiers).
    """
    return (ahead.own * ahead.leeway - claim_kw[..., None] * (ahead.steps - 1)) / 2


def tail(ahead: Spans, leeway: float, supply: Array, left_kw: Array, claim_kw: Array) -> Array:
    """Return the part of each tier that is better ramped down on the reserves than shed.

    Args:
        supply: As for `lasting`, with the reserves.
        left_kw: The energy beyond the reserves, (scenarios, tiers). `claim_kw` is as for `falling`.
    """
    overdue = np.minimum(left_kw - ahead.above[..., 0], 0) / (claim_kw + ahead.own[..., 0])
    affordable = ((supply - ahead.above) / ahead.own + ahead.leeway / 2).min(axis=2)
    return np.minimum(leeway * (ahead.tail + overdue), affordable)


def spare(ahead: Spans, supply: Array) -> Array:
    """Return the energy that the higher tiers do not need, in multiples of a tier's demand now."""
    return (supply - ahead.above).min(axis=2) / ahead.own[..., 0]


def spare_now(ahead: Spans, supply: Array) -> Array:
    """Return `spare` for a supply that is net of reserves, which stand for all later steps."""
    return (supply - ahead.above)[..., 0] / ahead.own[..., 0]


def postponed(ahead: Spans, leeway: float, left_kw: Array, renewable: Array) -> Array:
    """Return the steps for which a tier that must go anyway can stay on before its `tail`.

    A tier that the renewables will carry later need not go, and is better cut early and by less.

    Args:
        left_kw: The energy beyond the reserves, (scenarios, tiers).
        renewable: Their later energy within each span.
    """
    returning_kw = np.maximum((renewable - ahead.above)[..., -1], 0)
    steps = (left_kw - returning_kw - ahead.above[..., 0]) / ahead.own[..., 0]
    return steps - leeway * ahead.tail * ahead.tail / 2


def carried(ahead: Spans, supply_kw: Array) -> Array:
    """Return the part of each tier that the power on offer carries through the next peak.

    Args:
        supply_kw: In each span's last step, (scenarios, tiers, spans).
    """
    left_kw = supply_kw - ahead.peak_above
    return (left_kw / ahead.peak_own + (ahead.leeway + NEVER * ahead.long)).min(axis=2)


def spilling(ahead: Spans, supply: Array, unstored: Array) -> Array:
    """Return the part of each tier that renewables would otherwise waste over some long span.

    Args:
        supply: As for `lasting`.
        unstored: The renewable energy within each span, less the room for it in storage.
    """
    lasts = np.minimum.accumulate((supply - ahead.above) / ahead.own, axis=2)
    wasted = (unstored - ahead.above) / ahead.own - NEVER * (1 - ahead.long)
    return np.minimum(lasts, wasted).max(axis=2)


def holding(ahead: Spans, supply: Array, unstored: Array, available_kw: Array) -> Array:
    """Return the part of each tier that needs no shedding now; arguments are as for `spilling`.

    Either the energy lasts while that part falls by the leeway in each step, or renewable output
    that would otherwise be wasted covers it for the time being.
    """
    part = (supply - ahead.above) / ahead.own
    wasted = np.minimum(np.minimum.accumulate(part, axis=2), (unstored - ahead.above) / ahead.own)
    now = (available_kw - ahead.above[..., 0]) / ahead.own[..., 0]
    covered = np.maximum(wasted.max(axis=2), now)
    return np.maximum((part + ahead.leeway / 2).min(axis=2), covered)


def closing(ahead: Spans, renewable: Array, stored: Array) -> Array:
    """Return the part of each tier that lasts from the worst later step, such as dusk, to the end.

    Args:
        renewable: Their energy within each span, (scenarios, spans).
        stored: The most that the stores can hold by then, (scenarios, 1).
    """
    supply = (renewable[:, -1:] - renewable + stored)[:, None]
    above, own = (total[..., -1:] - total for total in (ahead.above, ahead.own))
    return ((supply - above) / (own + ahead.own[..., :1])).min(axis=2)
