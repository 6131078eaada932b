"""From a feeder's settings to a valid `Feeder`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from envs.devices.load import Loads
from envs.devices.renewable import Renewables
from envs.devices.storage import Storage
from envs.devices.turbine import Turbines
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.grid.feeder_settings import (
    FeederSettings,
    RenewableSettings,
    Rules,
    StorageSettings,
    TurbineSettings,
    UnitSettings,
)
from envs.grid.network import Network
from envs.readers import read_load_profile
from envs.readers.network_file import DATA, read_network_and_units
from envs.readers.networks.own_units import OwnUnit, unit_listing
from envs.readers.own_devices import with_own_devices
from envs.readers.text import natural_order, speller

SCALED_SUFFIXES = ("_kw", "_kvar", "_per_h", "energy_min_kwh", "_max_kwh", "_start_kwh", "fuel")
BUNDLED_PROFILES = {name: DATA / name / "profile.csv" for name in ("island13", "rural20")}


def build_feeder(settings: FeederSettings) -> Feeder:
    """Read the network and place the devices on it; raise `InputError` if they do not fit."""
    return build_feeder_and_firm_units(settings)[0]


def build_feeder_and_firm_units(settings: FeederSettings) -> tuple[Feeder, list[OwnUnit]]:
    """Like `build_feeder`, with those of the network's own units that are part of its loads."""
    droop_buses = [unit.bus for unit in (*settings.turbines, *settings.storage) if unit.droop]
    if not droop_buses:
        raise InputError(
            "feeder: no droop unit, so nothing forms the grid and holds its frequency and "
            "voltage. Give at least one turbine or battery `droop: true`."
        )
    units = (*settings.turbines, *settings.storage, *settings.renewables)
    device_buses = droop_buses + [unit.bus for unit in units]
    firm = settings.network_units == "firm"
    network, own = read_network_and_units(settings.network, settings.base_kv, device_buses, firm)
    notes: list[str] = []
    if settings.network_units == "devices":
        settings, notes = with_own_devices(settings, own)
    elif own and not firm:
        notes = [f"Left off: {unit_listing(own)}."]
    network = replace(network, notes=(*network.notes, *notes))

    mt = _columns(settings, network, "turbines", "mt", TurbineSettings)
    mt["ramp_up_kw"] = mt.pop("ramp_up_kw_per_h") * settings.step_hours
    mt["ramp_down_kw"] = mt.pop("ramp_down_kw_per_h") * settings.step_hours
    ess = _columns(settings, network, "storage", "ess", StorageSettings)
    mt["droop"], ess["droop"] = mt["droop"].astype(bool), ess["droop"].astype(bool)
    feeder = Feeder(
        name=settings.name,
        network=network,
        loads=_loads(settings, network),
        turbines=Turbines(**mt),
        storage=Storage(**ess),
        renewables=Renewables(
            **_columns(settings, network, "renewables", "res", RenewableSettings)
        ),
        rules=Rules(**{key: getattr(settings, key) for key in Rules.model_fields}),
    )
    for name, count in Counter(feeder.units.names).items():
        if count > 1:
            raise InputError(f"feeder: {count} units are named {name}. Give each its own name.")
    return feeder, own if firm else []


def _bus_index(network: Network, bus: str, key: str) -> int:
    if bus not in network.buses:
        raise InputError(
            f"feeder.{key}: the network has no bus {bus}. {suggestion(bus, network.buses)}"
        )
    return network.buses.index(bus)


def _columns(
    settings: FeederSettings, network: Network, group: str, kind: str, model: type[UnitSettings]
) -> dict[str, Any]:
    """Turn a list of units into one scaled array per figure."""
    units: Sequence[UnitSettings] = getattr(settings, group)
    seen: Counter[str] = Counter()
    spell, names, buses = speller(network.buses), [], []
    for number, unit in enumerate(units):
        bus = spell(unit.bus)
        seen[bus] += 1
        names.append(unit.name or f"{kind}_{bus}" + (f"_{seen[bus]}" if seen[bus] > 1 else ""))
        buses.append(_bus_index(network, bus, f"{group}.{number}.bus"))
    columns: dict[str, Any] = {"names": tuple(names), "bus": np.array(buses, dtype=np.int64)}
    for key in model.model_fields.keys() - {"name", "bus"}:
        scale = settings.device_scale if key.endswith(SCALED_SUFFIXES) else 1.0
        columns[key] = scale * np.array([getattr(unit, key) for unit in units], dtype=float)
    return columns


def _loads(settings: FeederSettings, network: Network) -> Loads:
    loaded = np.flatnonzero((network.load_kw != 0) | (network.load_kvar != 0))
    bus = np.array(sorted(loaded, key=lambda i: natural_order(network.buses[i])), dtype=np.int64)
    names = tuple(network.buses[i] for i in bus)
    priority = network.priority[bus]
    if settings.priority_cycle:
        priority = np.resize(np.array(settings.priority_cycle, dtype=float), len(bus))
    spell, typed = speller(network.buses), dict[str, str]()
    for key, weight in settings.priorities.items():
        name = spell(key)
        if typed.setdefault(name, key) != key:
            raise InputError(f"feeder.priorities: {typed[name]} and {key} are one bus. Remove one.")
        if name not in names:
            raise InputError(
                f"feeder.priorities: there is no load at bus {name}. {suggestion(name, names)}"
            )
        priority[names.index(name)] = weight

    profile = np.ones((settings.steps, len(bus)))
    if settings.load_profile is not None:
        path = BUNDLED_PROFILES.get(settings.load_profile, Path(settings.load_profile))
        profile = read_load_profile(path, names, settings.steps, settings.step_hours)
    profile, later = np.split(profile, [settings.steps])
    demand_kw = settings.load_scale * profile * network.load_kw[bus]
    if not (demand_kw * priority > 0).any():
        raise InputError(
            f"{settings.network}: there is no load to restore. Give at least one bus a "
            "positive demand and priority."
        )
    return Loads(
        names=names,
        bus=bus,
        priority=np.where(network.load_kw[bus] > 0, priority, 0.0),
        demand_kw=demand_kw,
        demand_kvar=settings.load_scale * profile * network.load_kvar[bus],
        later_kw=settings.load_scale * later * network.load_kw[bus] if len(later) else None,
        later_kvar=settings.load_scale * later * network.load_kvar[bus] if len(later) else None,
    )
