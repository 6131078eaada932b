"""The range of each turbine and storage slot, with its derivative by the state."""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled
from envs.grid.feeder import Feeder

# A level in kW, the one entry of [fuel, turbine_kw, energy_kwh] that it depends on, and the slope.
Level = tuple[float, int, float]


class Sources(NamedTuple):
    """Turbine and storage figures. Energy is in kW times steps, as delivered."""

    p_max_kw: Array
    ramp_up_kw: Array
    ramp_down_kw: Array
    energy_per_fuel: Array
    kw_per_hz: Array  # zero for a turbine without droop
    charge_max_kw: Array
    discharge_max_kw: Array
    energy_min_kwh: Array
    energy_max_kwh: Array
    charge_per_kwh: Array
    discharge_per_kwh: Array
    droop_slot: int
    droop_range_hz: float
    margin_kw: float  # kept from the droop units' limits, for the losses' last error


def source_figures(feeder: Feeder) -> Sources:
    """Collect what `source_levels` needs of a feeder."""
    mt, ess, rules = feeder.turbines, feeder.storage, feeder.rules
    smallest_ramp = np.minimum(mt.ramp_up_kw, mt.ramp_down_kw)[mt.droop].min()
    return Sources(
        mt.p_max_kw,
        mt.ramp_up_kw,
        mt.ramp_down_kw,
        1 / (mt.fuel_per_kwh * rules.step_hours),
        mt.droop * mt.p_max_kw / mt.droop_hz,
        ess.charge_max_kw,
        ess.discharge_max_kw,
        ess.energy_min_kwh,
        ess.energy_max_kwh,
        1 / (ess.charge_efficiency * rules.step_hours),
        ess.discharge_efficiency / rules.step_hours,
        droop_slot=int(feeder.droop.units[0]),
        droop_range_hz=rules.no_load_hz - rules.f_min_hz,
        margin_kw=1e-3 * float(min(smallest_ramp, mt.p_max_kw[mt.droop].min())),
    )


@compiled()
def sustainable_output(energy: float, ramp_down: float, steps_left: int) -> tuple[float, float]:
    """Return the highest output from which a turbine can ramp down on its fuel, and its slope.

    From output p, m steps of ramping down use m p - ramp_down m (m - 1) / 2 of the energy.
    """
    steps = min(max(np.ceil(np.sqrt(0.25 + 2 * energy / ramp_down) - 0.5), 1.0), float(steps_left))
    return energy / steps + ramp_down * (steps - 1) / 2, 1 / steps


@compiled()
def _scaled(level: Level, factor: float, offset: float) -> Level:
    return level[0] * factor + offset, level[1], level[2] * factor


@compiled()
def _constant(kw: float) -> Level:
    return kw, np.int64(0), 0.0  # type: ignore[return-value]


@compiled()
def _lower(a: Level, b: Level) -> Level:
    return a if a[0] <= b[0] else b


@compiled()
def _higher(a: Level, b: Level) -> Level:
    return a if a[0] >= b[0] else b


@compiled()
def source_levels(
    figures: tuple[Any, ...],
    fuel: Array,
    turbine_kw: Array,
    energy_kwh: Array,
    online: Mask,
    steps_left: int,
) -> tuple[Array, Indices, Array]:
    """Return the fields of `Level` for rows LOW, HIGH and WISH, each (scenarios, 3, slots).

    WISH is the output that spreads the energy left evenly. Other slots stay zero.
    """
    s = Sources(*figures)  # passed as a plain tuple, whose type numba recognises much faster
    count, turbines = fuel.shape
    shape = (count, 3, online.shape[1] + 2)
    kw, entry, slope = np.zeros(shape), np.zeros(shape, np.int64), np.zeros(shape)

    def put(row: int, slot: int, low: Level, high: Level, even: Level) -> None:
        for which, level in enumerate((_lower(low, high), high, even)):
            kw[row, which, slot], entry[row, which, slot], slope[row, which, slot] = level

    for row in range(count):
        stiffness = 0.0
        for m in range(turbines):
            stiffness += s.kw_per_hz[m] * online[row, m]
        joint_low, joint_even = _constant(0.0), _constant(np.inf)
        joint_high = _constant(s.droop_range_hz * stiffness)

        for m in range(turbines):
            if not online[row, m]:
                continue
            share = s.kw_per_hz[m] / stiffness if s.kw_per_hz[m] > 0 else 0.0
            margin, last = share * s.margin_kw, turbine_kw[row, m]
            energy = max(fuel[row, m] * s.energy_per_fuel[m] - 2 * margin * steps_left, 0.0)
            top, by_energy = sustainable_output(energy, s.ramp_down_kw[m] - 3 * margin, steps_left)
            low = _higher(_constant(margin), (last - s.ramp_down_kw[m] + margin, turbines + m, 1.0))
            high = (last + s.ramp_up_kw[m] - margin, turbines + m, 1.0)
            high = _lower(high, _constant(s.p_max_kw[m] - margin))
            high = _lower(high, (top + margin, m, by_energy * s.energy_per_fuel[m]))
            even = (energy / steps_left, m, s.energy_per_fuel[m] / steps_left)
            if share > 0:
                joint_low = _higher(joint_low, _scaled(low, 1 / share, 0.0))
                joint_high = _lower(joint_high, _scaled(high, 1 / share, 0.0))
                joint_even = _lower(joint_even, _scaled(even, 1 / share, 0.0))
            else:
                put(row, m, low, high, even)
        if stiffness > 0:
            put(row, s.droop_slot, joint_low, joint_high, joint_even)

        for e in range(energy_kwh.shape[1]):
            if online[row, turbines + e]:
                held = (energy_kwh[row, e], 2 * turbines + e, 1.0)
                fill, drain = s.charge_per_kwh[e], s.discharge_per_kwh[e]
                stored = _scaled(held, drain, -drain * s.energy_min_kwh[e])
                low = _scaled(held, fill, -fill * s.energy_max_kwh[e])
                low = _higher(low, _constant(-s.charge_max_kw[e]))
                high = _lower(stored, _constant(s.discharge_max_kw[e]))
                put(row, turbines + e, low, high, _scaled(stored, 1 / steps_left, 0.0))
    return kw, entry, slope
