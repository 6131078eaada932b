"""The rule's loop: budget, dispatch, solve the power flow and relieve, in a few rounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from envs.arrays import Array, Mask
from envs.flow.power_flow import Flow
from envs.grid.feeder import Feeder
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Decision, Observation, net_demand
from solvers.baselines.forecast import Hedge
from solvers.baselines.greedy.caps import Caps
from solvers.baselines.greedy.dispatch import spread
from solvers.baselines.greedy.look_ahead import is_plain
from solvers.baselines.greedy.rationing import RationedService
from solvers.baselines.greedy.relief import Relief
from solvers.baselines.greedy.service import Service
from solvers.safety.check import check
from solvers.safety.repair import make_safe, turned_off

QUICK_ROUNDS, QUICK_PLANS = 3, 2  # power flows and plans, where no limit of the network binds
ROUNDS = 12  # of one power flow each
BATTERY_ROUNDS = (1, 2)  # in these, batteries are eased before any load is cut for them
LAST_PLAN = 5  # the last round that plans the service anew; in later ones, load can only be cut
CLEAR_PU = 0.02  # how far from their limits the sharing of Q tries to keep the voltages
DROOP_Q_RANGE = 0.6  # the part of their Q rating that the droop units may use to shift voltages


class Rule:
    """A controller that dispatches what a `Service` plans, within the network's limits."""

    def __init__(
        self, plant: Plant, service: Callable[[Observation], Service], quick_first: bool
    ) -> None:
        """With `quick_first`, only the scenarios whose quick command is unsafe are relieved."""
        self._plant, self._service, self._quick_first = plant, service, quick_first
        self._relief = Relief(plant)

    def __call__(self, observation: Observation, /) -> Decision:
        """Serve what the service plans and the network carries."""
        if not self._quick_first:
            return Decision(self._relieved(observation))
        command = self._quick(observation)
        verdict = turned_off(self._plant, observation, check(self._plant, observation, command))
        command, rows = verdict.command, np.flatnonzero(~verdict.safe)
        if len(rows):
            for whole, part in zip(command, self._relieved(observation.rows(rows)), strict=True):
                whole[rows] = part
        return Decision(command)

    def _quick(self, observation: Observation) -> Command:
        """Return a command that covers the losses and shares the Q, but ignores the limits."""
        feeder, count = self._plant.feeder, len(observation.online)
        service = self._service(observation)
        cap = np.ones((count, len(feeder.loads)))
        loss_kw, loss_part, q_kvar = np.zeros((3, count))
        for number in range(QUICK_ROUNDS + 1):
            if number < QUICK_PLANS:  # the first only serves to find the losses
                planned, _, supply = service.plan(cap, loss_part, np.full(count, number > 0))
            pickup, p_kw = service.balanced(supply, planned, cap, loss_kw, None)
            command = _with_q(feeder, supply.running, pickup, p_kw, q_kvar)
            if number == QUICK_ROUNDS:
                break
            flow, loss_kw = self._flow(observation, command, supply.running)
            loss_part = service.loss_part(pickup, loss_kw)
            if number < QUICK_PLANS:
                q_kvar = _reactive_kvar(feeder, supply.running, command, flow)
        command.q_kvar[:, feeder.droop.units] = flow.droop_kvar
        return command

    def _flow(
        self, observation: Observation, command: Command, running: Mask
    ) -> tuple[Flow, Array]:
        """Return the power flow without protection, and its losses in kW."""
        feeder = self._plant.feeder
        demand = net_demand(feeder, observation.step, command, observation.demand)
        flow = self._plant.power_flow.solve(demand, running[:, feeder.droop.units])
        return flow, (flow.droop_kw - demand.kw.sum(axis=1)) * flow.converged

    def _relieved(self, observation: Observation) -> Command:
        """Return a command whose loads are cut to what the network carries, from the filter."""
        plant, feeder, count = self._plant, self._plant.feeder, len(observation.online)
        service, caps = self._service(observation), Caps(plant, self._relief, observation)
        loss_kw, loss_part, q_kvar = np.zeros((3, count))
        p_kw = np.zeros((count, len(feeder.units)))
        stale = np.ones(count, bool)  # the scenarios whose plan rests on old losses or caps
        for number in range(ROUNDS):
            if number <= LAST_PLAN and stale.any():
                planned, wanted, supply = service.plan(caps.pickup, loss_part, stale)
                supply = caps.within(supply)
            last_kw, running = p_kw if number > LAST_PLAN else None, supply.running
            pickup, p_kw = service.balanced(supply, planned, caps.pickup, loss_kw, last_kw)
            command = _with_q(feeder, running, pickup, p_kw, q_kvar)
            flow, loss_kw = self._flow(observation, command, running)
            loss_part = service.loss_part(pickup, loss_kw)
            if number < LAST_PLAN:
                q_kvar = _reactive_kvar(feeder, running, command, flow)
            stale = ~flow.converged
            caps.pickup[stale] = pickup[stale] / 2
            if number in BATTERY_ROUNDS:
                stale |= caps.limit_batteries(command, supply, flow)
            if number > 0:  # no load is cut before the Q has been shared out
                anew = wanted if number < LAST_PLAN else None
                stale |= caps.limit_loads(command, running, flow, anew, skipped=stale)
            stale |= number < 2  # the losses take two rounds to settle
        command.q_kvar[:, feeder.droop.units] = flow.droop_kvar
        return make_safe(plant, observation, command).command


