"""The filter's loop: linearise, project, and ask the exact plant, until it agrees."""

from collections.abc import Iterator
from itertools import chain, combinations, islice

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation.limits import power_range_kw, saturate, switching
from envs.simulation.plant import Plant
from envs.simulation.signals import (
    Command,
    Controller,
    Decision,
    Observation,
    net_demand,
    running_units,
)
from solvers.safety.check import Verdict, check, with_mismatch
from solvers.safety.margins import BALANCE_ROWS, MARGIN, FilterRows, with_broken_rows
from solvers.safety.projection import Projection, set_point_range_kw
from solvers.safety.reserves import sustainable_kw

MAX_ROUNDS = 20
FEW_ROWS = 8  # broken limits that join the QP in each of the first rounds
FIRST_ROUNDS = 3
ROW_GROWTH = 3  # after those, the new rows may be this many times the rows that the QP has
MAX_COMMITMENTS = 16  # choices of the sets that run, tried for one command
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
            change_kw = _distance_kw(plant.feeder, observation, before, after)
        ours = {"filter_change_kw": change_kw, "filter_unsafe": (~safe).astype(float)}
        return Decision(command, {**notes, **ours})

    return decide


def make_safe(plant: Plant, observation: Observation, command: Command) -> Verdict:
    """Replace each unsafe command of a batch by the nearest safe one, or the least harmful.

    If none has to change, the verdict holds `command` itself.
    """
    verdict = check(plant, observation, command)
    if not verdict.safe.all() and not plant.feeder.plain_outage:
        verdict = turned_off(plant, observation, verdict)
    for row in np.flatnonzero(~verdict.safe):
        one = slice(row, row + 1)
        first = _rows(verdict, one)
        repaired = _repair(plant, observation.rows(one), first)
        if repaired is not first:
            verdict = _with_rows(verdict, command, one, repaired)
    return verdict


def turned_off(plant: Plant, observation: Observation, verdict: Verdict) -> Verdict:
    """Turn everything off, with no search, in the unsafe scenarios that can serve no load."""
    if verdict.safe.all():
        return verdict
    feeder, command, able = plant.feeder, verdict.command, observation.online.copy()
    able[:, feeder.units.turbines] = switching(feeder, observation)[0]
    high_kw = power_range_kw(feeder, observation)[1] * able
    high_kw[:, feeder.droop.units] *= ~plant.out_of_fuel(observation)[:, None]
    spent = high_kw.sum(axis=1) <= plant.no_load_kw + SETTLED * feeder.units.p_max_kw.sum()
    rows = np.flatnonzero(~verdict.safe & (spent | ~able[:, feeder.droop.units].any(axis=1)))
    if not len(rows):
        return verdict
    nothing = Command(*(np.zeros(field[rows].shape) for field in command))
    off = check(plant, observation.rows(rows), nothing)
    return _with_rows(verdict, command, rows[off.safe], _rows(off, off.safe))


def _rows(verdict: Verdict, rows: slice | Mask) -> Verdict:
    command, applied, flow, safe = verdict
    return Verdict(take(command, rows), take(applied, rows), take(flow, rows), safe[rows])


def _with_rows(verdict: Verdict, given: Command, rows: slice | Indices, part: Verdict) -> Verdict:
    """Return the verdict with some rows replaced. The `given` command's arrays stay as they are."""
    if verdict.command is given:  # the controller's and the solver's arrays are not ours
        own = Command(*(np.array(field, float) for field in given))
        flow = Flow._make(field.copy() for field in verdict.flow)
        verdict = verdict._replace(command=own, flow=flow)
    for whole, values in zip(_fields(verdict), _fields(part), strict=True):
        whole[rows] = values
    return verdict


def _fields(verdict: Verdict) -> tuple[np.ndarray, ...]:
    return (*verdict.command, *verdict.applied, *verdict.flow, verdict.safe)


