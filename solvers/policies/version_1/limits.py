"""The range of each turbine and storage slot."""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.compiling import compiled
from envs.grid.feeder import Feeder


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


def turbine_reference_kw(feeder: Feeder) -> Array:
    """Return each turbine's typical output: its fuel spread over the horizon, within reason."""
    mt, rules = feeder.turbines, feeder.rules
    even = mt.fuel / (mt.fuel_per_kwh * rules.step_hours * rules.steps)
    return np.asarray(np.clip(even, 0.05 * mt.p_max_kw, mt.p_max_kw))


@compiled()
def _sustainable_output(energy: float, ramp_down: float, steps_left: int) -> float:
    steps = min(max(np.ceil(np.sqrt(0.25 + 2 * energy / ramp_down) - 0.5), 1.0), float(steps_left))
    return energy / steps + ramp_down * (steps - 1) / 2


@compiled()
def source_levels(
    figures: tuple[Any, ...],
    fuel: Array,
    turbine_kw: Array,
    energy_kwh: Array,
    online: Mask,
    steps_left: int,
) -> Array:
    """Return the rows LOW, HIGH and WISH in kW, (scenarios, 3, slots).

    WISH is the output that spreads the energy left evenly. Other slots stay zero.
    """
    s = Sources(*figures)  # passed as a plain tuple, whose type numba recognises much faster
    count, turbines = fuel.shape
    kw = np.zeros((count, 3, online.shape[1] + 2))

    def put(row: int, slot: int, low: float, high: float, even: float) -> None:
        kw[row, 0, slot], kw[row, 1, slot], kw[row, 2, slot] = min(low, high), high, even

    for row in range(count):
        stiffness = 0.0
        for m in range(turbines):
            stiffness += s.kw_per_hz[m] * online[row, m]
        joint_low, joint_high, joint_even = 0.0, s.droop_range_hz * stiffness, np.inf

        for m in range(turbines):
            if not online[row, m]:
                continue
            share = s.kw_per_hz[m] / stiffness if s.kw_per_hz[m] > 0 else 0.0
            margin, last = share * s.margin_kw, turbine_kw[row, m]
            energy = max(fuel[row, m] * s.energy_per_fuel[m] - 2 * margin * steps_left, 0.0)
            top = _sustainable_output(energy, s.ramp_down_kw[m] - 3 * margin, steps_left)
            low = max(margin, last - s.ramp_down_kw[m] + margin)
            high = min(last + s.ramp_up_kw[m] - margin, s.p_max_kw[m] - margin, top + margin)
            even = energy / steps_left
            if share > 0:
                joint_low = max(joint_low, low * (1 / share))
                joint_high = min(joint_high, high * (1 / share))
                joint_even = min(joint_even, even * (1 / share))
            else:
                put(row, m, low, high, even)
        if stiffness > 0:
            put(row, s.droop_slot, joint_low, joint_high, joint_even)

        for e in range(energy_kwh.shape[1]):
            if online[row, turbines + e]:
                held, fill, drain = energy_kwh[row, e], s.charge_per_kwh[e], s.discharge_per_kwh[e]
                stored = held * drain - drain * s.energy_min_kwh[e]
                low = max(held * fill - fill * s.energy_max_kwh[e], -s.charge_max_kw[e])
                high = min(stored, s.discharge_max_kw[e])
                put(row, turbines + e, low, high, stored * (1 / steps_left))
    return kw
