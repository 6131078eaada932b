"""Warnings of an island that is valid, but cannot do what its user will expect of it."""

import numpy as np

from envs.grid.feeder import Feeder
from envs.readers.text import listing
from pipeline.checking.no_load import no_load_findings

USABLE = 0.9  # of the fuel that the load could use: any less counts as stranded


def island_warnings(feeder: Feeder) -> list[str]:
    """Return what `check`, `evaluate` and the sweep say of the island and its devices."""
    of_devices = [*_stranded_fuel(feeder), *_dear_fuel(feeder), *_forming_sets(feeder)]
    return no_load_findings(feeder).warnings + of_devices


def _stranded_fuel(feeder: Feeder) -> list[str]:
    """With fixed set-points, a droop unit that cannot stop holds the others to its share."""
    mt, ess, droop, rules = feeder.turbines, feeder.storage, feeder.droop, feeder.rules
    stops = np.append(mt.switched, np.zeros(len(ess), bool))[droop.units]
    if droop.dispatched or stops.all():
        return []
    cure = "Set feeder.droop_setpoints=dispatched."
    if ess.droop.any() and rules.no_load_hz >= rules.f_max_hz:
        names = listing([ess.names[unit] for unit in np.flatnonzero(ess.droop)])
        return [
            f"With fixed set-points, {names} cannot charge within f_max_hz, and no other droop "
            f"unit can give power once a forming battery is empty. {cure}"
        ]
    if ess.droop.any():
        return []
    fuel_kwh = (mt.fuel / mt.fuel_per_kwh)[droop.units]
    shares = droop.kw_per_hz / droop.kw_per_hz.sum()
    lasts_kwh = np.where(stops, np.inf, fuel_kwh / shares)
    rated_kwh = mt.p_max_kw[droop.units] * rules.steps * rules.step_hours
    demand_kwh = feeder.loads.consumed_kw.sum() * rules.step_hours
    if lasts_kwh.min() >= USABLE * min(np.minimum(fuel_kwh, rated_kwh).sum(), demand_kwh):
        return []
    return [
        f"Only {lasts_kwh.min():,.0f} of the droop turbines' {fuel_kwh.sum():,.0f} kWh can be "
        "used. With fixed set-points they share the load in fixed parts, so all stop when "
        f"{mt.names[droop.units[lasts_kwh.argmin()]]} runs dry. {cure}"
    ]


def _dear_fuel(feeder: Feeder) -> list[str]:
    mt, best = feeder.turbines, feeder.loads.priority[feeder.loads.consumes].max()
    dear = np.flatnonzero((mt.cost_per_kwh >= best) & (mt.fuel > 0))
    if not len(dear):
        return []
    return [
        f"No load is worth the fuel of {listing([mt.names[unit] for unit in dear])}: a kWh costs "
        f"{mt.cost_per_kwh[dear].min():g}, and the highest priority is {best:g}. A priority is "
        "the worth of a kWh served, so raise the priorities or lower cost_per_kwh."
    ]


def _forming_sets(feeder: Feeder) -> list[str]:
    """Where only sets that start and stop form the grid, one must run at every step."""
    mt, ess, rules = feeder.turbines, feeder.storage, feeder.rules
    if ess.droop.any() or not mt.switched[mt.droop].all():
        return []
    sets, warnings = feeder.droop.units, []
    names, horizon = listing([mt.names[unit] for unit in sets]), rules.steps * rules.step_hours
    burn = (mt.p_min_kw * mt.fuel_per_kwh + mt.idle_fuel_per_h)[sets]
    steps = np.floor(mt.fuel[sets] / (burn * rules.step_hours) + 1e-9).sum()
    hours, duration = steps * rules.step_hours, feeder.outage.duration
    if duration is None:
        too_soon, lasts = steps < rules.steps, f"{hours:g} of the {horizon:g} hours"
    else:  # some outages outlast any tank
        too_soon = hours < duration.median_hours or steps < feeder.target_steps
        lasts = f"{hours:g} hours, which {duration.chance(hours):.0%} of outages outlast"
    if too_soon:
        unless = ", unless fuel has come" * bool(feeder.outage.deliveries)
        warnings.append(
            f"Only {names} can form the grid, and at minimum load the fuel lasts {lasts}. The "
            f"island is dark after that{unless}. Add fuel, or give a battery `droop: true`."
        )
    least_kw, demand_kw = mt.p_min_kw[sets].min(), feeder.loads.consumed_kw.sum(axis=1)
    surplus_kw = least_kw - demand_kw
    room_kwh = ess.room_kw(ess.energy_start_kwh, 1.0).sum()
    overflows = surplus_kw.cumsum().max() * rules.step_hours > room_kwh
    if overflows or surplus_kw.max() > ess.charge_max_kw.sum():
        warnings.append(
            f"Only {names} can form the grid, at a minimum load of {least_kw:,.0f} kW. The demand "
            f"falls to {demand_kw.min():,.0f} kW, and storage cannot take the rest, so expect "
            "minimum_load violations. Lower p_min_kw, or let a smaller set or a battery form it."
        )
    return warnings
