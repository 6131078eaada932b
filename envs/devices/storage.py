"""Storage: its power limits (7) and its state of charge (8)."""

from dataclasses import dataclass

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.base import Devices


@dataclass(frozen=True, eq=False)
class Storage(Devices):
    """See `StorageSettings`. Power is discharge less charge, and `hours` is a step's length."""

    q_max_kvar: Array
    charge_max_kw: Array
    discharge_max_kw: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    energy_min_kwh: Array
    energy_max_kwh: Array
    energy_start_kwh: Array
    droop: Mask
    droop_hz: Array
    droop_pu: Array

    def reserve_kw(self, energy_kwh: Array, hours: float) -> Array:
        """Return the output that would empty each unit in one step."""
        return (energy_kwh - self.energy_min_kwh) * self.discharge_efficiency / hours

    def room_kw(self, energy_kwh: Array, hours: float) -> Array:
        """Return the charge that would fill each unit in one step."""
        return (self.energy_max_kwh - energy_kwh) / (self.charge_efficiency * hours)

    def range_kw(self, energy_kwh: Array, hours: float) -> tuple[Array, Array]:
        """Return the lowest and the highest power."""
        high = np.minimum(self.reserve_kw(energy_kwh, hours), self.discharge_max_kw)
        return -np.minimum(self.room_kw(energy_kwh, hours), self.charge_max_kw), high

    def energy_after(self, energy_kwh: Array, p_kw: Array, hours: float) -> Array:
        """Return the state of charge after a step. The clips only remove rounding."""
        drawn_kw = np.maximum(p_kw / self.discharge_efficiency, p_kw * self.charge_efficiency)
        after = energy_kwh - drawn_kw * hours
        return np.minimum(np.maximum(after, self.energy_min_kwh), self.energy_max_kwh)
