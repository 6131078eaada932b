"""What `check` reports: the figures that were read, and the doubts that they raise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.measured import MeasuredWeather
from envs.readers.text import listing
from envs.scenarios import ScenarioSource
from pipeline.base_case import BaseCase

Report = dict[str, Any]  # JSON values; docs/files.md lists the keys
WEATHER_SAMPLES = 256


@dataclass(frozen=True)
class Supply:
    """What one kind of unit has to give over the horizon, ramps and losses aside."""

    units: int
    rated_kw: float
    rated_kvar: float
    energy_kwh: float


def inspect_network(case: BaseCase) -> Report:
    """Report on a bare network."""
    network, voltage = case.network, case.voltage_pu
    levels, counts = np.unique(network.base_kv, return_counts=True)
    return {
        "buses": len(network.buses),
        "substation": network.buses[0],
        "voltage_levels": [
            {"kv": float(kv) or None, "buses": int(count)}
            for kv, count in zip(levels[::-1], counts[::-1], strict=True)
        ],
        "loads": int((case.load_kw > 0).sum()),
        "load_kw": float(case.load_kw.sum()),
        "load_kvar": float(case.load_kvar.sum()),
        "embedded_generation_kw": float(np.maximum(-case.load_kw, 0).sum()),
        "shunt_kvar": float(network.shunt_kvar.sum()),
        "loss_kw": case.loss_kw,
        "vmin_pu": float(voltage.min()),
        "vmin_bus": network.buses[voltage.argmin()],
        "vmax_pu": float(voltage.max()),
        "vmax_bus": network.buses[voltage.argmax()],
        "notes": list(network.notes),
        "warnings": _load_doubts(case) + _flow_doubts(case),
    }


def inspect_feeder(case: BaseCase, source: ScenarioSource) -> Report:
    """Report on a network with its devices and its weather."""
    feeder, weather = source.feeder, source.weather
    rules, supply = feeder.rules, _supply(source)
    demand_kwh = float(np.maximum(feeder.loads.demand_kw, 0).sum() * rules.step_hours)
    report: Report = {"feeder": feeder.name} | inspect_network(case)
    report |= {
        "steps": rules.steps,
        "step_hours": rules.step_hours,
        "droop_units": [feeder.turbines.names[unit] for unit in feeder.droop.units],
        "units": list(feeder.units.names),
        "supply": {kind: vars(figures) for kind, figures in supply.items()},
        "supply_kwh": sum(figures.energy_kwh for figures in supply.values()),
        "demand_kwh": demand_kwh,
    }
    report["warnings"] += _supply_doubts(case, supply, report["supply_kwh"] / demand_kwh)
    if isinstance(weather, MeasuredWeather):
        report["weather"] = {
            "windows": {split: len(starts) for split, starts in weather.starts.items()},
            "skipped_windows": weather.skipped,
            "sites": dict(weather.sites),
        }
        report["notes"] += weather.notes
    return report


def _supply(source: ScenarioSource) -> dict[str, Supply]:
    feeder = source.feeder
    mt, ess, res, rules = feeder.turbines, feeder.storage, feeder.renewables, feeder.rules
    hours = rules.steps * rules.step_hours
    stored_kwh = (ess.energy_start_kwh - ess.energy_min_kwh) * ess.discharge_efficiency
    actual_kw = source.draw("train", WEATHER_SAMPLES, seed=0).actual_kw
    kinds = {
        "turbines": (mt.q_max_kvar, mt.p_max_kw, mt.fuel / mt.fuel_per_kwh),
        "storage": (ess.q_max_kvar, ess.discharge_max_kw, stored_kwh),
        "renewables": (res.q_max_kvar, res.p_max_kw, actual_kw.mean(axis=(0, 1)) * hours),
    }
    return {
        kind: Supply(
            len(kw), float(kw.sum()), float(kvar.sum()),
            float(np.minimum(kwh, kw * hours).sum()),
        )
        for kind, (kvar, kw, kwh) in kinds.items()
    }  # fmt: skip


def _load_doubts(case: BaseCase) -> list[str]:
    kw, kvar = np.abs(case.load_kw), np.abs(case.load_kvar)
    if not (case.load_kw > 0).any():
        return ["No bus has a load to restore."]
    doubts = []
    if kvar.sum() > 2 * kw.sum() or 0 < kvar.sum() < kw.sum() / 500:
        doubts.append(
            f"The loads come to {kw.sum():,.6g} kW but {kvar.sum():,.6g} kvar. "
            "Are P and Q in kW and kvar, and in the right columns?"
        )
    if np.count_nonzero(kw) >= 5 and kw.max() > 0.9 * kw.sum():
        doubts.append(
            f"Bus {case.network.buses[kw.argmax()]} holds {kw.max() / kw.sum():.0%} of the load. "
            "Is its figure in the same unit as the others?"
        )
    return doubts


def _flow_doubts(case: BaseCase) -> list[str]:
    names, voltage, doubts = case.network.buses, case.voltage_pu, []
    if case.load_kw.any() and np.ptp(voltage) < 1e-3:
        doubts.append(
            f"The voltage varies by only {np.ptp(voltage):.1e} p.u. Are loads in MW where kW are "
            "due, impedances per unit where ohms are due, or is the kV too high?"
        )
    if voltage.min() < 0.8:
        doubts.append(
            f"The voltage falls to {voltage.min():.2f} p.u. at bus {names[voltage.argmin()]}. Are "
            "loads or impedances too large, or is the kV line to neutral, not line to line?"
        )
    if voltage.max() > 1.15:
        doubts.append(
            f"The voltage rises to {voltage.max():.2f} p.u. at bus {names[voltage.argmax()]}. "
            "Check the signs of the loads, the taps, and the units of shunts and line charging."
        )
    if case.loading.max() > 1:
        over = [bus for bus in np.argsort(-case.loading) if case.loading[bus] > 1]
        lines = [f"{names[case.network.parent[bus]]}-{names[bus]}" for bus in over]
        hint = " Are ratings in kA where amperes are due?" if case.loading.max() > 10 else ""
        doubts.append(
            f"At full load, lines carry up to {case.loading.max():,.0%} of their rating: "
            f"{listing(lines)}.{hint}"
        )
    return doubts


def _supply_doubts(case: BaseCase, supply: dict[str, Supply], energy_share: float) -> list[str]:
    doubts = []
    consumers = case.load_kw > 0
    peak_kw, peak_kvar = case.load_kw[consumers].sum(), case.load_kvar[consumers].sum()
    rated_kw = sum(figures.rated_kw for figures in supply.values())
    rated_kvar = sum(figures.rated_kvar for figures in supply.values())
    if energy_share < 0.1:
        doubts.append(
            f"The devices hold {energy_share:.1%} of the energy demanded. Are their figures in kW "
            "and kWh? Defaults suit a few hundred kW of load; feeder.device_scale multiplies them."
        )
    if rated_kw > 20 * peak_kw:
        doubts.append(
            f"The devices are rated {rated_kw:,.0f} kW for {peak_kw:,.6g} kW of load. "
            "Are both in kW?"
        )
    shunt_kvar = case.network.shunt_kvar.sum()
    needed_kvar = min(energy_share, 1) * peak_kvar - shunt_kvar
    if needed_kvar > rated_kvar:
        doubts.append(
            f"The load that the energy could serve draws about {needed_kvar:,.0f} kvar, but the "
            f"devices give {rated_kvar:,.0f}. Raise q_max_kvar, or it will limit the restoration."
        )
    if abs(shunt_kvar) > rated_kvar:
        doubts.append(
            f"Shunts and line charging come to {shunt_kvar:,.0f} kvar before any load is picked "
            f"up, but the devices can balance {rated_kvar:,.0f}. Raise q_max_kvar, or take "
            "capacitors out of service."
        )
    return doubts


def as_text(report: Report) -> str:
    """Lay a report out for the terminal."""
    levels = [
        f"{level['buses']:,} at "
        + (f"{level['kv']:.4g} kV" if level["kv"] else "no stated voltage")
        for level in report["voltage_levels"]
    ]
    load = (
        f"{report['load_kw']:,.1f} kW, {report['load_kvar']:,.1f} kvar at {report['loads']:,} buses"
    )
    if report["embedded_generation_kw"]:
        load += f", net of {report['embedded_generation_kw']:,.1f} kW of embedded generation"
    rows = [
        ("Buses", f"{listing(levels)}; substation at {report['substation']}"),
        ("Load", load),
        *[("Shunts", f"{report['shunt_kvar']:,.1f} kvar")] * bool(report["shunt_kvar"]),
        (
            "Base case",
            f"{report['loss_kw']:,.1f} kW lost; voltage from {report['vmin_pu']:.4f} p.u. at "
            f"{report['vmin_bus']} to {report['vmax_pu']:.4f} at {report['vmax_bus']}",
        ),
    ]
    if "feeder" in report:
        rows = [("Feeder", report["feeder"]), *rows, *_island_rows(report)]
    rows += [("Note", note) for note in report["notes"]]
    rows += [("Warning", warning) for warning in report["warnings"]]
    return "\n".join(f"{label:<12}{text}" for label, text in rows)


def _island_rows(report: Report) -> list[tuple[str, str]]:
    rows = [
        ("Horizon", f"{report['steps']} steps of {60 * report['step_hours']:.4g} minutes"),
        ("Units", f"{listing(report['units'], 24)}; droop: {listing(report['droop_units'])}"),
    ]
    template = "{units:>3} {rated_kw:>9,.0f} kW {rated_kvar:>9,.0f} kvar {energy_kwh:>11,.0f} kWh"
    rows += [(kind.title(), template.format(**each)) for kind, each in report["supply"].items()]
    supply, demand = report["supply_kwh"], report["demand_kwh"]
    rows.append(("Energy", f"{supply:,.0f} kWh for {demand:,.0f} demanded ({supply / demand:.0%})"))
    if weather := report.get("weather"):
        windows = ", ".join(f"{count:,} {split}" for split, count in weather["windows"].items())
        rows.append(("Windows", f"{windows}; {weather['skipped_windows']:,} skipped for gaps"))
        rows.append(("Sites", ", ".join(f"{u}: {site}" for u, site in weather["sites"].items())))
    return rows
