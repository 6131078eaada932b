"""An observation as one vector, whose length does not depend on the step."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, check_shape
from envs.autodiff.tape import taped
from envs.compiling import compiled
from envs.grid.feeder import Feeder
from envs.simulation.layout import Layout
from envs.simulation.limits import turbine_switching
from envs.simulation.signals import Observation, State, extended, state_layout
from solvers.policies import tiers
from solvers.policies.demand import DemandReader, DemandReadings
from solvers.policies.reserves import ReserveReader, ReserveReadings

FORECAST_BINS = (0, 1 / 24, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 3 / 4, 1)  # as parts of the first window


class Readings(NamedTuple):
    """All that the features and the decoder know. "Joint" means of all renewable units."""

    state: State
    available_kw: Array
    forecast_kw: Array  # for this step
    online: Array
    later_kw: Array  # the joint forecast after this step, summed over each of `tiers.Spans`
    peak_kw: Array  # the joint forecast for each span's last step; 0 if that is this step
    binned: Array  # its means over `FORECAST_BINS`, in thirds of the joint rating
    demand: DemandReadings
    can_run: Array  # by set that starts and stops, 1 or 0
    must_run: Array  # likewise: it has to ramp down before it can stop
    reserves: ReserveReadings  # empty unless the feeder `keeps_reserves`


class Reader:
    """Packs observations into `layout`."""

    def __init__(self, feeder: Feeder, members: Array, tier_priority: Array) -> None:
        """Take the feeder, its `tiers.load_tiers`, and their priorities."""
        steps, renewables = tiers.window_steps(feeder), feeder.renewables
        self._feeder, self._demand = feeder, DemandReader(feeder, members)
        self.reserves = ReserveReader(feeder, members, tier_priority)
        self._sets = np.flatnonzero(feeder.turbines.switched)
        self._last = [
            tiers.span_ends(feeder, step) for step in range(1 if feeder.open_ended else steps)
        ]
        self._edges = np.unique(np.round(np.array(FORECAST_BINS) * steps)).astype(np.int64)
        self._per_kw = 3 / (renewables.p_max_kw.sum() or 1)
        self.layout = Layout(
            Readings, state=state_layout(feeder), available_kw=len(renewables),
            forecast_kw=len(renewables), online=len(feeder.units), later_kw=tiers.SPANS,
            peak_kw=tiers.SPANS, binned=len(self._edges) - 1, demand=self._demand.layout,
            can_run=len(self._sets), must_run=len(self._sets), reserves=self.reserves.layout,
        )  # fmt: skip

    def __call__(self, observation: Observation) -> Array:
        """Return one vector for each scenario; raise `ValueError` if an array has another shape."""
        feeder, (step, state, available_kw, forecast_kw, online, *_) = self._feeder, observation
        last = self._last[0 if feeder.open_ended else step]
        steps = int(last[-1]) + 1
        if feeder.open_ended:
            forecast_kw = extended(feeder, forecast_kw, steps)
        check_shape("the forecast", forecast_kw, (len(online), steps, len(feeder.renewables)))
        ahead = _sum_ahead(forecast_kw, last, self._edges, self._per_kw)
        can_run = must_run = none = available_kw[:, :0]
        if len(self._sets):
            can_run, must_run = _set_flags(feeder, state.fuel, state.turbine_kw, online)
        now, demand = (available_kw, forecast_kw[:, 0], online), self._demand(observation, last)
        reserves = self.reserves(observation, last) if self.reserves.claims else (none,) * 4
        fields = state, *now, *ahead, demand, can_run, must_run, reserves
        return self.layout.pack(Readings._make(fields))


@taped
def _set_flags(feeder: Feeder, fuel: Array, turbine_kw: Array, online: Mask) -> list[Mask]:
    """Return `can_run` and `must_run`."""
    flags = turbine_switching(feeder, fuel, turbine_kw, online)
    return [each[:, feeder.turbines.switched] for each in flags]


@compiled()
def _sum_ahead(
    forecast_kw: Array, last: Indices, edges: Indices, per_kw: float
) -> tuple[Array, Array, Array]:
    """Return `later_kw`, `peak_kw` and `binned`. A bin holds the steps in (edge, next edge]."""
    count, steps = forecast_kw.shape[:2]
    later_kw, peak_kw = np.empty((count, len(last))), np.empty((count, len(last)))
    binned, joint_kw, sum_kw = np.empty((count, len(edges) - 1)), np.zeros(steps), np.zeros(steps)
    for row in range(count):
        for step in range(1, steps):
            joint_kw[step] = forecast_kw[row, step].sum()
            sum_kw[step] = sum_kw[step - 1] + joint_kw[step]
        for span, step in enumerate(last):
            later_kw[row, span], peak_kw[row, span] = sum_kw[step], joint_kw[step]
        for n in range(len(edges) - 1):
            inside_kw = sum_kw[min(edges[n + 1], steps - 1)] - sum_kw[min(edges[n], steps - 1)]
            binned[row, n] = inside_kw * per_kw / (edges[n + 1] - edges[n])
    return later_kw, peak_kw, binned
