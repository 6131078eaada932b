"""The controllers that need no training, by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from envs.errors import InputError, suggestion
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.settings import Settings
from solvers.baselines.forecast import Hedge, fit_hedge
from solvers.paper_scope import check_paper_mpc, outage_beyond_the_paper

if TYPE_CHECKING:
    from envs.simulation.plant import Plant
    from envs.simulation.signals import Controller

BASELINES = ("greedy", "critical_only", "mpc", "mpc_budget", "mpc_full")
FULL_WINDOW = 12  # the steps that mpc_full plans on the network, where its window moves


class BaselineSettings(Settings):
    """The config group `mpc`."""

    window: int = Field(default=5, ge=1)  # H, in steps; mpc_full looks to the end of the horizon
    solver: Literal["clarabel", "scs"] = "clarabel"  # SCS is also Clarabel's fallback
    hard_leeway: bool = False  # the paper's eq. (13) as a constraint, not at a price


def baseline_controller(
    name: str,
    plant: Plant,
    settings: BaselineSettings,
    hedge: Hedge | None = None,
    teaching: bool = False,
) -> Controller:
    """Return one of `BASELINES`.

    Args:
        hedge: From `fit_hedge`, for the weather at hand; by default, for the default scenario.
        teaching: Whether it makes BFL's data, for which `mpc_budget` may use zones too.
    """
    if name not in BASELINES:
        raise InputError(f"There is no baseline {name}. {suggestion(name, BASELINES)}")
    if name == "mpc":
        check_paper_mpc(plant.feeder, "mpc")
    if name == "critical_only":
        from solvers.baselines.critical_only import CriticalOnly

        return CriticalOnly(plant)
    hedge = hedge or fit_hedge(build_source(plant.feeder, ScenarioSettings()))
    if name == "greedy":
        from solvers.baselines.greedy import Greedy

        return Greedy(plant, hedge)
    from solvers.baselines.mpc import Mpc  # CVXPY takes a second to import
    from solvers.relaxed.model import Formulation

    # A plan needs a tail where the end is unknown, or where it must hedge its fuel or a target.
    moving = bool(outage_beyond_the_paper(plant.feeder))
    # Only the first step sees all the losses on zones, so a short window spends its stores early.
    zoned = name == "mpc_full" or (teaching and name == "mpc_budget")
    formulation = Formulation(
        secant=name != "mpc",
        rationed=name == "mpc_budget" and not moving,
        hard_leeway=settings.hard_leeway,
        zoned=zoned,
        moving=moving,
    )
    window = settings.window
    if name == "mpc_full":
        window = max(window, FULL_WINDOW) if moving else plant.feeder.steps_ahead(0)
    return Mpc(plant, window, formulation, settings.solver, hedge)
