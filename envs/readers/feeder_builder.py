"""From a feeder's settings to a valid `Feeder`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Phasors
from envs.devices.load import Loads
from envs.devices.renewable import Renewables
from envs.devices.storage import Storage
from envs.devices.turbine import Turbines
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.grid.feeder_settings import (
    GROUPS,
    FeederSettings,
    RenewableSettings,
    Rules,
    StorageSettings,
    TurbineSettings,
    UnitSettings,
)
from envs.grid.network import Network
from envs.grid.outage import MOST_STEPS, SurvivalTarget
from envs.grid.phase_network import PhaseNetwork
from envs.readers import read_load_profile
from envs.readers.network_file import DATA, circuit_path, read_network_and_units
from envs.readers.networks.own_units import OwnUnit, unit_listing
from envs.readers.own_devices import with_own_devices
from envs.readers.text import natural_order, speller

SCALED_SUFFIXES = ("_kw", "_kvar", "_per_h", "energy_min_kwh", "_max_kwh", "_start_kwh", "fuel")
BUNDLED_PROFILES = {name: DATA / name / "profile.csv" for name in ("island13", "rural20", "town")}
CIRCUIT_KEYS = {"impedance_pu", "regulators", "unbalance_max"}


class _FileLoads(NamedTuple):
    """The loads as the network's file has them."""

    names: tuple[str, ...]
    bus: Indices
    kw: Array
    kvar: Array
    priority: Array
    groups: dict[str, list[int]]  # other names, each of some loads; later ones are more specific


def build_feeder(settings: FeederSettings, open_ended: bool = False) -> Feeder:
    """Read the network and place the devices on it; raise `InputError` if they do not fit.

    Args:
        open_ended: Whether it is for a `scenario.duration`, so that a profile of any number of
            whole days repeats.
    """
    return build_feeder_and_firm_units(settings, open_ended)[0]


def build_feeder_and_firm_units(
    settings: FeederSettings, open_ended: bool = False
) -> tuple[Feeder, list[OwnUnit]]:
    """Like `build_feeder`, with those of the network's own units that are part of its loads."""
    feeder, firm, switched_banks = _assembled(settings, open_ended)
    if not switched_banks:
        return feeder, firm
    from envs.readers.capacitors import too_high_with_no_load  # only circuits need scipy

    if not too_high_with_no_load(feeder):
        return feeder, firm
    states = settings.capacitors | {f"capacitor.{name}": "off" for name in switched_banks}
    feeder, firm, _ = _assembled(settings.model_copy(update={"capacitors": states}), open_ended)
    note = (
        "The banks with a CapControl are off, as with no load they would hold the island above "
        f"{settings.v_max_pu:g} p.u. `capacitors: as_solved` keeps them on."
    )
    network = replace(feeder.network, notes=(*feeder.network.notes, note))
    return replace(feeder, network=network), firm


def settings_as_trained(settings: FeederSettings, trained_on: Feeder) -> FeederSettings:
    """Return the settings, with the capacitors kept on if a stored policy's feeder had them so.

    A `capacitors` key prevails, and any other difference between the two feeders remains. A policy
    for an open end has them on only by that key.
    """
    if settings.capacitors or trained_on.open_ended or not circuit_path(settings.network):
        return settings
    kept_on = settings.model_copy(update={"capacitors": {"all": "as_solved"}})
    return kept_on if fingerprint(build_feeder(kept_on)) == fingerprint(trained_on) else settings


def with_target(feeder: Feeder, target: SurvivalTarget) -> Feeder:
    """Return the feeder with another `feeder.critical`, whose loads are named as a user does."""
    network, names, groups = feeder.network, feeder.loads.names, {}
    if isinstance(network, PhaseNetwork):
        groups = _circuit_loads(network, names, np.zeros(len(names), complex)).groups
    return replace(feeder, critical=_critical(target, feeder.loads, groups))


