"""The rule that serves the critical loads alone, against closed forms and REopt's results."""

from pathlib import Path

import numpy as np
import pytest

from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.survival import play_survival, survived_steps
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from tests.circuits import build, island_values
from tests.feeders import make_source
from tests.outages import BATTERY, DURATION, PV, SET, TANK, hybrid, island
from tests.solvers.small_feeders import random_forming_plant, random_plant

HOSPITAL = Path(__file__).parents[4] / "shared" / "reopt" / "hospital.csv"
either_end = pytest.mark.parametrize("duration", [None, DURATION], ids=["known end", "open end"])
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
FAILING = {"diesel": {"mttf_hours": 1e9}}


def critical_only(plant):
    return baseline_controller("critical_only", plant, BaselineSettings())


def play(plant, source, scenarios=None):
    """Return a trajectory without violations, and the steps that each episode survived."""
    scenarios = scenarios or source.draw("test", 1, 0)
    run = rollout(plant, critical_only(plant), scenarios)
    assert not run.outcomes.violations.any()
    return run, survived_steps(plant.feeder, scenarios, run.applied.pickup)


def battery(kw, kwh, **changes):
    sizes = {"charge_max_kw": kw, "discharge_max_kw": kw, "energy_max_kwh": kwh}
    return BATTERY | sizes | {"energy_start_kwh": kwh} | changes


def reopt_flat(duration, hospital_kw=100):
    """REopt.jl's test: a flat 100 kW, one set of that rating, and four hours of battery."""
    units = {"turbines": [TANK | {"p_max_kw": 100, "fuel": 1e6}]}
    units |= {"storage": [battery(100, 400, **LOSSLESS)], "steps": 24}
    failures = {"diesel": {"availability": 0.882, "mttf_hours": 100}}
    return island(units, {"hospital": (hospital_kw, 1)}, duration=duration, failures=failures)


@either_end
@pytest.mark.parametrize("hospital_kw", [100, 100.5], ids=["no losses", "losses of 0.5%"])
def test_it_has_reopts_survival_on_a_flat_load(duration, hospital_kw):
    plant, source = reopt_flat(duration, hospital_kw)
    scenarios = source.draw("test", 25, 0)
    working_steps = np.arange(25)  # the set fails after each number of steps once
    scenarios.online[..., 0] = np.arange(24) < working_steps[:, None]
    survived = play(plant, source, scenarios)[1]
    assert survived.tolist() == np.minimum(working_steps + 4, 24).tolist()
    chances = -np.diff([1, *(0.882 * 0.99 ** np.arange(1, 25)), 0])
    assert chances @ (survived == 24) == pytest.approx(0.721394, abs=1e-6)


def test_drawn_failures_give_reopts_survival_too():
    plant, source = reopt_flat(None)
    survived = play_survival(plant, critical_only(plant), source.draw("test", 2000, 0))
    assert (survived == 24).mean() == pytest.approx(0.721394, abs=0.003)


def reopt_hospital(duration, starts, seed=0):
    """Return the plant and the outages of REopt.jl's hospital, from these hours of its year."""
    _, sun, load_kw = np.loadtxt(HOSPITAL, delimiter=",", skiprows=1).T
    efficiencies = dict.fromkeys(LOSSLESS, 0.948)
    units = {
        "steps": 96,
        "turbines": [TANK | {"name": name, "p_max_kw": 200, "fuel": 1e6} for name in "ab"],
        "storage": [battery(506, 2306, **efficiencies)],
        "renewables": [PV | {"p_max_kw": 2552}],
    }
    failures = {name: {"availability": 0.882, "mttf_hours": 200} for name in "ab"}
    plant, source = island(units, {"hospital": (100, 1)}, duration=duration, failures=failures)
    hours = (starts[:, None] + np.arange(96)) % len(sun)
    sun_kw, level = 2552 * sun[hours, None], load_kw[hours, None] / 100
    return plant, source.draw("test", len(starts), seed)._replace(
        forecast_kw=sun_kw, actual_kw=sun_kw, demand=level, demand_forecast=level,
        demand_after=level[:, :24],
    )  # fmt: skip


def survives_by_reopts_rule(scenarios):
    """Run every working set as needed, and charge the battery with what they have to spare."""
    spare_kw = 200 * scenarios.online[..., :2].sum(axis=2) + scenarios.actual_kw[..., 0]
    spare_kw -= 100 * scenarios.demand[..., 0]
    kwh, alive = np.full(scenarios.size, 2306.0), np.ones(scenarios.size, bool)
    for kw in spare_kw.T:
        kwh = np.minimum(kwh + np.where(kw > 0, np.minimum(kw, 506) * 0.948, kw / 0.948), 2306)
        alive &= (kwh >= 0) & (kw >= -506)
    return alive


