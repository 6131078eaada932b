"""Storage: its power limits (7) and its state of charge (8)."""

from dataclasses import dataclass

from envs.arrays import Array, Values, at_least, at_most, namespace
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

    def reserve_kw(self, energy_kwh: Values, hours: float) -> Values:
        """Return the output that would empty each unit in one step."""
        return (energy_kwh - self.energy_min_kwh) * self.discharge_efficiency / hours

    def range_kw(self, energy_kwh: Values, hours: float) -> tuple[Values, Values]:
        """Return the lowest and the highest power."""
        room_kw = (self.energy_max_kwh - energy_kwh) / (self.charge_efficiency * hours)
        high = at_most(self.reserve_kw(energy_kwh, hours), self.discharge_max_kw)
        return -at_most(room_kw, self.charge_max_kw), high

    def energy_after(self, energy_kwh: Values, p_kw: Values, hours: float) -> Values:
        """Return the state of charge after a step. The clips only remove rounding."""
        drawn = namespace(p_kw).where(
            p_kw > 0, 1 / self.discharge_efficiency, self.charge_efficiency
        )
        after = energy_kwh - drawn * p_kw * hours
        return at_most(at_least(after, self.energy_min_kwh), self.energy_max_kwh)
