"""The outputs at which the turbines keep their ramps, now and later, and the frequency."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.turbine import stoppable_kw
from envs.grid.feeder import Feeder

FAR_KW = 1e30


class Sharing(NamedTuple):
    """How the turbines that are online move together. Every field is (scenarios, turbines)."""

    share: Array  # of the droop units' joint output; zero for any other turbine
    per_share: Array  # its inverse, or zero
    apart: Array  # FAR_KW where there is no share, or zero
    alone: Array  # 1 for a turbine that is online and has no droop
    ramp_down_kw: Array  # droop units share a frequency, so the slowest paces all
    in_band_kw: Array  # the output at the lowest frequency allowed


def sharing(feeder: Feeder, online: Mask | Array) -> Sharing:
    """Return the sharing for (scenarios, units) that are online."""
    mt, rules, running = feeder.turbines, feeder.rules, 1.0 * online[:, feeder.units.turbines]
    kw_per_hz, drooping = mt.p_max_kw / mt.droop_hz, running * mt.droop
    stiffness = np.maximum(drooping @ kw_per_hz, 1e-300)[:, None]
    share, per_share = drooping * kw_per_hz / stiffness, drooping * stiffness / kw_per_hz
    apart = FAR_KW * (1 - drooping)
    pace_kw = (mt.ramp_down_kw * per_share + apart).min(axis=1)[:, None]
    ramp_down_kw = share * pace_kw + (1 - drooping) * mt.ramp_down_kw
    in_band_kw = kw_per_hz * (rules.no_load_hz - rules.f_min_hz) + apart
    return Sharing(share, per_share, apart, running * ~mt.droop, ramp_down_kw, in_band_kw)


def in_step(kw: Array, group: Sharing) -> Array:
    """Lower the droop units' figures until they are shares of one total. Offline units get 0."""
    total_kw = (kw * group.per_share + group.apart).min(axis=1)[:, None]
    return kw * group.alone + group.share * total_kw


def sustainable_kw(reserve_kw: Array, group: Sharing, steps_left: int | Array) -> Array:
    """Return each turbine's highest output from which it can ramp down on its fuel.

    Above it a turbine is stranded: it will run dry too fast, whatever is commanded later.
    """
    return stoppable_kw(reserve_kw, group.ramp_down_kw, steps_left)


def turbine_window_kw(
    feeder: Feeder, reserve_kw: Array, last_kw: Array, group: Sharing, steps_left: int | Array
) -> tuple[Array, Array]:
    """Return each turbine's lowest and highest output, with the droop units in step.

    Where the limits conflict, the lowest lies above the highest.
    """
    mt = feeder.turbines
    high = np.minimum(mt.range_kw(reserve_kw, last_kw)[1], group.in_band_kw)
    high = np.minimum(high, sustainable_kw(reserve_kw, group, steps_left))
    return -in_step(-mt.least_kw(last_kw), group), np.maximum(in_step(high, group), 0.0)
