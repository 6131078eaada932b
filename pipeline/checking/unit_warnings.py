"""The warnings of `check`: figures that are valid, but most likely in the wrong unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from envs.readers.networks.own_units import OwnUnit, unit_listing
from envs.readers.text import listing
from pipeline.checking.base_case import BaseCase

ENGINE_TOLERANCE_PU = 1e-5  # a tenth of what counts as a violation


@dataclass(frozen=True)
class Supply:
    """What one kind of unit has to give over the horizon, ramps and losses aside."""

    units: int
    rated_kw: float
    rated_kvar: float
    energy_kwh: float


def load_warnings(case: BaseCase) -> list[str]:
    """Question loads that are out of proportion."""
    kw, kvar = np.abs(case.load_kw), np.abs(case.load_kvar)
    if not (case.load_kw > 0).any():
        return ["No bus has a load to restore."]
    warnings = []
    if kvar.sum() > 2 * kw.sum() or 0 < kvar.sum() < kw.sum() / 500:
        warnings.append(
            f"The loads come to {kw.sum():,.6g} kW but {kvar.sum():,.6g} kvar. "
            "Are P and Q in kW and kvar, and in the right columns?"
        )
    if np.count_nonzero(kw) >= 5 and kw.max() > 0.9 * kw.sum():
        kind = "Load" if case.node_voltage else "Bus"
        warnings.append(
            f"{kind} {case.loads[kw.argmax()]} holds {kw.max() / kw.sum():.0%} of the load. "
            "Is its figure in the same unit as the others?"
        )
    return warnings


def flow_warnings(case: BaseCase) -> list[str]:
    """Question voltages and currents that no working feeder has."""
    names, voltage, warnings = case.places, case.voltage_pu, []
    if case.load_kw.any() and not case.node_voltage and np.ptp(voltage) < 1e-3:
        warnings.append(
            f"The voltage varies by only {np.ptp(voltage):.1e} p.u. Are loads in MW where kW are "
            "due, impedances per unit where ohms are due, or is the kV too high?"
        )
    if voltage.min() < 0.8:
        warnings.append(
            f"The voltage falls to {voltage.min():.2f} p.u. at bus {names[voltage.argmin()]}. Are "
            "loads or impedances too large, or is the kV line to neutral, not line to line?"
        )
    if voltage.max() > 1.15:
        warnings.append(
            f"The voltage rises to {voltage.max():.2f} p.u. at bus {names[voltage.argmax()]}. "
            "Check the signs of the loads, the taps, and the units of shunts and line charging."
        )
    if (case.loading > 1).any():
        lines = [case.lines[line] for line in np.argsort(-case.loading) if case.loading[line] > 1]
        hint = " Are ratings in kA where amperes are due?" if case.loading.max() > 10 else ""
        warnings.append(
            f"At full load, lines carry up to {case.loading.max():,.0%} of their rating: "
            f"{listing(lines)}.{hint}"
        )
    if (case.engine_difference_pu or 0) > ENGINE_TOLERANCE_PU:
        warnings.append(
            f"The base case is {case.engine_difference_pu:.1e} p.u. from that of OpenDSS, so the "
            "model misses something in this circuit. Do not rely on results finer than that."
        )
    return warnings


def supply_warnings(case: BaseCase, supply: dict[str, Supply], energy_share: float) -> list[str]:
    """Question devices that do not fit the load."""
    warnings = []
    consumers = case.load_kw > 0
    peak_kw, peak_kvar = case.load_kw[consumers].sum(), case.load_kvar[consumers].sum()
    rated_kw = sum(figures.rated_kw for figures in supply.values())
    rated_kvar = sum(figures.rated_kvar for figures in supply.values())
    if energy_share < 0.1:
        warnings.append(
            f"The devices hold {energy_share:.1%} of the energy demanded. Are their figures in kW "
            "and kWh? Defaults suit a few hundred kW of load; feeder.device_scale multiplies them."
        )
    if rated_kw > 20 * peak_kw:
        warnings.append(
            f"The devices are rated {rated_kw:,.0f} kW for {peak_kw:,.6g} kW of load. "
            "Are both in kW?"
        )
    shunt_kvar = case.network.shunt_kvar.sum()
    needed_kvar = min(energy_share, 1) * peak_kvar - shunt_kvar
    if needed_kvar > rated_kvar:
        warnings.append(
            f"The load that the energy could serve draws about {needed_kvar:,.0f} kvar, but the "
            f"devices give {rated_kvar:,.0f}. Raise q_max_kvar, or it will limit the restoration."
        )
    if abs(shunt_kvar) > rated_kvar:
        warnings.append(
            f"Shunts and line charging come to {shunt_kvar:,.0f} kvar before any load is picked "
            f"up, but the devices can balance {rated_kvar:,.0f}. Raise q_max_kvar, or take "
            "capacitors out of service."
        )
    return warnings


def firm_warning(units: Sequence[OwnUnit], energy_kwh: float) -> str:
    """Say that a network's own units run whatever the hour, the weather and their fuel."""
    running = [unit for unit in units if unit.load_kva.real < 0]
    return (
        f"The network's own units give {-sum(unit.load_kva.real for unit in running):,.1f} kW day "
        f"and night: {unit_listing(running)}. They "
        f"cover the load at their buses, and a further {energy_kwh:,.0f} kWh are taken as firm. "
        "Set feeder.network_units=devices to control them, or off to leave them off."
    )
