"""Which sets run, where the convex hull of on and off leaves that open."""

from dataclasses import replace
from itertools import product

import numpy as np

from envs.arrays import Mask
from envs.grid.feeder import Feeder
from solvers.relaxed.model import Formulation, Outlook
from solvers.relaxed.networks.balances import NoNetwork
from solvers.relaxed.planner import Planner, Solved, follow_commitment

INTEGER_STEPS = 6  # later steps stay in the hull of on and off
WHOLE = 1e-3  # a set that is on or off to within this is taken to be so
UNDECIDED = 3  # the most sets that are tried both on and off in a step
NEAR_THE_HULL = 1e-3  # of `Plan.score_unit`: a choice that loses no more ends the search


def commit(
    feeder: Feeder, formulation: Formulation, planner: Planner, outlook: Outlook
) -> tuple[Outlook, Solved]:
    """Return the outlook with its commitment, and the plan that `planner` makes for it.

    The hull's plan gives the MILP its losses. Where the network cannot follow the MILP, only its
    first step is kept, and failing that every set runs that the hull uses at all. A plan
    for which the MILP gave no answer is inaccurate.
    """
    solved = planner.solve(outlook)
    if (hull := solved.plan) is None:
        return outlook, solved
    on = hull.on[:INTEGER_STEPS]
    choices: list[Mask] = [on[:1] > WHOLE]
    milp_failed = False
    if np.abs(on - on.round()).max() < WHOLE:
        choices.insert(0, on > 0.5)
    else:
        integer = replace(formulation, integer_steps=INTEGER_STEPS)
        milp = Planner(feeder, integer, "highs", NoNetwork)
        plan = milp.solve(outlook._replace(losses=hull.losses)).plan
        milp_failed = plan is None
        if plan is not None:
            choices = [plan.on[:INTEGER_STEPS] > 0.5, plan.on[:1] > 0.5, *choices]
    for choice in choices:
        outlook = outlook._replace(commitment=choice)
        if (solved := planner.solve(outlook)).plan is not None:
            return outlook, solved._replace(status="inaccurate") if milp_failed else solved
    return outlook, solved


def commit_first_step(feeder: Feeder, planner: Planner, outlook: Outlook) -> tuple[Outlook, Solved]:
    """Like `commit`, but try the first step's choices, from the fewest starts and stops up.

    With a tail in the problem, that is far quicker than a MILP.
    """
    solved = planner.solve(outlook)
    if (hull := solved.plan) is None:
        return outlook, solved
    on = hull.on[:1]
    doubt = np.abs(on - on.round())[0]
    undecided = np.argsort(-doubt)[: min((doubt >= WHOLE).sum(), UNDECIDED)]
    choice = on > 0.5
    if not len(undecided):
        follow_commitment(feeder, choice, hull.command.p_kw, hull.command.q_kvar)
        return outlook._replace(commitment=choice), solved
    running = outlook.state.turbine_kw[feeder.turbines.switched][undecided] > 0
    best, most = (outlook, Solved("infeasible")), -np.inf
    margin = NEAR_THE_HULL * hull.score_unit
    for changes in sorted(product((False, True), repeat=len(undecided)), key=sum):
        choice[0, undecided] = running ^ changes
        committed = outlook._replace(commitment=choice.copy())
        solved = planner.solve(committed)
        if solved.plan is not None and solved.plan.value > most + margin:
            best, most = (committed, solved), solved.plan.value
        if most + margin >= hull.value:
            break
    return best