def _assembled(
    settings: FeederSettings, open_ended: bool
) -> tuple[Feeder, list[OwnUnit], list[str]]:
    """Return the feeder, its firm units, and the `switched_banks` of a circuit's island."""
    switched_banks: list[str] = []
    droop_buses = [unit.bus for unit in (*settings.turbines, *settings.storage) if unit.droop]
    if not droop_buses:
        raise InputError(
            "feeder: no droop unit, so nothing forms the grid and holds its frequency and "
            "voltage. Give at least one turbine or battery `droop: true`."
        )
    if path := circuit_path(settings.network):
        from envs.readers.phase_island import read_island  # it imports scipy, which is slow

        island = read_island(path, settings)
        settings, firm, count = island.settings, island.firm, len(island.load_names)
        network: Network | PhaseNetwork = island.network
        switched_banks = island.switched_banks
        unit_bus = iter(range(count, len(network.buses)))
        given = _circuit_loads(island.network, island.load_names, island.load_kva)
    else:
        settings, network, firm = _read_balanced(settings, droop_buses)
        unit_bus = _unit_buses(settings, network)
        given = _bus_loads(network)
    loads = _loads(settings, given, open_ended)
    target = settings.critical or SurvivalTarget()
    if target.hours is not None and settings.steps_before(target.hours) > settings.steps:
        cure = "Raise feeder.steps, or give a scenario.duration and no feeder.steps."
        if settings.steps_before(target.hours) > MOST_STEPS:
            cure = f"They can have {MOST_STEPS:,} steps: give fewer hours, or longer steps."
        raise InputError(
            f"feeder.critical.hours={target.hours:g}: episodes last only "
            f"{settings.steps * settings.step_hours:g} hours. {cure}"
        )

    def columns(group: str, kind: str, model: type[UnitSettings]) -> dict[str, Any]:
        units = getattr(settings, group)
        bus = [next(unit_bus) for _ in units]
        names = _unit_names(units, kind, [network.buses[each] for each in bus])
        return {"names": names, "bus": np.array(bus, np.int64)} | _figures(settings, units, model)

    mt = columns("turbines", "mt", TurbineSettings)
    mt["ramp_up_kw"] = mt.pop("ramp_up_kw_per_h") * settings.step_hours
    mt["ramp_down_kw"] = mt.pop("ramp_down_kw_per_h") * settings.step_hours
    ess = columns("storage", "ess", StorageSettings)
    mt["droop"], ess["droop"] = mt["droop"].astype(bool), ess["droop"].astype(bool)
    feeder = Feeder(
        name=settings.name,
        network=network,
        loads=loads,
        turbines=Turbines(**mt),
        storage=Storage(**ess),
        renewables=Renewables(**columns("renewables", "res", RenewableSettings)),
        rules=Rules(**{key: getattr(settings, key) for key in Rules.model_fields}),
        critical=_critical(target, loads, given.groups),
    )
    for name, count in Counter(feeder.units.names).items():
        if count > 1:
            raise InputError(f"feeder: {count} units are named {name}. Give each its own name.")
    return feeder, firm, switched_banks


