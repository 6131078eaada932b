"""The greedy rule's service: from the forecasts to the budget's levels, and on to the pickups."""

from dataclasses import replace

import numpy as np

from envs.arrays import Array, Mask
from envs.grid.feeder import Feeder
from envs.scenarios.events import expected_deliveries
from envs.simulation.plant import Plant
from envs.simulation.signals import Observation
from solvers.baselines.forecast import Hedge, expected_demand, hedged_forecast_kw
from solvers.baselines.greedy import budget
from solvers.baselines.greedy.dispatch import Fleet, Supply
from solvers.baselines.greedy.look_ahead import LookAhead, is_plain
from solvers.baselines.greedy.service import Service
from solvers.safety.reserves import keeps_idle_charge

POOR_RESERVE = 4.0  # times the hedge's reserve: the weather that the highest tier must outlast
POOR_DEMAND = 1.1  # times the later demand, where that is uncertain
POOR_CHANCE = 0.07  # that is given to such conditions, with an open end
SURE = 0.99  # a delivery with this chance is counted on even then
CORRECTED_STEPS = 12  # of the demand forecast, for its present error; all would take much memory
OPEN_PICKUP = 3  # with an open end, a lower tier must stay on this many times as long as repays it


class RationedService(Service):
    """Serves as far down the tiers as the energy reaches. A survival target's loads come first."""

    def __init__(self, plant: Plant, hedge: Hedge, observation: Observation) -> None:
        feeder, count = plant.feeder, len(observation.online)
        super().__init__(plant, observation, observation.step < feeder.target_steps)
        ahead = self._ahead = LookAhead(feeder, observation.step)
        self._fleet = Fleet(plant, observation, rations=is_plain(feeder))
        self._pools = self._fleet.pools(ahead.starts)
        self._outlook = self._look_ahead(hedge, observation)
        self._floor = feeder.loads.floor(observation.state.pickup, feeder.rules.leeway)
        # Load that is picked up must stay on long enough to repay the price of shedding it.
        pickup_steps = 1 + int(feeder.rules.shed_penalty) * (
            OPEN_PICKUP if feeder.open_ended else 1
        )
        self._pickup_spans = ahead.spans_within(pickup_steps)
        if feeder.open_ended:
            tiers, leads = (self._priorities, self._critical_tiers), (pickup_steps - 1, 0)
            self._kept = np.array(
                [[ahead.kept_levels(*tiers, p, lead) for p in (1, POOR_CHANCE)] for lead in leads]
            )
        # Before any plan, the highest tier is served and what is on stays on.
        self._levels, self._outputs_kw = np.ones((3, count)), np.zeros((3, count))
        self._levels[2] = len(self._priorities)
        load_kw = (self._pickups(np.ones_like(self._floor)) * self._demand_kw).sum(axis=1)
        self._net_kw = load_kw - self._outlook.free_kw[budget.LIKELY, :, 0]

    def plan(self, cap: Array, loss_part: Array, stale: Mask) -> tuple[Array, Array, Supply]:
        """See `Service`."""
        whole_kw, ahead = self._sums(1.0), self._ahead
        carried = np.divide(
            self._sums(cap), whole_kw, out=np.ones(whole_kw.shape), where=whole_kw > 0
        )
        scale, rows = carried * (1 + loss_part[:, None]), np.flatnonzero(stale)
        batch = self._pools, self._outlook, scale, rows, self._pickup_spans
        if self._feeder.open_ended:
            top_spans = ahead.spans_within(1 + int(self._feeder.rules.shed_penalty))
            budget.levels_with_open_end(
                *batch, top_spans, self._critical_tiers, self._kept, self._levels
            )
        else:
            budget.levels_to_the_end(*batch, self._critical_tiers, self._levels)
        planned = self._pickups(cap)
        load_kw = (planned * self._demand_kw).sum(axis=1) * (1 + loss_part)
        self._net_kw[rows] = (load_kw - self._outlook.free_kw[budget.LIKELY, :, 0])[rows]
        # The batteries' charge costs nothing, and an open outage may end before it is used.
        spans = ahead.fine if self._feeder.open_ended else len(ahead.spans)
        budget.outputs_kw(*batch, spans, self._levels, self._net_kw, self._outputs_kw)
        supply = self._fleet.supply(self._net_kw, self._outputs_kw)
        return planned, self._pickups(np.ones_like(cap)), supply

    def _look_ahead(self, hedge: Hedge, seen: Observation) -> budget.Outlook:
        feeder, ahead = self._feeder, self._ahead
        columns = np.column_stack([self._member, ~feeder.loads.consumes])
        ahead_kw = ahead.means(self._forecast_kw(seen, columns))
        if seen.demand_forecast is not None:
            near = seen.demand_forecast[:, : min(CORRECTED_STEPS, ahead.fine)]
            expected = expected_demand(feeder, hedge, seen._replace(demand_forecast=near))
            if expected is not None:
                ahead_kw[:, : near.shape[1]] = expected @ (feeder.loads.peak[0][:, None] * columns)
        tier_kw, embedded_kw = ahead_kw[..., :-1].clip(0), -ahead_kw[..., -1]
        tier_kw[:, 0], embedded_kw[:, 0] = self._sums(1.0), self._embedded_kw.sum(axis=1)
        demand = np.ones((3, len(ahead.spans)))
        demand[budget.POOR, 1:] = 1 if hedge.demand is None else POOR_DEMAND

        # The network draws some power without load. Forming batteries may already keep that back
        # for the later steps, in `spendable_kw`.
        embedded_kw[:, : 1 if keeps_idle_charge(feeder) else None] -= self._no_load_kw
        free_kw, delivered = np.zeros((2, 3, *embedded_kw.shape))
        for case, times in enumerate((1, POOR_RESERVE, 0)[: 2 if feeder.open_ended else 3]):
            each = hedge._replace(reserve=times * hedge.reserve)
            free_kw[case] = ahead.means(hedged_forecast_kw(feeder, each, seen).sum(axis=2))
        if feeder.outage.deliveries:
            delivered[:] = self._delivered(feeder, seen)
            delivered[budget.POOR] = self._delivered(*_sure_deliveries(feeder, seen))
        return budget.Outlook(ahead.spans, tier_kw, demand, free_kw + embedded_kw, delivered)

    def _delivered(self, feeder: Feeder, seen: Observation, late_steps: int = 0) -> Array:
        """Return the output that the expected deliveries are worth, (scenarios, spans)."""
        mt, ahead = feeder.turbines, self._ahead
        last = np.full((1, len(mt)), -1) if seen.last_delivery is None else seen.last_delivery
        distinct, rows = np.unique(last, axis=0, return_inverse=True)
        fuel = expected_deliveries(feeder, seen.step, distinct, ahead.steps)
        fuel = np.pad(fuel, ((0, 0), (late_steps, 0), (0, 0)))[:, : ahead.steps]
        worth = mt.reserve_kw(np.add.reduceat(fuel, ahead.starts, axis=1), feeder.rules.step_hours)
        working = seen.online[:, None, feeder.units.turbines]
        return np.asarray((worth[rows.ravel()] * working).sum(axis=2))

    def _pickups(self, cap: Array) -> Array:
        """Give each tier its part of the level. Within a tier, what is on stays on first."""
        serve, keep = (self._levels[1:, :, None] - np.arange(self._member.shape[1])).clip(0, 1)
        floor = np.minimum(self._floor, cap)
        whole_kw, floor_kw = self._sums(cap), self._sums(floor)
        tier_kw = np.maximum(serve * whole_kw, np.minimum(floor_kw, keep * whole_kw))
        held = self._part(tier_kw, floor_kw, keep)
        added = self._part(tier_kw - floor_kw, whole_kw - floor_kw, serve)
        return floor * held + (cap - floor) * added


def _sure_deliveries(feeder: Feeder, seen: Observation) -> tuple[Feeder, Observation, int]:
    """Return the feeder with its sure deliveries alone, and by how many steps they may be late."""
    sure = tuple(each for each in feeder.outage.deliveries if each.probability >= SURE)
    late_hours = max((each.hour[1] - each.hour[0] for each in sure), default=0)
    outage = feeder.outage.model_copy(update={"deliveries": sure})
    return replace(feeder, outage=outage), seen, feeder.rules.steps_before(late_hours)
