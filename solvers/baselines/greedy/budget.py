"""How much load the energy carries.

The loads of one priority are a tier. At the service level 2.5, the two highest tiers are served
in full, and half of the third. The public functions take a batch, and decide its `rows`.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled
from solvers.baselines.greedy.pool import (
    HALVINGS,
    Pool,
    at_full_load,
    lack,
    pool_of,
    turbine_outputs,
)

OPEN_HALVINGS = 8  # with an open end, a level is found to within half a percent of a tier
ROUNDING = 1e-9  # of the load
LIKELY, POOR, GOOD = range(3)
PICKUP, STAY = range(2)


class Outlook(NamedTuple):
    """The spans ahead in a batch, in the `LIKELY`, `POOR` and `GOOD` conditions."""

    spans: Array  # their lengths, in steps
    tier_kw: Array  # (scenarios, spans, tiers)
    demand: Array  # a factor on that, (conditions, spans)
    free_kw: Array  # the renewable and embedded generation, (conditions, scenarios, spans)
    delivered: Array  # the fuel that comes before each span, likewise


class Forecast(NamedTuple):
    """The spans ahead of one scenario, in one of the conditions."""

    spans: Array
    ladder_kw: Array  # the load with its losses at each whole level, (spans, tiers + 1)
    demand: Array
    free_kw: Array
    delivered: Array
    lost_fuel: float  # left in the tanks, too little for a step at a set's minimum load
    rounding: float  # a lack that counts as none


@compiled()
def levels_to_the_end(
    pools: tuple[Array, ...], outlook: Outlook, scale: Array, rows: Indices, pickup_spans: int,
    critical: int, levels: Array,
) -> None:  # fmt: skip
    """Fill in the level that lasts to the end, the level to serve, and the level that may stay on.

    Above the first, load is picked up if it can stay on for `pickup_spans` on energy that would
    go unused. Load that is on may stay while it costs no higher tier anything. Neither may cost
    the highest tier anything in poor conditions. Of several tiers, the highest is itself rationed
    only as far as good conditions require.

    Args:
        scale: Each tier's part that the network carries, with its losses: (scenarios, tiers).
        critical: How many tiers have a survival target ahead. They count as the highest tier,
            and are never rationed.
        levels: (3, scenarios).
    """
    count, tiers, top = len(outlook.spans), float(scale.shape[1]), max(float(critical), 1.0)
    for row in rows:
        pool = pool_of(pools, row)
        likely, poor, good = _forecasts(pool, outlook, scale, row)
        lasting = max(_lasting(pool, likely, count, 0.0, tiers), critical)
        if lasting < 1 < tiers:
            lasting = max(lasting, _lasting(at_full_load(pool), good, count, 0.0, 1.0))
        serve, keep = lasting, lasting
        for tier in range(int(lasting), int(tiers)):
            if serve >= tier:
                serve = _lasting(pool, likely, pickup_spans, serve, tier + 1.0)
            if keep >= tier:
                keep = _lasting(pool, likely, np.int64(1), float(tier), tier + 1.0)
        if keep > top:
            serve = min(serve, _lasting(pool, poor, pickup_spans, top, tiers))
            keep = min(keep, _lasting(pool, poor, np.int64(1), top, tiers))
        levels[0, row], levels[1, row], levels[2, row] = min(lasting, serve), serve, keep


@compiled()
def levels_with_open_end(
    pools: tuple[Array, ...], outlook: Outlook, scale: Array, rows: Indices, pickup_spans: int,
    top_spans: int, critical: int, kept: Array, levels: Array,
) -> None:  # fmt: skip
    """Fill in the same levels, where each tier must leave the energy for the `kept` levels.

    The highest tier is not rationed, since the outage may end before the energy does. Unless it
    has a survival target ahead, its level to serve is what lasts for `top_spans`.

    Args:
        kept: `LookAhead.kept_levels`, to `PICKUP` or `STAY`, and in `LIKELY` or `POOR` conditions.
    """
    for row in rows:
        pool = pool_of(pools, row)
        forecasts = _forecasts(pool, outlook, scale, row)
        level = float(critical) or _highest(
            pool, forecasts[LIKELY], top_spans, np.zeros(top_spans), 0.0, 1.0, OPEN_HALVINGS
        )
        for case in range(2):  # what may be picked up may also stay on
            spans = pickup_spans if case == PICKUP else 1
            level = max(level, 1.0) if case == STAY else level
            for tier in range(int(level), scale.shape[1] * (level >= 1)):
                most = tier + 1.0
                for conditions in (POOR, LIKELY):
                    later, forecast = kept[case, conditions, tier], forecasts[conditions]
                    later = later[: np.count_nonzero(later)]
                    if most > level:
                        most = _highest(pool, forecast, spans, later, level, most, OPEN_HALVINGS)
                level = most
                if level < tier + 1:
                    break
            levels[1 + case, row] = level
        levels[0, row] = max(levels[1, row], 1.0)


@compiled()
def outputs_kw(
    pools: tuple[Array, ...], outlook: Outlook, scale: Array, rows: Indices, pickup_spans: int,
    count: int, levels: Array, now_kw: Array, found_kw: Array,
) -> None:  # fmt: skip
    """Fill in `turbine_outputs` over `count` spans, with a net load of `now_kw` in the first."""
    for row in rows:
        pool = pool_of(pools, row)
        likely, later = _forecasts(pool, outlook, scale, row)[0], np.full(count, levels[0, row])
        net_kw = _net_load_kw(likely, levels[1, row], pickup_spans, later)
        net_kw[0] = now_kw[row]
        least_kw, even_kw, useful_kw = turbine_outputs(pool, outlook.spans, net_kw)
        found_kw[0, row], found_kw[1, row], found_kw[2, row] = least_kw, even_kw, useful_kw


@compiled()
def _forecasts(
    pool: Pool, outlook: Outlook, scale: Array, row: int
) -> tuple[Forecast, Forecast, Forecast]:
    """Return one scenario's forecast in each of the conditions."""
    spans, tier_kw, demand, free_kw, delivered = outlook
    ladder_kw, rounding, lost_fuel = np.zeros((len(spans), scale.shape[1] + 1)), 0.0, 0.0
    for i in range(len(spans)):
        for tier in range(scale.shape[1]):
            ladder_kw[i, tier + 1] = ladder_kw[i, tier] + tier_kw[row, i, tier] * scale[row, tier]
        rounding += ROUNDING * ladder_kw[i, -1] * spans[i]
    for unit in range(pool.always_on, len(pool.least_kw) * (len(spans) > 1)):
        lost_fuel += pool.least_kw[unit] + pool.idle_kw[unit]

    def forecast(case: int, lost: float) -> Forecast:
        own = demand[case], free_kw[case, row], delivered[case, row]
        return Forecast(spans, ladder_kw, own[0], own[1], own[2], lost, rounding)

    return forecast(LIKELY, 0.0), forecast(POOR, lost_fuel), forecast(GOOD, 0.0)


