"""A seeded generator of ordinary microgrids: `python -m benchmarks.microgrids FOLDER SEED...`.

Seeds below 1000 are for tuning. Seeds from 1000 are for reporting, so tune nothing on them. The
seeds 100 to 999 and those from 2000 have forming batteries, sets that start and stop, uncertain
demand and storms at any hour; the others have the paper's devices. The seeds 900 to 999 and those
from 3000 have either, in outages of unknown length.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from benchmarks.weather_table import write_weather
from envs.arrays import Array, Indices, Mask

Range = tuple[float, float]  # a figure is drawn uniformly from it
NONE: Range = (0, 0)


@dataclass(frozen=True)
class Kind:
    """A kind of microgrid. Ratings are parts of the peak demand."""

    name: str
    diesel: Range
    fuel: Range  # the part of the horizon's demand that it can serve
    battery: Range
    solar: Range = NONE
    wind: Range = NONE
    voltage_drop: Range = (0.015, 0.035)  # p.u., with the peak demand fed from the plant
    ampacity: Range = NONE  # of the thin lines, as a part of their peak current
    backup: Range = NONE  # a set without droop
    forming_battery: bool = False
    switched_sets: int = 0  # that share `diesel`, each with a minimum load and idle fuel


KINDS = (
    Kind("solar island", (0.25, 0.45), (0.08, 0.25), battery=(0.5, 0.9), solar=(1.5, 3)),
    Kind("weak diesel grid", (1.1, 1.4), (0.95, 1.3), (0.02, 0.08), voltage_drop=(0.1, 0.15)),
    Kind("wind-diesel", (0.5, 0.8), (0.2, 0.45), battery=(0.2, 0.5), wind=(0.7, 1.4)),
    Kind("campus", (0.35, 0.55), (0.3, 0.55), (0.25, 0.5), solar=(0.4, 1), backup=(0.15, 0.3)),
    Kind("thin lines", (1, 1.2), (0.8, 1), (0.1, 0.3), (0.1, 0.4), (0.1, 0.3), ampacity=(0.3, 0.5)),
    Kind("scarce fuel", (0.5, 0.9), (0.12, 0.3), battery=(0.1, 0.25), solar=(0.1, 0.4)),
)
FORMING_KINDS = (
    Kind("solar and battery", NONE, NONE, (0.7, 1.2), solar=(1.5, 3), forming_battery=True),
    Kind("solar, battery and set", (0.4, 0.9), (0.15, 0.45), (0.5, 0.9), (1, 2.5),
         forming_battery=True, switched_sets=1),
    Kind("diesel plant", (1, 1.3), (0.55, 1.1), (0.05, 0.25), (0.1, 0.6), switched_sets=2),
    Kind("wind, solar and battery", NONE, NONE, (0.6, 1.1), (0.5, 1.2), (0.6, 1.3),
         forming_battery=True),
    Kind("wind, battery and two sets", (0.6, 1), (0.25, 0.6), (0.3, 0.6), wind=(0.6, 1.3),
         forming_battery=True, switched_sets=2),
    Kind("one set with solar", (0.6, 0.9), (0.5, 0.9), (0.2, 0.5), (0.4, 1), switched_sets=1),
)  # fmt: skip
# The places in a cycle of 12 seeds that have each trait.
FORMING_TRAITS = {
    "any hour": (0, 1, 5, 8, 9, 10),
    "uncertain demand": (0, 2, 3, 4, 7, 8, 11),
    "outages": (4, 7),
    "slow ramps": (8, 10),
    "no storage": (2,),
}
OPEN_END_TRAITS = {
    "any hour": (0, 2, 3, 4, 5, 6, 7, 8, 10, 11),
    "uncertain demand": (0, 3, 5, 7, 8, 10),
    "slow ramps": (2, 8),
    "any start": (1, 2, 5, 6, 7, 11),
    "deliveries": (1, 3, 7, 8),
    "failures": (3, 9, 10),
}
MEDIAN_HOURS = np.geomspace(8, 72, 12)[[7, 3, 9, 5, 0, 11, 2, 8, 4, 6, 10, 1]].round()
# The places in a cycle of 18 seeds that have each trait.
CYCLE = 18
TRAITS = {
    "72 hours": (0, 11),
    "15-minute steps": (2, 15),
    "slow ramps": (7, 10, 14),
    "outages": (4, 9, 14),
    "scarce Q": (3, 8, 12),
    "two droop sets": (5, 9, 13),
    "no storage": (1, 16, 17),
}
PRIORITIES = ((1, 2, 5, 50), (1, 3, 10), (1, 2, 5), (1, 10, 100), (1, 1.5, 2, 4))
# By kV: the peak demand in kW, and the lines' X/R.
LEVELS: dict[float, tuple[Range, Range]] = {
    0.4: ((60, 400), (0.3, 1)),
    4.16: ((400, 2000), (0.6, 1.5)),
    11: ((600, 4000), (0.7, 1.6)),
    12: ((1000, 5000), (0.8, 2)),
}
FUEL_PER_KWH = 0.28  # litres


class Grid(NamedTuple):
    """A radial network with the plant at bus 0. Line j feeds bus j."""

    kv: float
    parent: Indices
    below: Mask  # [j, k]: whether line j carries bus k's load
    load_kw: Array  # at the profile's 1
    load_kvar: Array
    impedance_ohm: Array  # r and x, (2, buses)
    ampacity_a: Array  # 0 is no limit


def kind_and_traits(seed: int) -> tuple[Kind, list[str]]:
    """Return what a seed stands for. Each cycle of seeds pairs kinds and traits anew."""
    if 900 <= seed < 1000 or seed >= 3000:
        place = seed % 100 % 12
        traits = [trait for trait, places in OPEN_END_TRAITS.items() if place in places]
        return (KINDS + FORMING_KINDS)[place], ["open end", *traits]
    if 100 <= seed < 1000 or seed >= 2000:
        place = seed % 100 % 12
        traits = [trait for trait, places in FORMING_TRAITS.items() if place in places]
        return FORMING_KINDS[place % len(FORMING_KINDS)], traits
    cycle, place = divmod(seed, CYCLE)
    traits = [trait for trait, places in TRAITS.items() if place in places]
    # The last two kinds swap only with each other: scarce Q would keep their limits from binding.
    first, others = (0, 4) if seed % len(KINDS) < 4 else (4, 2)
    return KINDS[first + (seed % len(KINDS) + cycle) % others], traits


def write_microgrid(seed: int, folder: Path) -> str:
    """Write a feeder, its tables and `args.txt`, a sweep's arguments. Return a description."""
    rng = np.random.default_rng(seed)
    kind, traits = kind_and_traits(seed)
    steps, step_hours, start_hour, most_buses = 24, 1.0, int(rng.choice([0, 0, 6, 18])), 35
    if "72 hours" in traits:
        steps, most_buses = 72, 10
    if "15-minute steps" in traits:
        steps, step_hours, start_hour, most_buses = 48, 0.25, int(rng.integers(6, 12)), 12
    if "any hour" in traits:
        start_hour = 0  # of the profile
    median_hours = 0.0
    if "open end" in traits:  # each cycle of seeds pairs kinds and medians anew
        median_hours, most_buses = float(MEDIAN_HOURS[(seed % 100 + seed // 12) % 12]), 20
    if kind.solar == kind.wind == NONE and rng.random() < 0.5:
        kind = replace(kind, wind=(0.05, 0.15))

    grid = _grid(kind, int(rng.integers(8, most_buses + 1)), rng)
    profile = _profile(start_hour + step_hours * np.arange(steps), len(grid.parent), rng)
    demand_kwh = float((profile @ grid.load_kw).sum() * step_hours)
    units = _units(kind, traits, grid, demand_kwh * (1.5 * median_hours / 24 or 1), rng)
    if "scarce Q" in traits:
        _make_q_scarce(units, grid, demand_kwh, steps * step_hours, rng)

    folder.mkdir(parents=True, exist_ok=True)
    _write_tables(folder, grid, profile, rng)
    feeder = {"name": f"microgrid_{seed}", "network": ".", "load_profile": "profile.csv"}
    horizon = {} if median_hours else {"steps": steps, "step_hours": step_hours}
    text = yaml.safe_dump(feeder | horizon | units, sort_keys=False, default_flow_style=None)
    (folder / "feeder.yaml").write_text(text)
    arguments = ["+feeder=feeder.yaml"]
    # The default synthetic scenario blows day and night, so it can stand for wind alone.
    if kind.solar != NONE or (kind.wind != NONE and rng.random() < 0.6) or "any hour" in traits:
        write_weather(folder / "weather.csv", step_hours, rng)
        sites = ",".join(f"{unit['name']}:{unit['name']}" for unit in units["renewables"])
        arguments += ["scenario=measured", "scenario.file=weather.csv"]
        arguments += [f"scenario.start_hour={start_hour}"] * ("any hour" not in traits)
        arguments.append(f"+scenario.sites={{{sites}}}")
    if "uncertain demand" in traits:
        arguments.append(f"scenario.demand_error={rng.uniform(0.05, 0.15):.2f}")
    if "outages" in traits:
        arguments.append("scenario.outages=[{probability:0.5}]")
    if median_hours:
        arguments += _outage_arguments(median_hours, traits, units, rng)
        traits[0] = f"median {median_hours:g} h"
    (folder / "args.txt").write_text(" ".join(arguments) + "\n")
    return ", ".join([kind.name, f"{len(grid.parent)} buses", f"{grid.kv:g} kV", *traits])


def _outage_arguments(
    median_hours: float,
    traits: list[str],
    units: dict[str, list[dict[str, Any]]],
    rng: np.random.Generator,
) -> list[str]:
    """Return the keys of an outage of unknown length. They name the first turbine, if any."""
    p90_hours = median_hours * rng.uniform(2, 4.5)
    keys = [f"duration={{median_hours:{median_hours:g},p90_hours:{p90_hours:.0f}}}"]
    if "any start" in traits:
        keys += ["start_charge=[0.2,1]", "start_fuel=[0.5,1]"]
    if "deliveries" in traits:
        fuel = units["turbines"][0]["fuel"] * rng.uniform(0.3, 0.6)
        hours = f"hour:[{median_hours:g},{2 * median_hours:g}],every_hours:{2 * median_hours:g}"
        keys.append(f"deliveries=[{{unit:mt_b0,fuel:{fuel:.0f},{hours},probability:0.7}}]")
    if "failures" in traits:
        unit = "mt_b0" if units["turbines"] else "wind"
        keys.append(f"failures={{{unit}:{{availability:0.97,mttf_hours:500}}}}")
    return [f"+scenario.{key}" for key in keys]


def _grid(kind: Kind, buses: int, rng: np.random.Generator) -> Grid:
    """Draw a tree and its loads, and size the lines for the kind's voltage drop and ampacity."""
    kv = float(rng.choice(list(LEVELS)))
    peak_kw, x_over_r = (rng.uniform(*figure) for figure in LEVELS[kv])
    parent = np.array([0] + [rng.integers(max(j - 4, 0), j) for j in range(1, buses)])
    below = np.eye(buses, dtype=bool)
    for j in range(buses - 1, 0, -1):
        below[parent[j]] |= below[j]
    is_leaf = below.sum(axis=1) == 1
    load_kw = rng.lognormal(0, 0.6, buses) * (is_leaf | (rng.random(buses) < 0.85))
    load_kw[0] = 0
    load_kw *= peak_kw / load_kw.sum()
    load_kvar = load_kw * rng.uniform(0.2, 0.55, buses)
    line_kw, line_kvar = below @ load_kw, below @ load_kvar

    impedance = np.outer([1, x_over_r], rng.uniform(0.4, 1.6, buses) / line_kw**0.3)
    impedance[:, 0] = 0
    drop_pu = (impedance[0] * line_kw + impedance[1] * line_kvar) @ below / (1000 * kv**2)
    impedance *= rng.uniform(*kind.voltage_drop) / drop_pu.max()

    ampacity_a = np.zeros(buses)
    if kind.ampacity != NONE:
        current_a = np.hypot(line_kw, line_kvar) / (np.sqrt(3) * kv)
        thin = 1 + np.argsort(np.abs(line_kw[1:] / peak_kw - 0.35))[: 2 + buses // 12]
        ampacity_a[thin] = current_a[thin] * rng.uniform(*kind.ampacity, len(thin))
    return Grid(kv, parent, below, load_kw, load_kvar, impedance, ampacity_a)


def _profile(hours: Array, buses: int, rng: np.random.Generator) -> Array:
    """Return each bus's multipliers, (steps, buses), as homes, workplaces or steady loads."""

    def peak(hour: float, width: float) -> Array:
        return np.asarray(np.exp(-((((hours - hour + 12) % 24 - 12) / width) ** 2)))

    night = rng.uniform(0.35, 0.55)
    homes = night + (1 - night) * (0.5 * peak(8, 2.5) + peak(rng.uniform(18, 20.5), 3))
    workplaces = night + (1 - night) * peak(rng.uniform(12, 14), 4.5)
    steady = 0.85 + 0.15 * peak(14, 6)
    shapes = np.column_stack([homes, workplaces, steady])
    return shapes[:, rng.choice(3, buses, p=rng.dirichlet([4, 3, 1]))]


def _units(
    kind: Kind, traits: list[str], grid: Grid, demand_kwh: float, rng: np.random.Generator
) -> dict[str, list[dict[str, Any]]]:
    """Size and place the units, as a feeder file lists them."""
    peak_kw = grid.load_kw.sum()
    # A unit behind a thin line, or far out on a weak grid, would relieve the limit.
    places = np.flatnonzero(~grid.below[grid.ampacity_a > 0].any(axis=0))
    if kind.voltage_drop[0] > 0.05:
        places = places[:3]

    def place() -> str:
        return f"b{rng.choice(places)}"

    def rating_kw(size: Range) -> float:
        return float(peak_kw * rng.uniform(*size))

    diesel_kw, fuel_kwh = rating_kw(kind.diesel), demand_kwh * rng.uniform(*kind.fuel)
    sets = [("b0", diesel_kw, True)]
    if "two droop sets" in traits:
        share = rng.uniform(0.25, 0.5)
        sets = [("b0", (1 - share) * diesel_kw, True), (place(), share * diesel_kw, True)]
    if kind.switched_sets == 2:
        share = rng.uniform(0.3, 0.5)
        sets = [("b0", (1 - share) * diesel_kw, True), ("b0", share * diesel_kw, True)]
    if kind.diesel == NONE:
        sets = []
    elif kind.backup != NONE or ("outages" in traits and not kind.switched_sets):
        sets.append((place(), rating_kw(max(kind.backup, (0.1, 0.2))), False))
    ramp_per_h = rng.uniform(0.12, 0.3) if "slow ramps" in traits else rng.uniform(4, 10)
    if kind.switched_sets and "slow ramps" in traits:
        ramp_per_h *= 2
    droop_pu, cost = rng.uniform(0.02, 0.04), rng.uniform(0.2, 0.5)
    turbines: list[dict[str, Any]] = [
        {"bus": bus, "droop": droop}
        | _rounded(
            p_max_kw=kw,
            q_max_kvar=0.75 * kw,
            droop_pu=droop_pu,
            ramp_up_kw_per_h=ramp_per_h * kw,
            ramp_down_kw_per_h=ramp_per_h * kw,
            fuel=FUEL_PER_KWH * fuel_kwh * kw / sum(each for _, each, _ in sets),
            fuel_per_kwh=FUEL_PER_KWH,
            cost_per_kwh=cost,
        )
        for bus, kw, droop in sets
    ]

    for turbine in turbines[: kind.switched_sets]:
        kw, least, idle = turbine["p_max_kw"], rng.uniform(0.25, 0.4), rng.uniform(0.08, 0.25)
        turbine |= _rounded(p_min_kw=least * kw, idle_fuel_per_h=idle * FUEL_PER_KWH * kw)

    batteries = 0 if "no storage" in traits else int(rng.choice([1, 1, 2]))
    storage: list[dict[str, Any]] = []
    for _ in range(batteries):
        kw = rating_kw(kind.battery) / batteries
        kwh = kw * rng.uniform(2, 5) * (1.5 if kind.diesel == NONE else 1)
        figures = _rounded(
            charge_max_kw=kw,
            discharge_max_kw=kw,
            q_max_kvar=0.6 * kw,
            charge_efficiency=rng.uniform(0.9, 0.96),
            discharge_efficiency=rng.uniform(0.9, 0.96),
            energy_min_kwh=0.1 * kwh,
            energy_max_kwh=kwh,
            energy_start_kwh=rng.uniform(0.4, 0.95) * kwh,
        )
        forming = {"droop": True} | _rounded(droop_pu=droop_pu) if kind.forming_battery else {}
        storage.append({"bus": "b0" if forming and not storage else place()} | forming | figures)

    renewables = []
    for name, size in (("pv", kind.solar), ("wind", kind.wind)):
        if size != NONE:
            kw = rating_kw(size)
            figures = _rounded(p_max_kw=kw, q_max_kvar=0.3 * kw)
            renewables.append({"bus": place(), "name": name} | figures)
    return {"turbines": turbines, "storage": storage, "renewables": renewables}


def _make_q_scarce(
    units: dict[str, list[dict[str, Any]]],
    grid: Grid,
    demand_kwh: float,
    hours: float,
    rng: np.random.Generator,
) -> None:
    """Leave the units less Q than the load that their energy could serve would draw."""
    supply_kw = sum(unit["fuel"] for unit in units["turbines"]) / (FUEL_PER_KWH * hours)
    supply_kw += 0.2 * sum(unit["p_max_kw"] for unit in units["renewables"])
    kvar = min(supply_kw, demand_kwh / hours) * grid.load_kvar.sum() / grid.load_kw.sum()
    inverters = units["storage"] + units["renewables"]
    scale = kvar * rng.uniform(0.6, 0.8)
    for unit in inverters:
        unit["q_max_kvar"] *= 0.1
    scale /= sum(unit["q_max_kvar"] for unit in units["turbines"] + inverters)
    for unit in units["turbines"] + inverters:
        unit.update(_rounded(q_max_kvar=scale * unit["q_max_kvar"]))


def _rounded(**figures: float) -> dict[str, Any]:
    return {key: float(f"{figure:.3g}") for key, figure in figures.items()}


def _write_tables(folder: Path, grid: Grid, profile: Array, rng: np.random.Generator) -> None:
    loaded = np.flatnonzero(grid.load_kw)
    tiers = np.array(PRIORITIES[rng.integers(len(PRIORITIES))])
    odds = 0.55 ** np.arange(len(tiers))  # the higher a priority, the rarer
    priority = rng.choice(tiers, len(loaded), p=odds / odds.sum())
    priority[rng.integers(len(loaded))] = tiers[-1]
    r, x = grid.impedance_ohm
    tables = {
        "lines.csv": ["from,to,r_ohm,x_ohm,kv,ampacity_a"]
        + [
            f"b{grid.parent[j]},b{j},{r[j]:.6f},{x[j]:.6f},{grid.kv:g},{grid.ampacity_a[j]:.1f}"
            for j in range(1, len(r))
        ],
        "loads.csv": ["bus,p_kw,q_kvar,priority"]
        + [
            f"b{j},{grid.load_kw[j]:.2f},{grid.load_kvar[j]:.2f},{tier:g}"
            for j, tier in zip(loaded, priority, strict=True)
        ],
        "profile.csv": ["step," + ",".join(f"b{j}" for j in loaded)]
        + [
            f"{step}," + ",".join(f"{value:.3f}" for value in row)
            for step, row in enumerate(profile[:, loaded])
        ],
    }
    for name, rows in tables.items():
        (folder / name).write_text("\n".join(rows) + "\n")


def main() -> None:
    """Write each seed's microgrid into FOLDER/SEED."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("seeds", type=int, nargs="+")
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        print(f"{seed}: {write_microgrid(seed, arguments.folder / str(seed))}")


if __name__ == "__main__":
    main()
