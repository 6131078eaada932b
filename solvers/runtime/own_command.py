"""An operator's own command: reading it, and saying in words which limits it breaks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from envs.arrays import Array, Mask
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.simulation.limits import advance, saturate
from envs.simulation.plant import VIOLATION_KINDS, Plant, Response
from envs.simulation.signals import Command, Observation, running_units
from solvers.measurements.values import METER_ERROR, numbers, shown, some_of
from solvers.runtime.answers import CommandCheck, named_state
from solvers.runtime.lockouts import Lockouts
from solvers.safety.check import check, with_mismatch
from solvers.safety.reserves import sustainable_kw

OwnCommand = Mapping[str, Mapping[str, float]]  # by field of `Command`, then by device


def read_command(feeder: Feeder, given: Any, otherwise: Mapping[str, Any]) -> Command:
    """Return the command whose set-points are those given, and else those in `otherwise`."""
    some_of("command", given, dict.fromkeys(Command._fields, 0), "field")
    fields = []
    for key in Command._fields:
        kind, names = (
            ("load", feeder.loads.names) if key == "pickup" else ("unit", feeder.units.names)
        )
        values = np.array([otherwise[key][name] for name in names], float)
        label, places = f"command[{key!r}]", {name: place for place, name in enumerate(names)}
        found, figures = some_of(label, given.get(key, {}), places, kind)
        for place, figure, value in zip(found, figures, numbers(figures), strict=True):
            if not (0 <= value <= 1 if key == "pickup" else np.isfinite(value)):
                wanted = "a part from 0 to 1" if key == "pickup" else "a number"
                raise InputError(f"{label}[{names[place]!r}] is {shown(figure)}. Give {wanted}.")
            values[place] = value
        fields.append(values[None])
    return Command(*fields)


def check_command(
    plant: Plant, observation: Observation, command: Command, lockouts: Lockouts | None
) -> tuple[CommandCheck, Command]:
    """Return the verdict, and what the plant would apply.

    It is stricter than the filter's: a set-point that a unit cannot follow is a fault too.
    """
    feeder, reasons = plant.feeder, list[str]()
    if lockouts is not None:
        observation = lockouts.without_units(feeder, observation)
        used = (command.p_kw[0] != 0) | (command.q_kvar[0] != 0)
        names = _those(feeder.loads.names, lockouts.loads & (command.pickup[0] > 0))
        names += _those(feeder.units.names, lockouts.units & used)
        reasons += [f"{name} is locked out." for name in names]
    possible, response = saturate(feeder, observation, command), plant.respond(observation, command)
    reasons += _not_followed(feeder, command, possible)
    if not check(plant, observation, command).safe[0]:
        if response.flow.converged[0]:
            found = [*_violations(feeder, observation, response)]
            found += _protection_and_reserves(plant, observation, possible, response)
        else:
            found = ["The island goes dark: the units that form the grid cannot carry this."]
        reasons += found or ["The units that form the grid are at the very edge of their range."]
    state = advance(feeder, observation.state, response.applied)
    after = named_state(feeder, observation.step + 1, state, observation.last_delivery)
    return CommandCheck(not reasons, tuple(reasons), after), response.applied


def _those(names: tuple[str, ...], chosen: Mask) -> list[str]:
    return [names[place] for place in np.flatnonzero(chosen)]


def _not_followed(feeder: Feeder, command: Command, possible: Command) -> Iterator[str]:
    units, droop = feeder.units, feeder.droop
    # Of a set whose P the plant ignores, it still matters whether it runs.
    heeded = ~droop.ignores_p
    switches = (command.p_kw[0] > 0) != (possible.p_kw[0] > 0)
    heeded[units.turbines] |= feeder.turbines.switched & switches[units.turbines]
    for asked, given, rating, counts, label in (
        (command.p_kw[0], possible.p_kw[0], units.p_max_kw, heeded, "kW"),
        (command.q_kvar[0], possible.q_kvar[0], units.q_max_kvar, ~droop.ignores_q, "kvar"),
    ):
        for unit in np.flatnonzero(counts & (np.abs(asked - given) > METER_ERROR * rating)):
            yield (
                f"{units.names[unit]} cannot follow {asked[unit]:,.1f} {label} now; it would go "
                f"to {given[unit]:,.1f} {label}."
            )


def _violations(feeder: Feeder, observation: Observation, response: Response) -> Iterator[str]:
    (applied, flow, outcome), rules, mt = response, feeder.rules, feeder.turbines
    output_kw = applied.p_kw[0, feeder.units.turbines]
    change_kw = mt.ramped_kw(observation.state.turbine_kw[0], output_kw)
    change_kw = change_kw * observation.online[0, feeder.units.turbines]
    too_fast = (change_kw < mt.change_range_kw[0]) | (change_kw > mt.change_range_kw[1])
    too_low = (output_kw > 0) & (output_kw < mt.p_min_kw)
    too_reactive = np.abs(applied.q_kvar[0]) > feeder.units.q_max_kvar

    def each(names: tuple[str, ...], chosen: Mask, values: Array, text: str) -> list[str]:
        return [f"{names[i]} {text.format(values[i])}" for i in np.flatnonzero(chosen)]

    sentences = {
        "voltage": [
            f"Voltages lie from {flow.voltage_pu.min():.3f} to {flow.voltage_pu.max():.3f} p.u., "
            f"and the limits are {rules.v_min_pu:g} and {rules.v_max_pu:g}."
        ],
        "current": [
            f"A line or transformer carries {flow.loading.max(initial=0):.1%} of its rating."
        ],
        "frequency": [
            f"The frequency is {outcome.frequency_hz[0]:.2f} Hz, and the limits are "
            f"{rules.f_min_hz:g} and {rules.f_max_hz:g}."
        ],
        "ramp": each(mt.names, too_fast, change_kw, "changes by {:+,.1f} kW, beyond its ramp."),
        "minimum_load": each(
            mt.names, too_low, output_kw, "runs at {:,.1f} kW, below its minimum."
        ),
        "droop_q": each(
            feeder.units.names,
            too_reactive,
            applied.q_kvar[0],
            "gives {:,.1f} kvar, beyond its rating.",
        ),
        "unbalance": [
            f"The voltage unbalance is {flow.unbalance.max(initial=0):.1%}, above its limit."
        ],
        "phase_current": [
            f"A phase of a unit carries {flow.phase_current.max(initial=0):.1%} of its rating."
        ],
    }
    for kind in _those(VIOLATION_KINDS, outcome.violations[0]):
        yield from sentences[kind]


def _protection_and_reserves(
    plant: Plant, observation: Observation, possible: Command, response: Response
) -> Iterator[str]:
    feeder, (applied, flow, _) = plant.feeder, response
    demand_kw = feeder.loads.demand(observation.step, observation.demand)[0] * feeder.loads.consumes
    running = running_units(feeder, observation.online, possible.p_kw)
    if (shed_kw := ((possible.pickup - applied.pickup) * demand_kw).sum()) > 0:
        yield f"The units that form the grid are overloaded: protection sheds {shed_kw:,.1f} kW."
    else:
        cut_kw = with_mismatch(feeder, possible, running, flow).p_kw - applied.p_kw
        cut_kw = (cut_kw * ~feeder.droop.ignores_p).sum()
        if cut_kw >= 0.05:
            yield f"Nothing takes the surplus: protection cuts generation by {cut_kw:,.1f} kW."
        elif cut_kw <= -0.05:
            yield f"The supply falls short: protection cuts charging by {-cut_kw:,.1f} kW."
    highest_kw = sustainable_kw(plant, observation, running)[0]
    for unit in np.flatnonzero(applied.p_kw[0, : len(highest_kw)] > highest_kw + 0.05):
        need = (
            "fuel to ramp down" if unit < len(feeder.turbines) else "charge to keep the grid live"
        )
        yield (
            f"{feeder.units.names[unit]} gives {applied.p_kw[0, unit]:,.1f} kW. Above "
            f"{highest_kw[unit]:,.1f} kW it is left without the {need}."
        )
