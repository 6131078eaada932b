"""Runs every kernel that a decision can need, since numba compiles each at its first call."""

from dataclasses import replace

import numpy as np

from envs.flow.power_flow import Demand, Seeds
from envs.simulation.signals import Command, initial_state
from solvers.measurements.reader import MeasurementReader
from solvers.policies.policy import Policy
from solvers.runtime.answers import named, named_state
from solvers.runtime.filtered_policy import FilteredPolicy
from solvers.safety.projection import compile_solvers

NO_ROOM = 2.0  # a decoder with this margin can keep no limit, so it tries each of its methods


def warm_up(policy: Policy, filtered: FilteredPolicy, read: MeasurementReader) -> None:
    """Decide a made-up black start, and filter commands that are far out of balance."""
    feeder, units = policy.feeder, policy.feeder.units
    start = named_state(feeder, 0, initial_state(feeder, 1), None)
    start["available_kw"] = named(feeder.renewables.names, feeder.renewables.p_max_kw / 2)
    all_loads, ratings = np.ones((1, len(feeder.loads))), units.p_max_kw[None]
    overload = Command(all_loads, -ratings, -units.q_max_kvar[None])
    surplus = Command(0 * all_loads, ratings.copy(), 0 * ratings)
    controllers = [filtered.propose]
    if "margin" in policy.options and policy.format_version > 1:
        cramped = replace(policy, options={**policy.options, "margin": NO_ROOM})
        controllers.append(FilteredPolicy(cramped).propose)
    for demand_kw in (None, dict[str, float]()):  # kernels differ by whether a demand is given
        observation, _ = read(**start, demand_kw=demand_kw)
        proposed = [propose(observation) for propose in controllers]
        for command in (proposed[0], overload, surplus):
            filtered.guard(observation, command)
    power_flow = filtered.plant.power_flow
    for count in (1, 2):  # a single scenario's power flow has kernels of its own
        forming = np.ones((count, len(feeder.droop.units)), bool)
        flow = power_flow.solve(Demand(*np.zeros((2, count, len(feeder.network.buses)))), forming)
        power_flow.adjoint(flow, forming, Seeds.zeros(flow))
    compile_solvers()