def _repair(plant: Plant, observation: Observation, first: Verdict) -> Verdict:
    """Search from one scenario's unsafe command. Return `first` if nothing is better."""
    feeder, tried = plant.feeder, [first]
    wanted = saturate(feeder, observation, first.command)
    commanded = running_units(feeder, observation.online, wanted.p_kw)
    for running in islice(_commitments(feeder, observation, commanded), MAX_COMMITMENTS):
        start = first
        if (running != commanded).any():
            low_kw, high_kw = set_point_range_kw(plant, observation, running)
            p_kw = np.where(running == commanded, wanted.p_kw, wanted.p_kw.clip(low_kw, high_kw))
            start = check(plant, observation, wanted._replace(p_kw=p_kw))
            tried.append(start)
        if not start.safe[0]:
            tried += _rounds(plant, observation, start, running)
        last = tried[-1]
        if not last.safe[0] and last.flow.converged[0] and feeder.storage.droop.any():
            # An empty battery cannot cover the losses of any Q, which no tangent shows.
            tried.append(check(plant, observation, saturate(feeder, observation, last.applied)))
        if tried[-1].safe[0]:
            return tried[-1]
    if plant.out_of_fuel(observation)[0]:
        tried.append(check(plant, observation, Command(*map(np.zeros_like, first.applied))))
        if tried[-1].safe[0]:
            return tried[-1]
    if len(tried) == 1:
        return first
    harm = np.array([_harm(plant, observation, verdict) for verdict in tried])
    # Of equally harmful commands take the latest, which is the nearest and the best balanced.
    return tried[np.flatnonzero(harm <= harm.min() + MARGIN)[-1]]


def _commitments(feeder: Feeder, observation: Observation, commanded: Mask) -> Iterator[Mask]:
    """Yield the choices of units that form a grid, with the fewest starts and stops first."""
    can, must = switching(feeder, observation)
    free = np.flatnonzero(can[0] & ~must[0])
    for flipped in chain.from_iterable(combinations(free, n) for n in range(len(free) + 1)):
        running = commanded.copy()
        running[0, list(flipped)] ^= True
        if running[0, feeder.droop.units].any():
            yield running


def _rounds(
    plant: Plant, observation: Observation, first: Verdict, running: Mask
) -> Iterator[Verdict]:
    """Yield the QPs' commands, with the same units running, until one is safe or they settle."""
    feeder, point, flow = plant.feeder, first.applied, first.flow
    wanted = saturate(feeder, observation, first.command)
    if not flow.converged[0]:  # a blackout has no sensitivities, so start from no load
        idle = saturate(feeder, observation, Command(*map(np.zeros_like, point)))
        point, flow = _solvable(plant, observation, idle, idle, running)
        if not flow.converged[0]:
            return
    if feeder.droop.dispatched:  # the mismatch is a part of what was asked of the droop units
        demand = net_demand(feeder, observation.step, wanted, observation.demand)
        unprotected = plant.power_flow.solve(demand, running[:, feeder.droop.units])
        wanted = with_mismatch(feeder, wanted, running, unprotected)
    margins = FilterRows(plant, observation, running)
    project = Projection(plant, observation, wanted, running)
    rows, pull, many_limits = margins.droop_rows, 1.0, False
    for number in range(MAX_ROUNDS):
        excess, known = margins.excess(flow), len(rows)
        most = FEW_ROWS if number < FIRST_ROUNDS else max(FEW_ROWS, ROW_GROWTH * known)
        rows = with_broken_rows(rows, excess, most)
        many_new = len(rows) - known > FEW_ROWS
        if many_new and not many_limits:
            many_limits, pull = True, 1.0
            project = Projection(plant, observation, wanted, running, many_limits)
        elif not many_new and number >= FIRST_ROUNDS:
            pull /= 2  # undamped, the rounds can cycle
        aim, slopes = (excess + margins.margin)[rows], margins.slopes(flow, rows)
        if not project.fell_short:
            # Q is cheap, so the QP would swing it from end to end for the tangent of the losses.
            slopes.q_kvar[BALANCE_ROWS] = 0
        command = project(point, aim, slopes, margins.is_current[rows], pull)
        verdict = _try(plant, observation, command)
        yield verdict
        if verdict.safe[0]:
            return
        before, point, flow = point, verdict.applied, verdict.flow
        if not flow.converged[0]:
            point, flow = _solvable(plant, observation, command, before, running)
        moved_kw = _distance_kw(feeder, observation, before, point)[0]
        if not flow.converged[0] or (number and moved_kw < SETTLED * feeder.units.p_max_kw.sum()):
            return


