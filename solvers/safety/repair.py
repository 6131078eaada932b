"""The filter's loop: linearise, project, and ask the exact plant, until it agrees."""

import numpy as np

from envs.arrays import Array, take
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation.limits import power_range_kw, saturate
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Controller, Decision, Observation, net_demand
from solvers.safety.check import Verdict, check, sustainable_kw
from solvers.safety.margins import BALANCE_ROWS, MARGIN, Margins, with_broken_rows
from solvers.safety.projection import Projection

MAX_ROUNDS = 20
SETTLED = 1e-6  # of the units' joint rating: a round that moves the command less is the last


def with_safety_filter(controller: Controller, plant: Plant) -> Controller:
    """Return `controller` behind the filter.

    Its notes gain `filter_change_kw`, the summed change in kW and kvar, and `filter_unsafe`,
    which is 1 where no safe command was found.
    """

    def decide(observation: Observation) -> Decision:
        proposed, notes = controller(observation)
        command, _, _, safe = make_safe(plant, observation, proposed)
        change_kw = np.zeros(len(safe))
        if command is not proposed:
            before, after = (saturate(plant.feeder, observation, c) for c in (proposed, command))
            change_kw = _distance_kw(plant.feeder, observation.step, before, after)
        ours = {"filter_change_kw": change_kw, "filter_unsafe": (~safe).astype(float)}
        return Decision(command, {**notes, **ours})

    return decide


def make_safe(plant: Plant, observation: Observation, command: Command) -> Verdict:
    """Replace each unsafe command of a batch by the nearest safe one, or the least harmful.

    If none has to change, the verdict holds `command` itself.
    """
    verdict = check(plant, observation, command)
    for row in () if verdict.safe.all() else np.flatnonzero(~verdict.safe):
        one = slice(row, row + 1)
        first = Verdict(
            take(command, one),
            take(verdict.applied, one),
            take(verdict.flow, one),
            verdict.safe[one],
        )
        repaired = _repair(plant, observation.rows(one), first)
        if repaired is first:
            continue
        if verdict.command is command:  # the controller's and the solver's arrays are not ours
            own = Command(*(np.array(field, float) for field in command))
            flow = Flow._make(field.copy() for field in verdict.flow)
            verdict = verdict._replace(command=own, flow=flow)
        for whole, part in zip(_fields(verdict), _fields(repaired), strict=True):
            whole[one] = part
    return verdict


def _fields(verdict: Verdict) -> tuple[np.ndarray, ...]:
    return (*verdict.command, *verdict.applied, *verdict.flow, verdict.safe)


def _repair(plant: Plant, observation: Observation, first: Verdict) -> Verdict:
    """Search from one scenario's unsafe command. Return `first` if nothing is better."""
    feeder, point, flow, tried = plant.feeder, first.applied, first.flow, [first]
    if not flow.converged[0]:  # a blackout has no sensitivities, so start from no load
        idle = saturate(feeder, observation, Command(*map(np.zeros_like, point)))
        point, flow = _solvable(plant, observation, idle, idle)
        if not flow.converged[0]:
            return first
    margins = Margins(plant, observation)
    project = Projection(feeder, observation, saturate(feeder, observation, first.command))
    rows = margins.droop_rows
    for number in range(MAX_ROUNDS):
        excess = margins.excess(flow)
        rows = with_broken_rows(rows, excess)
        aim, slopes = (excess + margins.margin)[rows], margins.slopes(flow, rows)
        if not project.fell_short:
            # Q is cheap, so the QP would swing it from end to end for the tangent of the losses.
            slopes.q_kvar[BALANCE_ROWS] = 0
        pull = min(2.0 ** (2 - number), 1.0)  # undamped, the rounds can cycle
        command = project(point, aim, slopes, margins.is_current[rows], pull)
        verdict = _try(plant, observation, command)
        if verdict.safe[0]:
            return verdict
        tried.append(verdict)
        before, point, flow = point, verdict.applied, verdict.flow
        if not flow.converged[0]:
            point, flow = _solvable(plant, observation, command, before)
        moved_kw = _distance_kw(feeder, observation.step, before, point)[0]
        if not flow.converged[0] or (number and moved_kw < SETTLED * feeder.units.p_max_kw.sum()):
            break
    harm = np.array([_harm(feeder, observation, margins, verdict) for verdict in tried])
    # Of equally harmful commands take the latest, which is the nearest and the best balanced.
    return tried[np.flatnonzero(harm <= harm.min() + MARGIN)[-1]]


def _solvable(
    plant: Plant, observation: Observation, command: Command, origin: Command
) -> tuple[Command, Flow]:
    """Back off towards `origin` until the power flow, without protection, has a solution."""
    feeder = plant.feeder
    for _ in range(MAX_ROUNDS):
        demand = net_demand(feeder, observation.step, command)
        flow = plant.power_flow.solve(demand, observation.online[:, feeder.droop.units])
        if flow.converged[0]:
            break
        command = Command(*((a + b) / 2 for a, b in zip(command, origin, strict=True)))
    return command, flow


def _try(plant: Plant, observation: Observation, command: Command) -> Verdict:
    """Check a QP's solution, and fill in what to expect of the droop units."""
    feeder = plant.feeder
    verdict = check(plant, observation, saturate(feeder, observation, command))
    # A droop unit without fuel must give exactly zero. Protection's own search gets that close.
    relief_kw = _distance_kw(feeder, observation.step, verdict.command, verdict.applied)[0]
    if verdict.flow.converged[0] and 0 < relief_kw < MARGIN * feeder.turbines.ramp_down_kw.min():
        verdict = check(plant, observation, saturate(feeder, observation, verdict.applied))
    droop = feeder.droop.units
    verdict.command.p_kw[:, droop] = verdict.applied.p_kw[:, droop]
    verdict.command.q_kvar[:, droop] = verdict.applied.q_kvar[:, droop]
    return verdict


def _harm(feeder: Feeder, observation: Observation, margins: Margins, verdict: Verdict) -> float:
    """Add up the excess over all limits, with the turbines that are cut or stranded."""
    if not verdict.flow.converged[0]:
        return np.inf
    turbines = feeder.units.turbines
    output_kw = verdict.applied.p_kw[0, turbines]
    cut_kw = power_range_kw(feeder, observation)[0][0, turbines] - output_kw
    stranded_kw = output_kw - sustainable_kw(feeder, observation)[0]
    ramps = np.maximum(cut_kw, stranded_kw) / feeder.turbines.ramp_down_kw
    excess = np.append(margins.excess(verdict.flow), ramps[~feeder.turbines.droop])
    return float(np.maximum(excess, 0).sum())


def _distance_kw(feeder: Feeder, step: int, a: Command, b: Command) -> Array:
    """Sum the differences in kW and kvar, except the droop units', which are no set-points."""
    size = np.abs(feeder.loads.demand_kw[step]) + np.abs(feeder.loads.demand_kvar[step])
    units = np.abs(a.p_kw - b.p_kw) + np.abs(a.q_kvar - b.q_kvar)
    units[:, feeder.droop.units] = 0
    return np.asarray(np.abs(a.pickup - b.pickup) @ size + units.sum(axis=1))