@either_end
@pytest.mark.skipif(not HOSPITAL.exists(), reason="REopt's hospital is not beside the project")
def test_it_has_reopts_survival_on_a_hospital_with_solar(duration):
    plant, scenarios = reopt_hospital(duration, np.arange(0, 8760, 7))
    survived = play_survival(plant, critical_only(plant), scenarios) == 96
    assert survived.mean() == pytest.approx(0.8950, abs=1.96 * np.sqrt(0.094 / scenarios.size))
    expected = survives_by_reopts_rule(scenarios)
    assert survived[expected].all()
    assert survived[~expected].sum() <= 2  # it may be up to 1% short in a step


@either_end
def test_a_tank_goes_to_the_critical_loads_alone_and_unrationed(duration):
    feeder = {"steps": 30, "critical": {"loads": ["homes"]}}
    run, survived = play(*island(feeder, duration=duration))
    assert survived[0] == 4000 // 150
    assert run.episodes().served_kwh[0] == pytest.approx(4000, rel=1e-3)
    assert run.applied.pickup.any(axis=(0, 1)).sum() == 1


def test_scarce_fuel_is_burnt_at_full_load_and_spills_no_sun():
    plant, source = hybrid(
        {"turbines": [SET | {"fuel": 1500}], "renewables": [PV | {"p_max_kw": 200}]}
    )
    scenarios = source.draw("test", 8, 0)
    run = play(plant, source, scenarios)[0]
    assert run.applied.p_kw[..., 2].sum() > 0.99 * scenarios.actual_kw.sum()
    output_kw = run.applied.p_kw[..., 0]
    assert output_kw[output_kw > 0].mean() > 330


@pytest.mark.parametrize(
    ("fuel", "failures", "kwh"), [(1e6, {}, 1000), (6000, FAILING, 1000), (6000, {}, 0)],
    ids=["ample fuel", "a turbine that can fail", "neither"],
)  # fmt: skip
def test_the_battery_is_kept_full_where_that_can_help(fuel, failures, kwh):
    units = {"turbines": [TANK | {"fuel": fuel}], "storage": [BATTERY]}
    duration = {"median_hours": 40, "p90_hours": 100}
    run = play(*island(units | {"steps": 12}, duration=duration, failures=failures))[0]
    assert run.states.energy_kwh[-1, 0, 0] == pytest.approx(kwh, abs=2)


def test_a_set_that_alone_forms_the_grid_gets_other_loads_up_to_its_minimum():
    run, survived = play(*island({"turbines": [SET | {"p_min_kw": 160}]}))
    assert survived[0] == 4000 // (160 + 40) - 1  # the last step is short by the margin
    assert run.outcomes.served_kwh[:19, 0] == pytest.approx(160, abs=0.1)


def test_a_slow_turbine_is_ready_before_the_battery_is_empty():
    slow = TANK | {"fuel": 3000, "ramp_up_kw_per_h": 20}
    assert play(*island({"turbines": [slow], "storage": [BATTERY]}))[1][0] >= 36


def test_a_slow_set_starts_before_the_other_runs_dry():
    slow = SET | {"fuel": 900, "p_min_kw": 30, "idle_fuel_per_h": 10, "p_max_kw": 200}
    slow |= {"ramp_up_kw_per_h": 60, "ramp_down_kw_per_h": 60}
    first = slow | {"name": "first", "fuel": 1000, "ramp_up_kw_per_h": 200}
    assert play(*island({"turbines": [first, slow]}))[1][0] >= 16


@pytest.mark.parametrize("seed", [17, 19])
def test_the_units_move_before_a_critical_load_is_cut_for_a_limit(seed):
    plant = random_plant(seed)
    assert play(plant, make_source(plant))[1][0] == plant.feeder.rules.steps


@pytest.mark.parametrize("seed", [9, 16, 22, 28, 78])
def test_it_keeps_the_limits_on_odd_islands(seed):
    plant = random_forming_plant(seed)
    assert play(plant, make_source(plant))[0].episodes().served_kwh[0] > 0


def test_it_works_on_three_phases():
    values = island_values("village", 3000)
    plant = local_plant(build(values))
    assert play(plant, make_source(plant))[1][0] == values["steps"]