def _solvable(
    plant: Plant, observation: Observation, command: Command, origin: Command, running: Mask
) -> tuple[Command, Flow]:
    """Back off towards `origin` until the power flow, without protection, has a solution."""
    feeder = plant.feeder
    for _ in range(MAX_ROUNDS):
        demand = net_demand(feeder, observation.step, command, observation.demand)
        flow = plant.power_flow.solve(demand, running[:, feeder.droop.units])
        if flow.converged[0]:
            break
        command = Command(*((a + b) / 2 for a, b in zip(command, origin, strict=True)))
    return with_mismatch(feeder, command, running, flow), flow


def _try(plant: Plant, observation: Observation, command: Command) -> Verdict:
    """Check a QP's solution, and fill in what to expect of the droop units."""
    feeder = plant.feeder
    verdict = check(plant, observation, saturate(feeder, observation, command))
    # A droop unit without fuel must give exactly zero. Protection's own search gets that close.
    relief_kw = _distance_kw(feeder, observation, verdict.command, verdict.applied)[0]
    slight_kw = MARGIN * feeder.turbines.ramp_down_kw.min(initial=np.inf)
    if feeder.droop.dispatched or feeder.storage.droop.any():
        slight_kw = MARGIN * feeder.units.p_max_kw[feeder.droop.units].sum() * ~verdict.safe[0]
    if verdict.flow.converged[0] and 0 < relief_kw < slight_kw:
        verdict = check(plant, observation, saturate(feeder, observation, verdict.applied))
    droop, expected = feeder.droop.units, feeder.droop.ignores_p.copy()
    expected[feeder.units.turbines] &= ~feeder.turbines.switched | verdict.safe[0]
    verdict.command.p_kw[:, expected] = verdict.applied.p_kw[:, expected]
    verdict.command.q_kvar[:, droop] = verdict.applied.q_kvar[:, droop]
    return verdict


def _harm(plant: Plant, observation: Observation, verdict: Verdict) -> float:
    """Add up the excess over all limits, with the turbines that are cut or stranded."""
    if not verdict.flow.converged[0]:
        return np.inf
    feeder, mt, turbines = plant.feeder, plant.feeder.turbines, plant.feeder.units.turbines
    running = running_units(feeder, observation.online, verdict.applied.p_kw)
    output_kw = verdict.applied.p_kw[0, turbines]
    cut_kw = (power_range_kw(feeder, observation)[0] * running)[0, turbines] - output_kw
    stranded_kw = output_kw - sustainable_kw(plant, observation, running)[0, turbines]
    ramps = np.maximum(cut_kw, stranded_kw) / mt.ramp_down_kw
    excess = FilterRows(plant, observation, running).excess(verdict.flow)
    excess = np.append(excess, ramps[~feeder.droop.ignores_p[turbines]])
    if feeder.droop.dispatched:  # the rows leave out what a mismatch does to the units
        excess = np.append(excess, plant.respond(observation, verdict.command).outcome.depth)
    return float(np.maximum(excess, 0).sum())


def _distance_kw(feeder: Feeder, observation: Observation, a: Command, b: Command) -> Array:
    """Sum the differences in kW and kvar, except those that the plant ignores."""
    kw, kvar = feeder.loads.demand(observation.step, observation.demand)
    loads = np.abs(a.pickup - b.pickup) * (np.abs(kw) + np.abs(kvar))
    units = np.where(feeder.droop.ignores_p, 0, np.abs(a.p_kw - b.p_kw))
    units += np.where(feeder.droop.ignores_q, 0, np.abs(a.q_kvar - b.q_kvar))
    return np.asarray(loads.sum(axis=1) + units.sum(axis=1))
