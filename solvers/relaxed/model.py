"""The relaxed problem over one window, in CVXPY: a network's formulation, and the devices."""

import cvxpy as cp
import numpy as np

from envs.grid.feeder import Feeder
from solvers.relaxed import devices, turbines
from solvers.relaxed.networks.balances import NetworkModel
from solvers.relaxed.networks.reduction import base_kva
from solvers.relaxed.program import Coarse, Formulation, Outlook, Program
from solvers.relaxed.tail import add_tail

__all__ = ["Formulation", "Model", "Outlook"]

# Where energy is spare, burning it in slack cones or in storage losses would cost a plan nothing.
WASTE_PRICE = 0.01  # per kWh, times the mean priority, or the lowest before a tail
OVERDRAFT_PRICE = 1.1  # per kWh beyond a ration, times the highest priority


class Model(Program):
    """Problem (14), relaxed. `pose` sets all that varies between outlooks like the one given."""

    def __init__(
        self,
        feeder: Feeder,
        formulation: Formulation,
        network: type[NetworkModel],
        outlook: Outlook,
        coarse: Coarse,
    ) -> None:
        super().__init__(feeder, formulation, outlook, coarse)
        self.network, self.solves = network(self), 0
        if not feeder.droop.dispatched:
            devices.add_frequency_droop(self)
        devices.add_unit_ranges(self)
        rate = devices.add_loads(self)
        fuel_left = charge_left = None
        if len(feeder.turbines):
            turbines.add_ramps(self)
            fuel_left = turbines.add_fuel(self)
            rate -= turbines.running_cost(self)
        if feeder.turbines.any_switched:
            turbines.add_commitment(self)
        if self.dark is not None:
            turbines.add_grid_forming(self, self.dark)
        if len(feeder.storage):
            charge_left = devices.add_storage(self)
        if outlook.tail is not None:
            rate += add_tail(self, outlook, fuel_left, charge_left)

        loads, priority = feeder.loads, feeder.loads.priority
        demand_kw = loads.profile[0] if feeder.open_ended else loads.demand_kw
        mean_priority = np.average(priority, weights=np.maximum(demand_kw, 0).sum(0))
        # A tail pays nothing for waste, so a high price would put off the use of the batteries.
        wasted = priority[priority > 0].min() if formulation.moving else mean_priority
        if not formulation.bounding:
            rate -= WASTE_PRICE * wasted * sum(self.waste_kw)
            rate -= OVERDRAFT_PRICE * priority.max() * sum(self.overdraft_kw)
        unit = mean_priority * min(base_kva(feeder), feeder.units.p_max_kw.sum())
        self.score_unit = float(unit * feeder.rules.step_hours)  # of the objective
        self.waste_price = float(WASTE_PRICE * wasted / unit)  # of a kW, in the objective
        self.problem = cp.Problem(cp.Maximize(rate / unit), self.constraints)