@compiled()
def _lasting(pool: Pool, forecast: Forecast, spans: int, later: float, most: float) -> float:
    """Return `_highest`, where one `later` level follows to the end."""
    levels = np.full(len(forecast.spans), later)
    return float(_highest(pool, forecast, spans, levels, later, most, np.int64(HALVINGS - 1)))


@compiled()
def _highest(
    pool: Pool, forecast: Forecast, spans: int, later: Array, least: float, most: float,
    halvings: int,
) -> float:  # fmt: skip
    """Return the highest level for so many spans that adds nothing to the lack at `least`."""
    at_most = _lack_at(pool, forecast, most, spans, later)
    if at_most <= forecast.rounding:
        return most
    allowed = _lack_at(pool, forecast, least, spans, later) + forecast.rounding
    if at_most <= allowed:
        return most
    if _lack_at(pool, forecast, least + (most - least) / 2**halvings, spans, later) > allowed:
        return least
    low, high = least, most
    for _ in range(halvings):
        level = (low + high) / 2
        if _lack_at(pool, forecast, level, spans, later) > allowed:
            high = level
        else:
            low = level
    return low


@compiled()
def _lack_at(pool: Pool, forecast: Forecast, first: float, spans: int, later: Array) -> float:
    net_kw = _net_load_kw(forecast, first, spans, later)
    return float(lack(pool, forecast.spans, net_kw, forecast.delivered, forecast.lost_fuel))


@compiled()
def _net_load_kw(forecast: Forecast, first: float, spans: int, later: Array) -> Array:
    """Return the load less the free generation, at one level for some spans and then at `later`."""
    ladder_kw, net_kw = forecast.ladder_kw, np.empty(len(later))
    for i in range(len(net_kw)):
        level = first if i < spans else later[i]
        tier = min(int(level), ladder_kw.shape[1] - 2)
        below_kw, above_kw = ladder_kw[i, tier], ladder_kw[i, tier + 1]
        load_kw = below_kw + (level - tier) * (above_kw - below_kw)
        net_kw[i] = load_kw * forecast.demand[i] - forecast.free_kw[i]
    return net_kw
