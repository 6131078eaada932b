"""An observation as one vector, whose length does not depend on the step."""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, check_shape
from envs.compiling import compiled
from envs.grid.feeder import Feeder
from envs.simulation.layout import Layout
from envs.simulation.limits import turbine_switching
from envs.simulation.signals import Observation, State, extended, state_layout
from solvers.policies import tiers
from solvers.policies.reading.demand import DemandReader, DemandReadings
from solvers.policies.reading.reserves import ReserveReader, ReserveReadings

FORECAST_BINS = (0, 1 / 24, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 3 / 4, 1)  # as parts of the first window


class WeatherAhead(NamedTuple):
    """The forecast of all renewable units together."""

    later_kw: Array  # after this step, summed over each of `tiers.Spans`
    peak_kw: Array  # for each span's last step; 0 if that is this step
    binned: Array  # its means over `FORECAST_BINS`, in thirds of the joint rating


class Readings(NamedTuple):
    """All that the features and the decoder know."""

    state: State
    available_kw: Array
    forecast_kw: Array  # for this step
    online: Array
    weather: WeatherAhead
    demand: DemandReadings
    reserves: ReserveReadings  # empty unless the feeder `keeps_reserves`
    # These follow from the state. They take no room in the layout, and `Reader.unpack` adds them.
    can_run: Array  # by set that starts and stops, 1 or 0
    must_run: Array  # likewise: it has to ramp down before it can stop


class Reader:
    """Packs observations into `layout`."""

    def __init__(self, feeder: Feeder, members: Array, tier_priority: Array) -> None:
        """Take the feeder, its `tiers.load_tiers`, and their priorities."""
        steps, renewables = tiers.window_steps(feeder), feeder.renewables
        self._feeder, self._demand = feeder, DemandReader(feeder, members)
        self.reserves = ReserveReader(feeder, members, tier_priority)
        self._last = [
            tiers.span_ends(feeder, step) for step in range(1 if feeder.open_ended else steps)
        ]
        self._edges = np.unique(np.round(np.array(FORECAST_BINS) * steps)).astype(np.int64)
        self._per_kw = 3 / (renewables.p_max_kw.sum() or 1)
        weather = Layout(
            WeatherAhead, later_kw=tiers.SPANS, peak_kw=tiers.SPANS, binned=len(self._edges) - 1
        )
        self.layout = Layout(
            Readings, state=state_layout(feeder), available_kw=len(renewables),
            forecast_kw=len(renewables), online=len(feeder.units), weather=weather,
            demand=self._demand.layout, reserves=self.reserves.layout, can_run=0, must_run=0,
        )  # fmt: skip

    def __call__(self, observation: Observation) -> Array:
        """Return one vector for each scenario; raise `ValueError` if an array has another shape."""
        feeder, (step, state, available_kw, forecast_kw, online, *_) = self._feeder, observation
        last = self._last[0 if feeder.open_ended else step]
        steps = int(last[-1]) + 1
        if feeder.open_ended:
            forecast_kw = extended(feeder, forecast_kw, steps)
        check_shape("the forecast", forecast_kw, (len(online), steps, len(feeder.renewables)))
        weather, none = (
            _sum_ahead(forecast_kw, last, self._edges, self._per_kw),
            available_kw[:, :0],
        )
        reserves = self.reserves(observation, last) if self.reserves.claims else none
        now, demand = (available_kw, forecast_kw[:, 0], online), self._demand(observation, last)
        return self.layout.pack(
            Readings._make((state, *now, weather, demand, reserves, none, none))
        )

    def unpack(self, readings: Array) -> Readings:
        """Undo a call. It can be traced."""
        feeder, seen = self._feeder, self.layout.unpack(readings)
        online: Any = seen.online  # here, and in the flags, 1 and 0 stand for true and false
        flags: Any = turbine_switching(feeder, seen.state.fuel, seen.state.turbine_kw, online)
        can_run, must_run = (each[:, feeder.turbines.switched] for each in flags)
        return seen._replace(can_run=can_run, must_run=must_run)


@compiled()
def _sum_ahead(forecast_kw: Array, last: Indices, edges: Indices, per_kw: float) -> Array:
    """Return a packed `WeatherAhead`. A bin holds the steps in (edge, next edge]."""
    (count, steps, _), spans = forecast_kw.shape, len(last)
    packed, joint_kw, sum_kw = (
        np.empty((count, 2 * spans + len(edges) - 1)),
        np.zeros(steps),
        np.zeros(steps),
    )
    later_kw, peak_kw, binned = (
        packed[:, :spans],
        packed[:, spans : 2 * spans],
        packed[:, 2 * spans :],
    )
    for row in range(count):
        for step in range(1, steps):
            joint_kw[step] = forecast_kw[row, step].sum()
            sum_kw[step] = sum_kw[step - 1] + joint_kw[step]
        for span, step in enumerate(last):
            later_kw[row, span], peak_kw[row, span] = sum_kw[step], joint_kw[step]
        for n in range(len(edges) - 1):
            inside_kw = sum_kw[min(edges[n + 1], steps - 1)] - sum_kw[min(edges[n], steps - 1)]
            binned[row, n] = inside_kw * per_kw / (edges[n + 1] - edges[n])
    return packed
