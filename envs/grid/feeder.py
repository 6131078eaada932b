"""A feeder: a network with its loads, devices and rules, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.devices.base import Devices
from envs.devices.load import Loads
from envs.devices.renewable import Renewables
from envs.devices.storage import Storage
from envs.devices.turbine import Turbines
from envs.grid.feeder_settings import Rules
from envs.grid.network import Network


@dataclass(frozen=True, eq=False)
class Units(Devices):
    """All generating units in the order that commands use: turbines, storage, renewables."""

    kinds: tuple[str, ...]  # mt, ess or res
    p_max_kw: Array
    q_max_kvar: Array
    turbines: slice
    storage: slice
    renewables: slice


@dataclass(frozen=True, eq=False)
class Droop:
    """The droop units, eq. (11). Their set-points are zero P at `no_load_hz`, zero Q at 1 p.u."""

    units: Indices  # among the turbines, and so among the units too
    kw_per_hz: Array  # 1 / k_P
    pu_per_kvar: Array  # k_Q

    def shares(self, online: Mask) -> Array:
        """Return each droop unit's part of their joint P, given (..., units) that are online."""
        stiffness = self.kw_per_hz * online[..., self.units]
        return np.asarray(stiffness / np.maximum(stiffness.sum(-1, keepdims=True), 1e-300))


@dataclass(frozen=True, eq=False)
class Feeder:
    """Everything about a restoration problem except its weather. See `build_feeder`."""

    name: str
    network: Network
    loads: Loads
    turbines: Turbines
    storage: Storage
    renewables: Renewables
    rules: Rules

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
    def droop(self) -> Droop:
        """The turbines that hold frequency and voltage."""
        mt = self.turbines
        units = np.flatnonzero(mt.droop)
        return Droop(
            units=units,
            kw_per_hz=mt.p_max_kw[units] / mt.droop_hz[units],
            pu_per_kvar=mt.droop_pu[units] / mt.q_max_kvar[units],
        )
