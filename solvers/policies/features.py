"""What a policy's network reads. Its number of inputs does not grow with the buses.

Policies store weights for this layout, so a change needs a new policy format version.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask, split_columns, stack
from envs.compiling import compiled
from envs.devices.turbine import FAR_KW
from envs.grid.feeder import Feeder
from envs.simulation.limits import switching
from envs.simulation.margins import RATING_TOLERANCE
from envs.simulation.signals import Observation, State
from envs.simulation.window import in_step, reserves_kw, sharing, store_window_kw
from solvers.autodiff.tape import Tape
from solvers.policies import tiers
from solvers.policies.demand import DemandFeatures
from solvers.policies.set_fuel import SetFuel

FORECAST_BINS = (0, 1 / 24, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 3 / 4, 1)  # as parts of the horizon
CLOCK_BUMPS = 9
CAUTIOUS = 0.5  # the part of the forecast that the cautious view of the energy counts on
LINGERING = 0.8  # the part of the forecast's present error that is expected to last
DROOP_MARGIN = 5e-4  # of the droop units' ramp or rating: room for the losses' last error
LEFTOVER = 0.3  # of a step at the minimum load: what a set that can stop may leave in its tank


class Readings(NamedTuple):
    """An observation in a fixed size. Its fields lie end to end in one vector, the state first."""

    state: State
    available_kw: Array
    forecast_kw: Array  # for this step
    online: Array
    later: Array  # the joint forecast after this step, summed over each span
    peak_kw: Array  # and in each span's last step, unless that is this one
    binned: Array  # and its means over `FORECAST_BINS`, scaled
    demand: Array  # these three are `DemandFeatures`'s
    demand_soon: Array
    demand_ahead: Array
    can_run: Array  # these two by set that starts and stops
    must_run: Array


class Stores(NamedTuple):
    """What the turbines and the storage can do in a step, (scenarios, stores)."""

    reserve_kw: Array  # less what idling will take
    usable_kw: Array  # the part of it that the rating can deliver by the end
    low_kw: Array
    high_kw: Array


class Features:
    """Turns observations into readings, and readings into the network's inputs."""

    def __init__(self, feeder: Feeder) -> None:
        mt, loads, units, steps = feeder.turbines, feeder.loads, feeder.units, feeder.rules.steps
        ess = feeder.storage
        self.feeder, self.tiers = feeder, tiers.load_tiers(feeder)
        served = self.tiers * loads.consumed_kw.mean(axis=0)
        self.served = (served / served.sum(axis=1, keepdims=True)).T
        self.tier_priority = loads.priority @ self.served
        cost = np.concatenate([mt.cost_per_kwh, np.zeros(len(feeder.storage))])
        self._worthwhile = (self.tier_priority[:, None] > cost).astype(float)
        self._rating_kw = units.p_max_kw[: units.storage.stop]
        droop_kw = np.minimum(np.minimum(mt.ramp_up_kw, mt.ramp_down_kw), mt.p_max_kw)[mt.droop]
        battery_kw = np.minimum(ess.charge_max_kw, ess.discharge_max_kw)[ess.droop]
        self.margin_kw = DROOP_MARGIN * float(np.append(droop_kw, battery_kw).min())
        self.set_fuel = SetFuel(feeder)
        shunts = feeder.network.shunt_kw.sum() + 0.01 * np.abs(feeder.network.shunt_kvar).sum()
        self._standby_kw = 1.2 * shunts * feeder.droop.dispatched  # the island's own, with no load

        self.calendar = stack([tiers.calendar(feeder, step) for step in range(steps)])
        self._demand = DemandFeatures(feeder, self.tiers)
        self._ahead = [_forecast_weights(feeder, step) for step in range(steps)]
        widths = [len(mt), len(mt), len(feeder.storage), len(loads)]
        self.state_size = sum(widths)
        widths += [len(feeder.renewables)] * 2 + [len(units), tiers.SPANS, tiers.SPANS]
        widths += [self._ahead[0].shape[1] - 2 * tiers.SPANS, *self._demand.widths]
        self._widths = widths + [int(mt.switched.sum())] * 2
        self.width, self._flags = sum(self._widths), np.flatnonzero(np.tile(mt.switched, 2))
        clock = _clock(steps)
        self.tape = Tape(self._inputs, self.width, [clock, *self.calendar])
        self.size = self.tape.size
        self.calendar_start = self.size - len(units) - clock.shape[1] - 2

    def read(self, observation: Observation) -> Array:
        """Return the readings as one vector per scenario."""
        step, state, available_kw, forecast_kw, online, *_ = observation
        readings, weights = np.empty((len(online), self.width)), self._ahead[step]
        start = _fill(readings, *state, available_kw, forecast_kw, online, weights)
        self._demand.write(observation, readings, start)
        if sets := self._widths[-1]:
            flags = np.concatenate(switching(self.feeder, observation), axis=1)
            readings[:, -2 * sets :] = flags.take(self._flags, axis=1)
        return readings

    def __call__(self, observation: Observation) -> Array:
        """Return the network's inputs, scaled to about ±1."""
        return self.tape(self.read(observation), observation.step)

    def named(self, readings: Array) -> Readings:
        """Undo `read`."""
        parts = split_columns(readings, self._widths)
        return Readings(State(*parts[:4]), *parts[4:])

    def spans(self, seen: Readings, rows: tuple[Array, ...]) -> tiers.Spans:
        """Join a step's rows of `calendar` and the demand that was read."""
        demand = seen.demand_ahead.reshape(-1, 4, len(self.tiers), tiers.SPANS)
        return tiers.Spans(*rows, *demand.swapaxes(0, 1))

    def stores(self, seen: Readings, ahead: tiers.Spans, running: Array | None = None) -> Stores:
        """Return the stores' ranges. Droop units stay off their limits, with energy kept for it.

        Args:
            running: The stores that run. Until that is chosen, each set is taken by itself.
        """
        feeder, state, steps_left = self.feeder, seen.state, ahead.steps[-1:]
        fuel, online = self.set_fuel, seen.online[:, : feeder.units.storage.stop]
        chosen = running is not None
        if running is None:
            loose = online * (fuel.is_set * feeder.droop.ignores_p[: len(fuel.is_set)])
            running, group = online, sharing(feeder, online - loose)
            group = group._replace(alone=group.alone + loose)
        else:
            group = sharing(feeder, running)
        margin_kw, standby_kw = self.margin_kw * group.share, self._standby_kw * group.share
        ramp_down_kw = group.ramp_down_kw - 3 * margin_kw[:, feeder.units.turbines]
        group = group._replace(ramp_down_kw=ramp_down_kw)
        kept_kw = 2 * margin_kw + standby_kw
        if feeder.turbines.any_switched:  # the sets may stop, and leave a battery the whole share
            may_be_alone = np.append(0 * feeder.turbines.droop, feeder.storage.droop)
            kept_kw = np.maximum(kept_kw, may_be_alone * (2 * self.margin_kw + self._standby_kw))
        kept_kw = kept_kw * steps_left + RATING_TOLERANCE * fuel.least_kw
        reserve_kw = np.maximum(reserves_kw(feeder, state) - kept_kw, 0)
        low, high = store_window_kw(feeder, state, reserve_kw, group, steps_left)
        low, high = low + margin_kw, np.maximum(high - margin_kw, margin_kw + standby_kw)
        if feeder.turbines.any_switched:
            # A slow set starts and stops at its very minimum, where the tolerance is the margin.
            low = low - np.minimum(margin_kw, RATING_TOLERANCE / 2 * fuel.least_kw)
            must_form = fuel.must_form(seen.online)
            reserve_kw, on_kw = fuel.usable_kw(reserve_kw, seen.can_run), fuel.least_kw * running
            low = np.maximum(low, on_kw - FAR_KW * (1 - fuel.is_set))
            high = np.maximum(high, on_kw)
            if chosen:
                all_kw = fuel.usable_kw(reserves_kw(feeder, state), seen.can_run)
                most_kw = fuel.spendable_kw(all_kw, low, high * running, must_form, steps_left - 1)
                most_kw = np.maximum(most_kw - 2 * margin_kw, low) + FAR_KW * (1 - fuel.is_set)
                high = np.maximum(in_step(np.minimum(high, most_kw), group), on_kw)
            reserve_kw = fuel.after_idling_kw(reserve_kw, must_form, steps_left)
        usable_kw = np.minimum(reserve_kw, self._rating_kw * steps_left)
        low = np.minimum(low, high)
        return Stores(in_step(reserve_kw, group), in_step(usable_kw, group), low, high)

    def supply(self, seen: Readings, stores: Stores, ahead: tiers.Spans) -> Array:
        """Return the energy that is certain within each span, (scenarios, tiers, spans).

        A tier counts only on turbines whose fuel it is worth.
        """
        stored = np.minimum(stores.reserve_kw[:, :, None], self._rating_kw[:, None] * ahead.steps)
        if self.feeder.turbines.any_switched:
            fuel, steps = self.set_fuel, ahead.steps
            all_kw = fuel.usable_kw(reserves_kw(self.feeder, seen.state), seen.can_run)
            duty = fuel.duty(all_kw, fuel.must_form(seen.online), steps[-1:] - steps)
            free = stores.reserve_kw[:, :, None] - fuel.least_kw[:, None] * duty
            stored = np.minimum(stored, np.maximum(free, fuel.least_kw[:, None] * steps))
        return self._worthwhile @ stored + seen.available_kw.sum(axis=1)[:, None, None]

    def leftover(self, seen: Readings, ahead: tiers.Spans) -> Array | float:
        """Return the part of `supply` that a tier must not leave the higher tiers to count on."""
        fuel = self.set_fuel
        if not len(fuel.sets):
            return 0.0
        part = LEFTOVER + (1 - LEFTOVER) * fuel.must_form(seen.online)
        leftover_kw = part * (seen.can_run @ fuel.least_kw[fuel.sets])[:, None]
        return np.minimum(4 * (ahead.above - ahead.above[..., :1]), leftover_kw[:, :, None])

    def firm_kw(self, seen: Readings, stores: Stores, ahead: tiers.Spans) -> Array:
        """Return the power that is certain in each span's last step, (scenarios, spans)."""
        now = np.maximum(2 - ahead.steps, 0) * seen.available_kw.sum(axis=1)[:, None]
        return np.minimum(stores.reserve_kw, self._rating_kw).sum(axis=1)[:, None] + now

    def unstored(self, seen: Readings, ahead: tiers.Spans) -> Array:
        """Return the renewable output now less the room in storage, (scenarios, 1, spans)."""
        ess, running = self.feeder.storage, seen.online[:, self.feeder.units.storage]
        room_kw = ess.room_kw(seen.state.energy_kwh, self.feeder.rules.step_hours) * running
        room = np.minimum(room_kw[:, :, None], ess.charge_max_kw[:, None] * ahead.steps)
        return (seen.available_kw.sum(axis=1)[:, None] - room.sum(axis=1))[:, None]

    def expected(self, seen: Readings, ahead: tiers.Spans) -> Array:
        """Return `Readings.later`, with the present error lasting: (scenarios, 1, spans)."""
        error_kw = (seen.available_kw - seen.forecast_kw).sum(axis=1)[:, None]
        change = np.minimum(np.maximum(error_kw * ahead.lingering, -seen.later), seen.later)
        return (seen.later + LINGERING * change)[:, None]

    def _inputs(self, readings: Array, clock: Array, *rows: Array) -> Array:
        """In order: the stores, the load served, what each tier can have, weather, time, trips."""
        seen = self.named(readings)
        ahead = self.spans(seen, rows)
        mt, ess, rules = self.feeder.turbines, self.feeder.storage, self.feeder.rules
        stores = self.stores(seen, ahead)
        full_kw = ess.reserve_kw(ess.energy_max_kwh, rules.step_hours) + self.margin_kw
        tank_kw = mt.reserve_kw(mt.fuel, rules.step_hours) + self.margin_kw
        typical_kw = np.clip(tank_kw / rules.steps, 0.1 * mt.p_max_kw, mt.p_max_kw)
        # A store reads against an even drain, which matters more as time runs out.
        evenly = 1.5 * rules.steps / (ahead.steps[-1:] + rules.steps / 4)
        devices = [
            stores.reserve_kw * evenly / np.concatenate([tank_kw, full_kw]),
            stores.reserve_kw[:, len(mt) :] * (2 / full_kw),
            seen.state.turbine_kw / typical_kw,
            seen.state.pickup @ (2 * self.served),
        ]
        supply, later = self.supply(seen, stores, ahead), self.expected(seen, ahead)
        at_most = stores.reserve_kw[:, : len(mt)].sum(axis=1)[:, None] + full_kw.sum()
        parts = [
            tiers.lasting(ahead, supply + later),
            tiers.lasting(ahead, supply + CAUTIOUS * later),
            tiers.carried(ahead, (self.firm_kw(seen, stores, ahead) + seen.peak_kw)[:, None]),
            tiers.spilling(ahead, supply + later, self.unstored(seen, ahead) + later),
            tiers.lasting(ahead, supply),
            tiers.closing(ahead, seen.later, at_most),
        ]
        per_kw = 3 / self.feeder.renewables.p_max_kw
        inputs = [
            np.concatenate(devices, axis=1) - 1,
            1.5 * np.tanh(1.5 * (np.concatenate(parts, axis=1) - 0.5)),
            seen.available_kw * per_kw - 0.5,
            (seen.available_kw - seen.forecast_kw) * (2 * per_kw),
            seen.binned - 0.5,
            2 * (seen.demand_soon - 1),
            clock[None],
            1 - seen.online,
        ]
        return np.concatenate(inputs, axis=1)