class Greedy(Rule):
    """Serves by priority what the energy lasts for. It stands in for a failed MPC."""

    def __init__(self, plant: Plant, hedge: Hedge) -> None:
        # An outage's survival is measured on thousands of episodes, which calls for speed.
        super().__init__(
            plant, partial(RationedService, plant, hedge), quick_first=not is_plain(plant.feeder)
        )


def _with_q(feeder: Feeder, running: Mask, pickup: Array, p_kw: Array, q_kvar: Array) -> Command:
    """Return the command in which the units that do not form the grid share `q_kvar`."""
    q_range = feeder.units.range_kvar(running & ~feeder.droop.ignores_q)
    return Command(pickup, p_kw, spread(q_kvar, *q_range))


def _reactive_kvar(feeder: Feeder, running: Mask, command: Command, flow: Flow) -> Array:
    """Return the joint Q of the units that do not form the grid.

    All units share the Q by their ratings, unless a voltage is then near a limit. The less Q is
    left to the forming units, the higher their droop sets the voltages. So their part moves as far
    as keeps the voltages `CLEAR_PU` from both limits, or else centres them between the limits.
    """
    rules, swing_pu = feeder.rules, feeder.droop.swing_pu.max()
    rating_kvar = feeder.units.range_kvar(running)[1]
    forming_kvar = rating_kvar[:, feeder.droop.units].sum(axis=1).clip(1e-9)
    total_kvar = command.q_kvar.sum(axis=1) + flow.droop_kvar.sum(axis=1)
    # Each of these is the forming units' Q, as a part of their rating.
    now = flow.droop_kvar.sum(axis=1) / forming_kvar
    least = now - (rules.v_max_pu - CLEAR_PU - flow.voltage_pu.max(axis=1)) / swing_pu
    most = now + (flow.voltage_pu.min(axis=1) - rules.v_min_pu - CLEAR_PU) / swing_pu
    middle, even = (least + most) / 2, total_kvar / rating_kvar.sum(axis=1).clip(1e-9)
    aim = even.clip(np.minimum(least, middle), np.maximum(most, middle))
    aim = aim.clip(-DROOP_Q_RANGE, np.maximum(even, DROOP_Q_RANGE))
    return np.asarray((total_kvar - aim * forming_kvar) * flow.converged)
