"""pandapower's models of a line, a transformer and a bus switch, as branches."""

import cmath
import math
from typing import NamedTuple

from envs.errors import InputError
from envs.readers.networks.circuit import MAX_RATIO, Branch
from envs.readers.networks.pandapower_frames import Element

SWITCH_R_OVER_X = 2.0  # the default of pandapower's power flow


class Terminal(NamedTuple):
    """The bus at one end of a branch."""

    name: str
    kv: float


def line_branch(line: Element, start: Terminal, end: Terminal, frequency_hz: float) -> Branch:
    """Return a line's π section."""
    base_ohm, km = 1000 * start.kv**2, line.number("length_km")
    parallel = line.positive("parallel", 1.0)
    ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / parallel
    susceptance = 2 * math.pi * frequency_hz * 1e-9 * line.number("c_nf_per_km", 0.0)
    half = complex(1e-6 * line.number("g_us_per_km", 0.0), susceptance) * km * parallel / 2
    amperes = 1000 * line.number("max_i_ka", 0.0) * line.number("df", 1.0) * parallel
    limit_kva = 3**0.5 * start.kv * amperes if amperes > 0 else math.inf
    shunt = half * base_ohm
    return Branch(line.place, start.name, end.name, ohm / base_ohm, 1.0, limit_kva, shunt, shunt)


def switch_branch(switch: Element, start: Terminal, end: Terminal) -> Branch:
    """Return a closed switch between two buses."""
    ohm = cmath.rect(switch.number("z_ohm", 0.0), math.atan(1 / SWITCH_R_OVER_X))
    amperes = 1000 * switch.number("in_ka", 0.0)
    limit_kva = 3**0.5 * start.kv * amperes if amperes > 0 else math.inf
    return Branch(switch.place, start.name, end.name, ohm / (1000 * start.kv**2), 1.0, limit_kva)


def transformer_branch(trafo: Element, high: Terminal, low: Terminal) -> Branch:
    """Return the π equivalent of a transformer's T model, at its present tap."""
    high_kv, low_kv = _winding_kv(trafo, "hv"), _winding_kv(trafo, "lv")
    rated_kva, parallel = 1000 * trafo.positive("sn_mva"), trafo.positive("parallel", 1.0)
    referral = (low_kv / low.kv) ** 2 / parallel

    z, r = trafo.number("vk_percent") / 100, trafo.number("vkr_percent") / 100
    if abs(r) > abs(z):
        raise InputError(f"{trafo.place}: vkr_percent exceeds vk_percent. Correct one of them.")
    series = complex(r, math.copysign(math.sqrt(z * z - r * r), z)) / rated_kva * referral
    iron_kw = trafo.number("pfe_kw", 0.0)
    idle_kva = trafo.number("i0_percent", 0.0) / 100 * rated_kva
    core = complex(iron_kw, -math.sqrt(max(idle_kva * idle_kva - iron_kw**2, 0))) / referral

    high_leg = complex(
        series.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
        series.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
    )
    low_leg = series - high_leg
    impedance = series + high_leg * low_leg * core
    high_share, low_share = (low_leg / impedance, high_leg / impedance) if impedance else (0.5, 0.5)
    rated_current = rated_kva * low.kv / trafo.positive("vn_lv_kv")
    return Branch(
        trafo.place, high.name, low.name, impedance, (high_kv / low_kv) / (high.kv / low.kv),
        rated_current * parallel * trafo.positive("df", 1.0), core * high_share, core * low_share,
    )  # fmt: skip


def _winding_kv(trafo: Element, side: str) -> float:
    kv = trafo.positive(f"vn_{side}_kv")
    for tap in ("tap", "tap2"):
        if f"{tap}_changer_type" in trafo.cells:
            changes_ratio = trafo.cells[f"{tap}_changer_type"] in ("Ratio", "Symmetrical")
        else:  # before pandapower 3
            changes_ratio = not trafo.flag(f"{tap}_phase_shifter", False)
        steps = trafo.number(f"{tap}_pos", math.nan) - trafo.number(f"{tap}_neutral", math.nan)
        if changes_ratio and trafo.cells.get(f"{tap}_side") == side and not math.isnan(steps):
            step = trafo.number(f"{tap}_step_percent", 0.0) / 100
            angle = math.radians(trafo.number(f"{tap}_step_degree", 0.0))
            factor = abs(1 + cmath.rect(steps * step, angle))
            if not 1 / MAX_RATIO <= factor <= MAX_RATIO:
                raise InputError(
                    f"{trafo.place}: its tap multiplies the voltage by {factor:g}. "
                    f"Check {tap}_pos and {tap}_step_percent."
                )
            kv *= factor
    return kv