@compiled()
def _put(row: Array, start: int, values: Array) -> int:
    for i in range(len(values)):
        row[start + i] = values[i]
    return start + len(values)


@compiled()
def _fill(
    readings: Array, fuel: Array, turbine_kw: Array, energy_kwh: Array, pickup: Array,
    available_kw: Array, forecast_kw: Array, online: Mask, weights: Array,
) -> int:  # fmt: skip
    """Write the fields of `Readings` that come before the demand, and return their width."""
    end = 0
    for row, out in enumerate(readings):
        end = _put(out, _put(out, 0, fuel[row]), turbine_kw[row])
        end = _put(out, _put(out, end, energy_kwh[row]), pickup[row])
        end = _put(out, _put(out, end, available_kw[row]), forecast_kw[row, 0])
        end = _put(out, end, online[row])
        ahead = out[end : end + weights.shape[1]]
        ahead.fill(0.0)
        for step in range(len(weights)):
            joint_kw = forecast_kw[row, step].sum()
            for i in range(len(ahead)):
                ahead[i] += joint_kw * weights[step, i]
    return end + weights.shape[1]


def _forecast_weights(feeder: Feeder, step: int) -> Array:
    """Return the map from the joint forecast to `later`, `peak_kw` and `binned` of `Readings`."""
    steps = feeder.rules.steps
    ahead, last = np.arange(steps - step)[:, None], tiers.span_ends(steps - step)
    edges = 1 + np.unique(np.round(np.array(FORECAST_BINS) * steps))
    binned = 3 * ((edges[:-1] <= ahead) & (ahead < edges[1:])) / np.diff(edges)
    binned /= feeder.renewables.p_max_kw.sum() or 1
    return np.hstack([ahead <= last, ahead == last, binned]) * (ahead > 0)


def _clock(steps: int) -> Array:
    """Return the time, and bumps that let a policy keep a schedule."""
    step = np.arange(steps)
    clock = [2 * step / steps - 1, 2 / (steps - step), 2 / (1 + step)]
    apart = step[:, None] / max(steps - 1, 1) * (CLOCK_BUMPS - 1) - np.arange(CLOCK_BUMPS)
    return np.column_stack([*clock, 2 * np.exp(-(apart**2))])
