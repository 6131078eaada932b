"""Wind and solar units: eq. (9). They have no state and no cost."""

from dataclasses import dataclass

from envs.arrays import Array
from envs.devices.base import Devices


@dataclass(frozen=True, eq=False)
class Renewables(Devices):
    """See `RenewableSettings`."""

    q_max_kvar: Array
    p_max_kw: Array

    def range_kw(self, available_kw: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest output: any part of what is on offer."""
        return 0 * available_kw, available_kw
