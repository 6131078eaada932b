"""Feeder 36 with forming batteries, and with sets that start and stop."""

from functools import cache

from tests.feeders import make_plant

BATTERY = {"bus": 704, "droop": True, "charge_max_kw": 150, "discharge_max_kw": 200}
BATTERY |= {"q_max_kvar": 150, "energy_max_kwh": 500, "energy_start_kwh": 300}
SET = {"bus": 702, "droop": True, "p_max_kw": 100, "p_min_kw": 40, "idle_fuel_per_h": 9}
SET |= {"q_max_kvar": 80, "fuel": 400}
FAST = SET | {"ramp_up_kw_per_h": 500, "ramp_down_kw_per_h": 500}
SOLAR = [{"bus": 711, "p_max_kw": 900}]
FIXED = {"droop_setpoints": "fixed"}
ISLANDS = {
    "battery": {"turbines": [], "storage": [BATTERY]},
    "battery and set": {"turbines": [SET], "storage": [BATTERY]},
    "set": {"turbines": [SET], "storage": []},
    "fixed": {"turbines": [FAST, FAST | {"bus": 730}], "storage": [BATTERY]} | FIXED,
    "fixed sets": {"turbines": [SET, SET | {"bus": 730, "fuel": 900}], "storage": []} | FIXED,
    "backup": {"turbines": [SET | {"droop": False}], "storage": [BATTERY, BATTERY | {"bus": 730}]},
}


@cache
def island(name):
    return make_plant("36", **ISLANDS[name], renewables=SOLAR)
