"""How stores that run anyway share the net load. All of it is traced."""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from solvers.policies.commitment import HEADROOM, Need
from solvers.policies.supply import Stores

AMPLE = 3.0  # times the fuel that is needed: from there to one more, the batteries come to go first
LATER_OUTPUT = 0.7  # the part of their ratings and ramps that the turbines count on later


def shares(need_kw: Array, held_kw: Array) -> Array:
    """Share a need among the stores, by the energy that they hold."""
    return held_kw * (need_kw / (held_kw.sum(axis=1) + 1e-9))[:, None]


def ampleness(feeder: Feeder, stores: Stores, need: Need, least_kw: float) -> Array:
    """Return from 0 to 1 whether the fuel is far more than the batteries lack, (scenarios, 1)."""
    fuel_kw = stores.usable_kw[:, feeder.units.turbines].sum(axis=1)
    lacking_kw = need.kw[:, -1] - stores.usable_kw[:, feeder.units.storage].sum(axis=1)
    return np.clip(fuel_kw / np.maximum(lacking_kw, least_kw) - AMPLE, 0, 1)[:, None]


def batteries_first(
    feeder: Feeder, stores: Stores, steps: Array, need: Need, net_kw: Array
) -> Array:
    """Share the net load so that the turbines give only what the batteries need to last each span.

    That leaves the batteries room for the renewables, and burns no fuel before it is needed.
    """
    mt, units, later = feeder.turbines, feeder.units, steps - 1
    is_turbine = np.arange(units.storage.stop) < len(mt)
    able = np.minimum(stores.reserve_kw[:, units.turbines] / mt.p_max_kw, 1)
    rated_kw = feeder.storage.discharge_max_kw[:, None] * steps
    stored_kw = np.minimum(stores.reserve_kw[:, units.storage, None], rated_kw).sum(axis=1)
    lacking_kw = need.kw - HEADROOM * need.load_kw - stored_kw  # the prices find this step's losses
    by_rating = lacking_kw - LATER_OUTPUT * (able @ mt.p_max_kw)[:, None] * later
    by_ramps = lacking_kw / steps - LATER_OUTPUT * (able @ mt.ramp_up_kw)[:, None] * later / 2
    wanted_kw = np.maximum(by_rating, by_ramps).max(axis=1)
    most_kw = net_kw - stores.low_kw @ ~is_turbine
    share_kw = shares(np.minimum(wanted_kw, most_kw), stores.usable_kw * is_turbine)
    rest_kw = net_kw - np.clip(share_kw, stores.low_kw, stores.high_kw) @ is_turbine
    room_kw = np.where(rest_kw[:, None] > 0, stores.high_kw, -stores.low_kw)
    return share_kw + shares(rest_kw, np.maximum(room_kw, 0) * ~is_turbine)
