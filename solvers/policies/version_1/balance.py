"""Compiled stages of the decoder: wishes, the balance, and the sharing of load and Q."""

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled

TURBINE, STORAGE, RENEWABLE, LOAD = range(4)  # kinds of slot
LOW, HIGH, WISH, ZERO = range(4)  # rows of the levels, as in `limits`; ZERO is not stored
EMBEDDED, ALL_LOADS = -2, -1  # the last two slots

# Who moves, and to which level, until the gap is closed. Loads are negative injections, so
# their HIGH is the least pickup that the leeway allows, and beyond it they are shed.
SHORTFALL = ((STORAGE, HIGH), (TURBINE, HIGH), (LOAD, HIGH), (LOAD, ZERO))
SURPLUS = ((TURBINE, LOW), (STORAGE, LOW), (RENEWABLE, LOW), (LOAD, LOW))

# Plain loops throughout: numba takes seconds longer to compile array expressions.
kernel = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@kernel
def wish(
    levels: Array,
    kind: Indices,
    scale_kw: Array,
    action: Array,
    available_kw: Array,
    forecast_kw: Array,
    floor: Array,
    demand_kw: Array,
    embedded_kw: float,
) -> None:
    """Complete `levels` in place, so that row WISH holds what the action asks of each slot.

    The loads wish for what the sources wish to give, counting renewables halfway between
    their output now and their mean forecast.
    """
    count, steps_left, renewables = forecast_kw.shape
    slots = len(kind)
    for row in range(count):
        level = levels[row]
        level[HIGH, EMBEDDED] = supply = embedded_kw
        for unit in range(renewables):
            level[HIGH, slots - 2 - renewables + unit] = available_kw[row, unit]
            supply += available_kw[row, unit] / 2
            for step in range(steps_left):
                supply += forecast_kw[row, step, unit] / (2 * steps_left)
        for load in range(len(demand_kw)):
            level[LOW, ALL_LOADS] -= demand_kw[load]
            level[HIGH, ALL_LOADS] -= floor[row, load] * demand_kw[load]

        for slot in range(slots):
            if kind[slot] == RENEWABLE:
                used = 1 / (1 + np.exp(-11 - 5 * action[row, slot]))
                level[WISH, slot] = used * level[HIGH, slot]
                continue
            prior = -supply if kind[slot] == LOAD else level[WISH, slot]
            level[WISH, slot] = prior + scale_kw[slot] * action[row, slot]
            level[WISH, slot] = min(max(level[WISH, slot], level[LOW, slot]), level[HIGH, slot])
            supply += level[WISH, slot]


@kernel
def close_gap(levels: Array, kind: Indices, loss_kw: Array) -> Array:
    """Move slots from their wishes, tier by tier and in proportion, until they sum to the loss."""
    count, _, slots = levels.shape
    power, rooms = levels[:, WISH].copy(), np.zeros(slots)
    for row in range(count):
        gap = loss_kw[row] - power[row].sum()
        for movers, target in SHORTFALL if gap > 0 else SURPLUS:
            room = 0.0
            for slot in range(slots):
                limit = 0.0 if target == ZERO else levels[row, target, slot]
                rooms[slot] = limit - power[row, slot] if kind[slot] == movers else 0.0
                room += rooms[slot]
            enough = abs(room) > abs(gap)
            part = gap / room if enough else 1.0
            for slot in range(slots):
                power[row, slot] += part * rooms[slot]
            if enough:
                break
            gap -= room
    return power


@kernel
def _water_level(preference: Array, low: Array, high: Array, demand: Array, total: float) -> float:
    """Solve Σ demand · clip(level + preference, low, high) = total, by safeguarded Newton."""
    under, over, tolerance = np.inf, -np.inf, 0.0
    for i in range(len(demand)):
        under, over = min(under, -preference[i]), max(over, 1 - preference[i])
        tolerance += 1e-12 * demand[i]
    level = (under + over) / 2
    for _ in range(100):
        excess, slope = -total, 0.0
        for i in range(len(demand)):
            wanted = level + preference[i]
            excess += demand[i] * min(max(wanted, low[i]), high[i])
            slope += demand[i] * ((low[i] < wanted) & (wanted < high[i]))
        if abs(excess) <= tolerance:
            break
        under, over = (under, level) if excess > 0 else (level, over)
        level = level - excess / slope if slope > 0 else over
        if not under < level < over:
            level = (under + over) / 2
    return level


@kernel
def share_load(
    power: Array, levels: Array, preference: Array, floor: Array, demand_kw: Array, consumes: Mask
) -> Array:
    """Share the loads' slot among them: one water level plus each load's own preference.

    Pickups stay at or above their floors unless the total forces shedding.
    """
    count, loads = floor.shape
    pickup = np.empty((count, loads))
    zeros, ones = np.zeros(loads), np.ones(loads)
    for row in range(count):
        total = -power[row, ALL_LOADS]
        full, least = -levels[row, LOW, ALL_LOADS], -levels[row, HIGH, ALL_LOADS]
        rounding = 1e-10 * full
        shedding = total < least - rounding
        low, high = (zeros, floor[row]) if shedding else (floor[row], ones)
        if total >= full - rounding:
            level = 1e300
        elif total <= (0.0 if shedding else least) + rounding:
            level = -1e300
        else:
            level = _water_level(preference[row], low, high, demand_kw, total)
        on_offer = levels[row, HIGH, EMBEDDED]
        embedded = power[row, EMBEDDED] / on_offer if on_offer > 0 else 1.0
        for i in range(loads):
            wanted = level + preference[row, i]
            pickup[row, i] = min(max(wanted, low[i]), high[i]) if consumes[i] else embedded
    return pickup


@kernel
def share_reactive(need_kvar: Array, tilt: Array, q_max_kvar: Array, online: Mask) -> Array:
    """Give each unit tanh(artanh(b) + action) of its rating, with b the need over all ratings.

    Args:
        tilt: tanh of the action, (scenarios, units).
    """
    q = np.zeros(tilt.shape)
    for row in range(len(tilt)):
        capacity = 1e-300
        for unit, rating in enumerate(q_max_kvar):
            capacity += rating * online[row, unit]
        b = min(max(need_kvar[row] / capacity, -0.9), 0.9)
        for unit, rating in enumerate(q_max_kvar):
            if online[row, unit]:
                t = tilt[row, unit]
                q[row, unit] = rating * (b + t) / (1 + b * t)
    return q
