"""What `check` reports: the figures that were read, as JSON values and as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from envs.grid import outage_words as words
from envs.grid.feeder import Feeder
from envs.grid.outage import OutageModel, SurvivalTarget
from envs.grid.phase_network import PhaseNetwork
from envs.readers.networks.own_units import OwnUnit
from envs.readers.text import listing
from envs.scenarios.source import Scenarios, ScenarioSource
from pipeline.checking.base_case import BaseCase
from pipeline.checking.island_warnings import island_warnings
from pipeline.checking.no_load import no_load_findings
from pipeline.checking.unit_warnings import (
    Supply,
    firm_warning,
    flow_warnings,
    load_warnings,
    supply_warnings,
)

Report = dict[str, Any]  # JSON values; docs/files.md lists the keys
WEATHER_SAMPLES = 256


def inspect_network(case: BaseCase) -> Report:
    """Report on a bare network."""
    network, voltage = case.network, case.voltage_pu
    levels, counts = np.unique(network.base_kv, return_counts=True)
    report = {
        "buses": len(network.bus_names),
        "substation": case.substation,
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
        "vmin_bus": case.places[voltage.argmin()],
        "vmax_pu": float(voltage.max()),
        "vmax_bus": case.places[voltage.argmax()],
        "notes": list(network.notes),
        "warnings": [*case.warnings, *load_warnings(case), *flow_warnings(case)],
    }
    if isinstance(network, PhaseNetwork):
        report["nodes"], report["unbalance"] = len(network.node_bus), case.unbalance
        report["engine_difference_pu"] = case.engine_difference_pu
    return report


def inspect_feeder(case: BaseCase, source: ScenarioSource, firm: Sequence[OwnUnit]) -> Report:
    """Report on a network with its devices, its weather, and its own units that count as firm."""
    feeder, weather = source.feeder, source.measured
    mean = source.mean("train", WEATHER_SAMPLES, seed=0)
    rules, supply, mt = feeder.rules, _supply(feeder, mean), feeder.turbines
    hours = feeder.weights(rules.steps) * rules.step_hours  # that each step is expected to last
    if firm:
        net_kw = np.maximum(-feeder.loads.demand_kw, 0).sum(axis=1)
        energy_kwh = float(hours @ net_kw)
        supply["firm"] = Supply(len(firm), float(net_kw.max()), 0.0, energy_kwh)
    levels = None if mean.demand is None else mean.demand[0]
    demand_kw = feeder.loads.demand(slice(None), levels)[0]
    demand_kwh = float(hours @ np.maximum(demand_kw, 0).sum(axis=1))
    report: Report = {"feeder": feeder.name} | inspect_network(case)
    report |= {
        "steps": rules.steps,
        "step_hours": rules.step_hours,
        "droop_units": [feeder.units.names[unit] for unit in feeder.droop.units],
        "droop_setpoints": "dispatched" if feeder.droop.dispatched else "fixed",
        "start_stop_units": [mt.names[unit] for unit in np.flatnonzero(mt.switched)],
        "units": list(feeder.units.names),
        "supply": {kind: vars(figures) for kind, figures in supply.items()},
        "supply_kwh": sum(figures.energy_kwh for figures in supply.values()),
        "demand_kwh": demand_kwh,
    }
    if odds := feeder.outage.model_dump(mode="json", exclude_defaults=True, exclude={"climate"}):
        report["outage"] = odds
    if feeder.open_ended:
        report["mean_outage_hours"] = float(hours.sum())
    if feeder.open_ended or feeder.critical != SurvivalTarget():
        critical = [feeder.loads.names[load] for load in np.flatnonzero(feeder.critical_loads)]
        report["critical"] = feeder.critical.model_dump(mode="json") | {"loads": critical}
    if feeder.target_steps:
        from pipeline.checking.survival_target import quick_ceiling  # it loads the controllers

        ceiling = quick_ceiling(source)
        report["critical_only"] = {"episodes": ceiling.episodes, **ceiling.chance._asdict()}
        report["warnings"] += ceiling.warnings
    report["warnings"] += supply_warnings(case, supply, report["supply_kwh"] / demand_kwh)
    report["warnings"] += island_warnings(feeder)
    report["notes"] += [*no_load_findings(feeder).notes, *source.notes]
    if any(unit.load_kva.real < 0 for unit in firm):
        report["warnings"].append(firm_warning(firm, supply["firm"].energy_kwh))
    report["warnings"] += source.warnings
    if weather is not None:
        report["weather"] = {
            "windows": {split: len(starts) for split, starts in weather.starts.items()},
            "skipped_windows": weather.skipped,
            "sites": dict(weather.sites),
            "span": weather.span,
            "output": {
                site: {
                    "peak": float(np.nanmax(actual)),
                    "hours_a_day": 24 * float(np.nanmean(actual)),
                }
                for site, actual in zip(weather.sites.values(), weather.values[:, 1].T, strict=True)
            },
        }
    return report


def _supply(feeder: Feeder, mean: Scenarios) -> dict[str, Supply]:
    """With an open end, each step counts by the chance that the outage reaches it."""
    mt, ess, res, rules = feeder.turbines, feeder.storage, feeder.renewables, feeder.rules
    weights = feeder.weights(rules.steps)
    hours = weights.sum() * rules.step_hours
    fuel = mt.fuel if mean.start_fuel is None else mean.start_fuel[0]
    fuel = fuel if mean.delivered is None else fuel + weights @ mean.delivered[0]
    start_kwh = ess.energy_start_kwh if mean.start_energy_kwh is None else mean.start_energy_kwh[0]
    stored_kwh = (start_kwh - ess.energy_min_kwh) * ess.discharge_efficiency
    kinds = {
        "turbines": (mt.q_max_kvar, mt.p_max_kw, fuel / mt.fuel_per_kwh),
        "storage": (ess.q_max_kvar, ess.discharge_max_kw, stored_kwh),
        "renewables": (
            res.q_max_kvar,
            res.p_max_kw,
            weights @ mean.actual_kw[0] * rules.step_hours,
        ),
    }
    return {
        kind: Supply(
            len(kw), float(kw.sum()), float(kvar.sum()),
            float(np.minimum(kwh, kw * hours).sum()),
        )
        for kind, (kvar, kw, kwh) in kinds.items()
    }  # fmt: skip


def as_text(report: Report) -> str:
    """Lay a report out for the terminal."""
    levels = [
        f"{level['buses']:,} at "
        + (f"{level['kv']:.4g} kV" if level["kv"] else "no stated voltage")
        for level in report["voltage_levels"]
    ]
    load = f"{report['load_kw']:,.1f} kW, {report['load_kvar']:,.1f} kvar "
    one, many = (
        ("in 1 load", "in {:,} loads") if "nodes" in report else ("at 1 bus", "at {:,} buses")
    )
    load += one if report["loads"] == 1 else many.format(report["loads"])
    if report["embedded_generation_kw"]:
        load += f", net of {report['embedded_generation_kw']:,.1f} kW of embedded generation"
    voltage = "voltage at the loads" if "nodes" in report else "voltage"
    rows = [
        ("Buses", f"{listing(levels)}; substation at {report['substation']}"),
        ("Load", load),
        *[("Shunts", f"{report['shunt_kvar']:,.1f} kvar")] * bool(round(report["shunt_kvar"], 1)),
        (
            "Base case",
            f"{report['loss_kw']:,.1f} kW lost; {voltage} from {report['vmin_pu']:.4f} p.u. at "
            f"{report['vmin_bus']} to {report['vmax_pu']:.4f} at {report['vmax_bus']}",
        ),
    ]
    if "nodes" in report:
        rows += _circuit_rows(report)
    if "feeder" in report:
        rows = [("Feeder", report["feeder"]), *rows, *_island_rows(report)]
    rows += [("Note", note) for note in report["notes"]]
    rows += [("Warning", warning) for warning in report["warnings"]]
    return "\n".join(f"{label:<12}{text}" for label, text in rows)


def _circuit_rows(report: Report) -> list[tuple[str, str]]:
    engine = "no comparison, as the file's own loads have no solution at constant power"
    if (difference := report["engine_difference_pu"]) is not None:
        engine = f"its voltages and ours differ by at most {difference:.1e} p.u., at constant power"
    phases = f"{report['nodes']:,} nodes; voltage unbalance up to {report['unbalance']:.2%}"
    return [("Phases", phases), ("OpenDSS", engine)]


def _outage_rows(report: Report) -> list[tuple[str, str]]:
    outage = OutageModel(**report.get("outage", {}))
    steps = f"{report['steps']} steps of {60 * report['step_hours']:.4g} minutes"
    rows = [("Horizon", steps)]
    if duration := outage.duration:
        left = duration.chance(report["steps"] * report["step_hours"])
        rows = [
            ("Length", f"unknown: {words.duration_words(duration)}"),
            ("Horizon", f"{steps} are played, which {left:.0%} of outages outlast"),
        ]
    parts = {"the batteries' usable capacity": outage.start_charge, "the fuel": outage.start_fuel}
    if start := [f"{words.part_words(*part)} of {whole}" for whole, part in parts.items() if part]:
        rows.append(("Start", f"with {' and '.join(start)}"))
    rows += [("Delivery", words.delivery_words([each])) for each in outage.deliveries]
    rows += [("Failure", words.failure_words({k: v})) for k, v in outage.failures.items()]
    if critical := report.get("critical"):
        rows.append(("Critical", listing(critical["loads"])))
        rows.append(("Target", words.target_words(SurvivalTarget(**critical))))
    if ceiling := report.get("critical_only"):
        template = (
            "{probability:.0%} of {episodes} outages with critical_only ({low:.1%} to {high:.1%})"
        )
        rows.append(("Survival", template.format(**ceiling)))
    return rows


def _island_rows(report: Report) -> list[tuple[str, str]]:
    rows = [
        *_outage_rows(report),
        ("Units", f"{listing(report['units'], 24)}; droop: {listing(report['droop_units'])}"),
    ]
    control = f"{report['droop_setpoints']} droop set-points"
    if sets := report["start_stop_units"]:
        control += f"; started and stopped: {listing(sets)}"
    rows.append(("Control", control))
    template = "{units:>3} {rated_kw:>9,.0f} kW {rated_kvar:>9,.0f} kvar {energy_kwh:>11,.0f} kWh"
    rows += [(kind.title(), template.format(**each)) for kind, each in report["supply"].items()]
    supply, demand = report["supply_kwh"], report["demand_kwh"]
    energy = f"{supply:,.0f} kWh for {demand:,.0f} demanded ({supply / demand:.0%})"
    if hours := report.get("mean_outage_hours"):
        energy += f", in an outage of the mean length, {hours:.0f} hours"
    rows.append(("Energy", energy))
    if weather := report.get("weather"):
        windows = ", ".join(f"{count:,} {split}" for split, count in weather["windows"].items())
        rows.append(("Weather", weather["span"]))
        template = "{}: a peak of {peak:.2f}, and {hours_a_day:.3f} hours of rated output a day"
        rows += [("Output", template.format(s, **each)) for s, each in weather["output"].items()]
        rows.append(("Windows", f"{windows}; {weather['skipped_windows']:,} skipped for gaps"))
        sites = ", ".join(f"{unit}: {site}" for unit, site in weather["sites"].items())
        rows += [("Sites", sites)] * bool(sites)
    return rows