def _read_balanced(
    settings: FeederSettings, droop_buses: list[str]
) -> tuple[FeederSettings, Network, list[OwnUnit]]:
    """Return the settings with any of the network's own units, the network, and its firm units."""
    for each in (settings, *settings.turbines, *settings.storage):
        for key in CIRCUIT_KEYS & type(each).model_fields.keys():
            if getattr(each, key) != type(each).model_fields[key].default:
                raise InputError(
                    f"feeder: {key} is for OpenDSS circuits, and {settings.network} is a "
                    "balanced network. Remove the key."
                )
    if settings.capacitors not in ({}, {"all": "as_solved"}):
        raise InputError(
            f"feeder: capacitors is for OpenDSS circuits, and {settings.network} is a balanced "
            "network. Remove the key, and take the shunts out of the network's file."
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
    return settings, replace(network, notes=(*network.notes, *notes)), own if firm else []


def _unit_buses(settings: FeederSettings, network: Network) -> Iterator[int]:
    spell = speller(network.buses)
    for group in GROUPS:
        for number, unit in enumerate(getattr(settings, group)):
            if (bus := spell(unit.bus)) not in network.buses:
                raise InputError(
                    f"feeder.{group}.{number}.bus: the network has no bus {bus}. "
                    f"{suggestion(bus, network.buses)}"
                )
            yield network.buses.index(bus)


def _unit_names(units: Sequence[UnitSettings], kind: str, buses: list[str]) -> tuple[str, ...]:
    seen, names = Counter[str](), []
    for unit, bus in zip(units, buses, strict=True):
        seen[bus] += 1
        names.append(unit.name or f"{kind}_{bus}" + (f"_{seen[bus]}" if seen[bus] > 1 else ""))
    return tuple(names)


def _figures(
    settings: FeederSettings, units: Sequence[UnitSettings], model: type[UnitSettings]
) -> dict[str, Array]:
    """Turn a list of units into one scaled array per figure."""
    columns = {}
    for key in model.model_fields.keys() - {"name", "bus"} - CIRCUIT_KEYS:
        key = "tank_room" if key == "fuel_max" else key
        scale = settings.device_scale if key.endswith((*SCALED_SUFFIXES, "tank_room")) else 1.0
        columns[key] = scale * np.array([getattr(unit, key) for unit in units], dtype=float)
    return columns


def _bus_loads(network: Network) -> _FileLoads:
    loaded = np.flatnonzero((network.load_kw != 0) | (network.load_kvar != 0))
    bus = np.array(sorted(loaded, key=lambda i: natural_order(network.buses[i])), dtype=np.int64)
    names = tuple(network.buses[i] for i in bus)
    figures = network.load_kw[bus], network.load_kvar[bus], network.priority[bus]
    return _FileLoads(names, bus, *figures, groups={})


def _circuit_loads(network: PhaseNetwork, names: tuple[str, ...], kva: Phasors) -> _FileLoads:
    groups: dict[str, list[int]] = {}
    for load in range(len(names)):
        for place in {network.bus_names[network.point_bus[load]], network.buses[load]}:
            groups.setdefault(place, []).append(load)
    widest_first = sorted(groups.keys() - set(names), key=lambda place: ("." in place, place))
    figures = kva.real, kva.imag, np.ones(len(names))
    return _FileLoads(names, np.arange(len(names)), *figures, {p: groups[p] for p in widest_first})


def _critical(target: SurvivalTarget, loads: Loads, groups: dict[str, list[int]]) -> SurvivalTarget:
    """Return `feeder.critical` with the loads' own names, as a bus may stand for several."""
    members = groups | {name: [load] for load, name in enumerate(loads.names)}
    members = {name: [i for i in places if loads.consumes[i]] for name, places in members.items()}
    spell, chosen = speller(members), set[int]()
    for key in target.loads:
        if not members.get(spell(key)):
            hint = suggestion(key, [name for name, places in members.items() if places])
            raise InputError(f"feeder.critical.loads: there is no load {key}. {hint}")
        chosen.update(members[spell(key)])
    return target.model_copy(update={"loads": tuple(loads.names[i] for i in sorted(chosen))})


def _loads(settings: FeederSettings, given: _FileLoads, open_ended: bool) -> Loads:
    names, priority = given.names, given.priority.copy()
    if settings.priority_cycle:
        priority = np.resize(np.array(settings.priority_cycle, dtype=float), len(names))
    members = given.groups | {name: [load] for load, name in enumerate(names)}
    spell, typed = speller(members), dict[str, str]()
    for key in settings.priorities:
        name = spell(key)
        if typed.setdefault(name, key) != key:
            raise InputError(f"feeder.priorities: {typed[name]} and {key} are one bus. Remove one.")
        if name not in members:
            what = f"named {name}, or at such a bus" if given.groups else f"at bus {name}"
            raise InputError(
                f"feeder.priorities: there is no load {what}. {suggestion(name, members)}"
            )
    for name, loads in members.items():
        if name in typed:
            priority[loads] = settings.priorities[typed[name]]

    profile = np.ones((settings.steps, len(names)))
    if settings.load_profile is not None:
        path = BUNDLED_PROFILES.get(settings.load_profile, Path(settings.load_profile))
        horizon = settings.steps, settings.step_hours
        profile = read_load_profile(path, names, *horizon, given.groups, open_ended)
    profile, later = np.split(profile, [settings.steps])
    demand_kw = settings.load_scale * profile * given.kw
    if not (demand_kw * priority > 0).any():
        raise InputError(
            f"{settings.network}: there is no load to restore. Give at least one bus a "
            "positive demand and priority."
        )
    return Loads(
        names=names,
        bus=given.bus,
        priority=np.where(given.kw > 0, priority, 0.0),
        demand_kw=demand_kw,
        demand_kvar=settings.load_scale * profile * given.kvar,
        later_kw=settings.load_scale * later * given.kw if len(later) else None,
        later_kvar=settings.load_scale * later * given.kvar if len(later) else None,
    )
