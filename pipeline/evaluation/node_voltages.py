"""The voltages of a multi-phase island's nodes, which a trajectory holds only in packed form."""

from collections.abc import Iterator

from envs.arrays import Phasors
from envs.flow.phases.power_flow import PhasePowerFlow
from envs.flow.power_flow import Flow
from pipeline.evaluation.comparison import Comparison


def node_voltages(comparison: Comparison, name: str) -> Iterator[Phasors]:
    """Yield each of a controller's episodes as (steps, nodes), in p.u. to ground."""
    solver, flows = PhasePowerFlow(comparison.feeder), comparison.trajectories[name].flows
    for episode in range(flows.sweeps.shape[1]):
        yield solver.node_voltages(Flow._make(field[:, episode] for field in flows))
