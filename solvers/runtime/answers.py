"""What the runtime gives back, in plain Python values by device name."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.simulation.signals import Command, State


class UnusualInputWarning(UserWarning):
    """An input is missing, or far from anything that the policy met in training."""


@dataclass(frozen=True)
class SetPoints:
    """One step's decision. Generation is positive."""

    pickup: dict[str, float]  # the part of each load to serve, from 0 to 1
    p_kw: dict[str, float]  # by unit; with fixed set-points, a droop unit's is only what to expect
    q_kvar: dict[str, float]
    safe: bool  # the feeder's exact model follows these set-points within every limit
    filtered: bool  # the safety filter changed the policy's command
    warnings: tuple[str, ...]  # about unusual inputs
    next_state: dict[str, Any]  # what the model expects after this step, like `initial_state`


@dataclass(frozen=True)
class CommandCheck:
    """The verdict on an operator's own command."""

    safe: bool
    reasons: tuple[str, ...]  # a sentence for each limit that the command breaks
    next_state: dict[str, Any]  # what the model expects if it is applied


def warn(messages: Iterable[str]) -> None:
    """Issue warnings at the line that called our caller.

    Python keeps every distinct text for the life of the process, so none should hold a reading.
    """
    for message in messages:
        warnings.warn(message, UnusualInputWarning, stacklevel=3)


def named(names: tuple[str, ...], values: Array) -> dict[str, float]:
    """Return one scenario's values by name."""
    return dict(zip(names, values.ravel().tolist(), strict=True))


def named_command(feeder: Feeder, command: Command) -> dict[str, Any]:
    """Return the first three fields of `SetPoints`."""
    return {
        "pickup": named(feeder.loads.names, command.pickup),
        "p_kw": named(feeder.units.names, command.p_kw),
        "q_kvar": named(feeder.units.names, command.q_kvar),
    }


def named_state(
    feeder: Feeder, step: int, state: State, last_delivery: Indices | None
) -> dict[str, Any]:
    """Return the arguments of `Runtime.decide` that carry over from step to step."""
    turbines = feeder.turbines.names
    arguments = {
        "step": step,
        "fuel": named(turbines, state.fuel),
        "turbine_kw": named(turbines, state.turbine_kw),
        "energy_kwh": named(feeder.storage.names, state.energy_kwh),
        "pickup": named(feeder.loads.names, state.pickup),
    }
    if feeder.outage.deliveries:
        steps = [] if last_delivery is None else enumerate(last_delivery[0].tolist())
        arguments["last_delivery"] = {turbines[unit]: when for unit, when in steps if when >= 0}
    return arguments
