"""Plays the spans ahead with all like units pooled, for one scenario.

Energies are in kW × steps, and a span is one or more steps with the same power.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from envs.compiling import compiled

HALVINGS = 16


class Pool(NamedTuple):
    """The batteries as one, and the turbines with one tank. In a batch, each field has rows."""

    stored: float  # what the batteries can give
    capacity: float  # the same when they are full
    charge_kw: float
    discharge_kw: float
    round_trip: float
    fuel: float
    tank: float  # the most fuel that there is room for
    last_kw: float  # the turbines' output in the step before
    ramp_down_kw: float
    top_kw: Array  # the most that they can give in each span
    # By turbine, in the order of starting:
    rating_kw: Array
    least_kw: Array
    idle_kw: Array
    always_on: int  # how many of the first ones never stop


@compiled(inline="always")
def pool_of(pools: tuple[Array, ...], row: int) -> Pool:
    """Return one scenario's pool, from a batch."""
    stored, capacity, charge, discharge, trip, fuel, tank, last, ramp = pools[:9]
    top, rating, least, idle, always_on = pools[9:]
    return Pool(
        stored[row], capacity[row], charge[row], discharge[row], trip[row], fuel[row], tank[row],
        last[row], ramp[row], top[row], rating[row], least[row], idle[row], always_on[row],
    )  # fmt: skip


@compiled()
def at_full_load(pool: Pool) -> Pool:
    """Return the pool if the batteries always let the sets that may stop run at their ratings."""
    stops = (np.arange(len(pool.rating_kw)) >= pool.always_on) & (pool.charge_kw > 0)
    rating_kw = max(pool.rating_kw.sum(), 1e-9)
    fuel = pool.fuel * rating_kw / (rating_kw + pool.idle_kw[stops].sum())
    return Pool(
        pool.stored, pool.capacity, pool.charge_kw, pool.discharge_kw, pool.round_trip, fuel,
        pool.tank, pool.last_kw, pool.ramp_down_kw, pool.top_kw, pool.rating_kw,
        pool.least_kw * ~stops, pool.idle_kw * ~stops, pool.always_on,
    )  # fmt: skip


@compiled(error_model="numpy")
def lack(pool: Pool, spans: Array, net_kw: Array, delivered: Array, lost_fuel: float) -> float:
    """Return the energy that is missing for want of power, plus the fuel that is missing.

    The first is found with the turbines at their most, and the second with the batteries first.
    """
    missing, fullest, stored, turbine_kw = 0.0, pool.stored, pool.stored, pool.last_kw
    fuel = max(pool.fuel - lost_fuel, 0.0)
    for i in range(len(net_kw)):
        span, top_kw, per_span = spans[i], pool.top_kw[i], 1 / spans[i]
        fullest, short = battery_step(pool, fullest, net_kw[i] - top_kw, span)
        need_kw = min(net_kw[i] - min(stored * per_span, pool.discharge_kw), top_kw)
        turbine_kw, idle_kw = _running(pool, max(need_kw, turbine_kw - pool.ramp_down_kw * span))
        stored = battery_step(pool, stored, net_kw[i] - turbine_kw, span)[0]
        fuel = min(fuel + delivered[i], pool.tank) - (turbine_kw + idle_kw) * span
        missing += max(short, 0.0) + max(-fuel, 0.0)
        fuel = max(fuel, 0.0)
    return missing


@compiled()
def turbine_outputs(pool: Pool, spans: Array, net_kw: Array) -> tuple[float, float, float]:
    """Return the turbines' least output now, their even output, and the most that is of use.

    Each lets the batteries last until they are full again. The least counts on the turbines' most
    in later steps, and the even one on no more than now. The last leaves them nothing to do later.
    """
    most_kw = pool.top_kw[-1]
    found = np.zeros(3)
    for case in range(3):
        low, high, setting = 0.0, 2 * most_kw, 2 * most_kw / 2**HALVINGS
        for halving in range(HALVINGS + 1):  # the first try is the lowest that can come out
            if case == 1:
                first_kw, later_kw = _output_kw(pool, net_kw[0], setting), setting
            else:
                first_kw, later_kw = setting, 2 * most_kw if case == 0 else 0.0
            lasts = _lasts(pool, spans, net_kw, first_kw, later_kw)
            if halving:
                low, high = (low, setting) if lasts else (setting, high)
            elif lasts:
                break
            setting = (low + high) / 2
        found[case] = high if low > 0 else 0.0
    return found[0], _output_kw(pool, net_kw[0], found[1]), found[2]


@compiled(inline="always")
def _output_kw(pool: Pool, net_kw: float, setting: float) -> float:
    """Follow the load up to the setting. What that exceeds the turbines' rating by is to charge."""
    return min(setting, net_kw + max(setting - pool.top_kw[-1], 0.0))


@compiled()
def _lasts(pool: Pool, spans: Array, net_kw: Array, first_kw: float, setting: float) -> bool:
    """Tell whether the batteries last until they are full, or to the end."""
    stored, least_kw = pool.stored, _running(pool, 0.0)[0]
    for i in range(len(net_kw)):
        wanted_kw = _output_kw(pool, net_kw[i], setting) if i else first_kw
        wanted_kw = max(wanted_kw, net_kw[i] - pool.discharge_kw, least_kw)
        net = net_kw[i] - min(wanted_kw, pool.top_kw[i])
        if min(net, pool.discharge_kw) * spans[i] > stored:
            return False
        stored = battery_step(pool, stored, net, spans[i])[0]
        if net < 0 and stored >= pool.capacity:
            break
    return True


@compiled(inline="always")
def battery_step(pool: Pool, stored: float, net_kw: float, span: float) -> tuple[float, float]:
    """Return the charge after the batteries have met what they can of a net load, and the rest."""
    given = max(min(min(net_kw, pool.discharge_kw) * span, stored), -pool.charge_kw * span)
    stored -= given if given > 0 else given * pool.round_trip
    return min(stored, pool.capacity), net_kw * span - given


@compiled(inline="always")
def _running(pool: Pool, need_kw: float) -> tuple[float, float]:
    """Return the output and the idling of the first turbines that can give `need_kw`."""
    rating_kw, least_kw, idle_kw = 0.0, 0.0, 0.0
    for unit in range(len(pool.rating_kw)):
        if unit >= pool.always_on and rating_kw >= need_kw:
            break
        rating_kw += pool.rating_kw[unit]
        least_kw += pool.least_kw[unit]
        idle_kw += pool.idle_kw[unit]
    return max(need_kw, least_kw), idle_kw
