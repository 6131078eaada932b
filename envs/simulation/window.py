"""The outputs at which the turbines keep their ramps, now and later, and the frequency."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask, Values, at_least, at_most, least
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


def sharing(feeder: Feeder, online: Mask) -> Sharing:
    """Return the sharing for (scenarios, units) that are online."""
    mt, droop, rules = feeder.turbines, feeder.droop, feeder.rules
    share, in_band_kw = np.zeros((len(online), len(mt))), np.full((len(online), len(mt)), FAR_KW)
    share[:, droop.units] = droop.shares(online)
    in_band_kw[:, droop.units] = droop.kw_per_hz * (rules.no_load_hz - rules.f_min_hz)
    per_share = np.divide(1, share, out=np.zeros_like(share), where=share > 0)
    apart = FAR_KW * (share == 0)
    pace_kw = (mt.ramp_down_kw * per_share + apart).min(axis=1, keepdims=True)
    ramp_down_kw = np.where(share > 0, share * pace_kw, mt.ramp_down_kw)
    alone = (online[:, feeder.units.turbines] & ~mt.droop).astype(float)
    return Sharing(share, per_share, apart, alone, ramp_down_kw, in_band_kw)


def in_step(kw: Values, group: Sharing) -> Values:
    """Lower the droop units' figures until they are shares of one total. Offline units get 0."""
    return kw * group.alone + group.share * least(kw * group.per_share + group.apart)


def sustainable_kw(reserve_kw: Values, group: Sharing, steps_left: int) -> Values:
    """Return each turbine's highest output from which it can ramp down on its fuel.

    Above it a turbine is stranded: it will run dry too fast, whatever is commanded later.
    """
    return stoppable_kw(reserve_kw, group.ramp_down_kw, steps_left)


def turbine_window_kw(
    feeder: Feeder, reserve_kw: Values, last_kw: Values, group: Sharing, steps_left: int
) -> tuple[Values, Values]:
    """Return each turbine's lowest and highest output, with the droop units in step.

    Where the limits conflict, the lowest lies above the highest.
    """
    mt = feeder.turbines
    high = at_most(mt.range_kw(reserve_kw, last_kw)[1], group.in_band_kw)
    high = at_most(high, sustainable_kw(reserve_kw, group, steps_left))
    return -in_step(-mt.least_kw(last_kw), group), at_least(in_step(high, group), 0.0)
