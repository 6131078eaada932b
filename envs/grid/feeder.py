"""A feeder: a network with its loads, devices and rules, as arrays."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.devices.load import Loads
from envs.devices.renewable import Renewables
from envs.devices.storage import Storage
from envs.devices.turbine import Turbines
from envs.devices.units import Units
from envs.errors import InputError
from envs.grid.feeder_settings import Rules
from envs.grid.network import Network
from envs.grid.outage import OutageModel, SurvivalTarget
from envs.grid.phase_network import PhaseNetwork


@dataclass(frozen=True, eq=False)
class Droop:
    """The units that form the grid, by eq. (11). Each gives zero Q at 1 p.u.

    With fixed set-points they give zero P at `set_hz`, and share the whole load. With dispatched
    ones each gives its commanded P there, and they share only the mismatch.
    """

    units: Indices  # turbines or storage, among all units
    kw_per_hz: Array  # 1 / k_P
    pu_per_kvar: Array  # k_Q
    swing_pu: Array  # the fall in voltage at the rated Q
    dispatched: bool
    set_hz: float
    ignores_p: Mask  # by unit: whose commanded P, and whose Q, the plant ignores
    ignores_q: Mask

    def shares(self, running: Mask) -> Array:
        """Return each droop unit's part of what they share, given (..., units) that run."""
        stiffness = self.kw_per_hz * running[..., self.units]
        shares: Array = stiffness / np.maximum(stiffness.sum(-1, keepdims=True), 1e-300)
        return shares


@dataclass(frozen=True, eq=False)
class Feeder:
    """Everything about a restoration problem except its weather. See `build_feeder`."""

    name: str
    network: Network | PhaseNetwork
    loads: Loads
    turbines: Turbines
    storage: Storage
    renewables: Renewables
    rules: Rules
    critical: SurvivalTarget = field(default_factory=SurvivalTarget)  # with `Loads.names`
    outage: OutageModel = field(default_factory=OutageModel)  # `build_source` sets it

    @cached_property
    def open_ended(self) -> bool:
        """Whether the outage's length is unknown. Then no controller may read `rules.steps`."""
        return self.outage.duration is not None

    @cached_property
    def plain_outage(self) -> bool:
        """Whether the end is known, the start is the feeder's own, and nothing comes or fails."""
        return self.outage == OutageModel()

    @cached_property
    def forecast_steps(self) -> int:
        """The steps that a forecast covers when it is issued: all, or a day's with an open end."""
        return (self.open_ended and self.rules.steps_per_day) or self.rules.steps

    @cached_property
    def target_steps(self) -> int:
        """The steps for which the critical loads must stay on; 0 if there is no such target."""
        return self.rules.steps_before(self.critical.hours or 0)

    @cached_property
    def critical_loads(self) -> Mask:
        """The loads that `critical` names, or else those of the highest priority."""
        loads = self.loads
        if self.critical.loads:
            return np.isin(loads.names, self.critical.loads)
        return np.asarray(loads.priority == loads.priority[loads.consumes].max()) & loads.consumes

    def steps_ahead(self, step: int) -> int:
        """Return the steps that a plan covers from `step` on, itself included.

        They run to the last step. With an open end they move on with the outage, and cover at
        least a day and the rest of the survival target.
        """
        if (duration := self.outage.duration) is None:
            return self.rules.steps - step
        likely = duration.steps_ahead(self.rules.step_hours, step)
        return max(likely, self.forecast_steps, self.target_steps - step)

    def weights(self, steps: int, first: int = 0) -> Array:
        """Return the score's weights for some steps from `first` on, relative to that one's.

        A step's weight is the chance that the outage still goes on as it begins.
        """
        if (duration := self.outage.duration) is None:
            return np.ones(steps)
        hours = self.rules.step_hours
        return duration.chance(np.arange(steps, dtype=float) * hours, first * hours)

    @property
    def balanced_network(self) -> Network:
        """The network, for what cannot work on a multi-phase one."""
        if isinstance(self.network, PhaseNetwork):
            raise InputError(
                f"feeder {self.name} is an OpenDSS circuit, and this needs a balanced network."
            )
        return self.network

    @cached_property
    def units(self) -> Units:
        """The turbines, storage and renewables as one list."""
        mt, ess, res = self.turbines, self.storage, self.renewables
        first_res = len(mt) + len(ess)
        return Units(
            names=mt.names + ess.names + res.names,
            bus=np.concatenate([mt.bus, ess.bus, res.bus]),
            kinds=("mt",) * len(mt) + ("ess",) * len(ess) + ("res",) * len(res),
            p_max_kw=np.concatenate([mt.p_max_kw, ess.discharge_max_kw, res.p_max_kw]),
            q_max_kvar=np.concatenate([mt.q_max_kvar, ess.q_max_kvar, res.q_max_kvar]),
            turbines=slice(0, len(mt)),
            storage=slice(len(mt), first_res),
            renewables=slice(first_res, first_res + len(res)),
        )

    @cached_property
    def default_setpoints(self) -> str:
        """The value of `droop_setpoints` that the devices call for."""
        mt = self.turbines
        return "dispatched" if self.storage.droop.any() or mt.switched[mt.droop].any() else "fixed"

    @cached_property
    def droop(self) -> Droop:
        """The turbines and batteries that hold frequency and voltage."""
        mt, ess, rules = self.turbines, self.storage, self.rules
        forms = np.concatenate([mt.droop, ess.droop, np.zeros(len(self.renewables), bool)])
        units = np.flatnonzero(forms)
        droop_hz = np.concatenate([mt.droop_hz, ess.droop_hz])[units]
        droop_pu = np.concatenate([mt.droop_pu, ess.droop_pu])[units]
        dispatched = (rules.droop_setpoints or self.default_setpoints) == "dispatched"
        return Droop(
            units=units,
            kw_per_hz=self.units.p_max_kw[units] / droop_hz,
            pu_per_kvar=droop_pu / self.units.q_max_kvar[units],
            swing_pu=droop_pu,
            dispatched=dispatched,
            set_hz=(rules.f_min_hz + rules.f_max_hz) / 2 if dispatched else rules.no_load_hz,
            ignores_p=forms & (not dispatched),
            ignores_q=forms,
        )
