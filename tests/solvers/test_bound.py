import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from envs.errors import InputError
from envs.simulation.rollout import rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.bound import bounds
from solvers.relaxed import planner
from solvers.safety import with_safety_filter
from tests.feeders import make_plant, make_source
from tests.solvers.random_controllers import jittered
from tests.solvers.small_feeders import random_forming_plant, random_plant, two_bus_plant

FAST = {"ramp_up_kw_per_h": 1000, "ramp_down_kw_per_h": 1000}


def bound_of(plant, **scenario):
    return bounds(plant.feeder, make_source(plant, "perfect", **scenario).draw("test", 1, 0))[0]


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        # Each kWh from the turbine earns 1 - 0.75. The plant tolerates ramps 0.1% too fast.
        ({"steps": 3}, 0.25 * (25 + 50 + 75) * 1.001),
        ({"steps": 3, "step_hours": 0.5}, 0.25 * 0.5 * (12.5 + 25 + 37.5) * 1.001),
        ({"steps": 3, "turbine": {"fuel": 90}}, 0.25 * 100),
        ({"steps": 1, "turbine": {**FAST, "quadratic_cost": 0.0025}}, 0.25 * 50 - 0.0025 * 50**2),
        # 59.5 Hz, less 0.1% of the band, is reached at a quarter of the rating.
        ({"steps": 1, "turbine": {**FAST, "droop_hz": 4}}, 0.25 * 62.5 * 1.001),
        ({"steps": 1, "storage": [{"bus": 702, "energy_start_kwh": 40}]}, 0.25 * 25.025 + 9),
    ],
)
def test_closed_forms_on_an_ideal_line(figures, expected):
    assert expected <= bound_of(two_bus_plant(200, **figures)) <= expected + 2e-3


def test_demand_that_varies_in_time():
    plant = two_bus_plant([10, 80, 30], steps=3, turbine=FAST)
    assert bound_of(plant) == pytest.approx(0.25 * 120, abs=2e-3)


@pytest.mark.parametrize(
    ("line", "exact_kw"),
    [
        ({"resistance": 1e-3}, 0.95 * 0.05 / 1e-3),  # V₂(V₁ − V₂)/r at the voltage limit
        ({"limit_kva": 40}, 40),
    ],
)
def test_network_limits_bind(line, exact_kw):
    plant = two_bus_plant(
        200, steps=1, turbine={**FAST, "cost_per_kwh": 0, "droop_pu": 1e-3}, **line
    )
    assert exact_kw <= bound_of(plant) <= exact_kw * 1.005


def test_a_tripped_droop_unit_has_no_ramp_and_holds_no_voltage():
    slow = {"bus": 702, "droop": True, "ramp_up_kw_per_h": 100, "ramp_down_kw_per_h": 1}
    plant = two_bus_plant(
        200, steps=2, turbines=[{**slow, "name": n} for n in "ab"], shed_penalty=0
    )
    assert bound_of(plant, outages=[{"unit": "a", "step": 1}]) == pytest.approx(100, abs=2e-3)


def test_a_lone_set_idles_until_it_is_dry_and_then_the_island_is_dark():
    turbine = {**FAST, "p_min_kw": 50, "idle_fuel_per_h": 45, "fuel": 180, "cost_per_kwh": 0}
    plant = two_bus_plant(250, steps=6, turbine=turbine, shed_penalty=0)
    assert bound_of(plant) == pytest.approx(200 - 50, abs=2e-3)  # one step, and 50 kWh of idling


def test_a_battery_alone_and_a_demand_above_the_peak():
    battery = {"bus": 702, "droop": True, "discharge_max_kw": 500, "energy_start_kwh": 530}
    plant = two_bus_plant(50, steps=2, resistance=1e-9, turbines=[], storage=[battery])
    days = make_source(plant, "perfect").draw("test", 1, 0)
    for level, expected in ((1, 100), (3.5, 350), (6, 450)):
        higher = days._replace(demand=np.full((1, 2, 1), level, float))
        assert bounds(plant.feeder, higher)[0] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(
    ("make", "demand_error", "close"), [(random_plant, 0, 10), (random_forming_plant, 0.3, 3)]
)
def test_no_violation_free_episode_beats_the_bound(make, demand_error, close):
    shortfalls = []

    @settings(max_examples=30)
    @example(665, 1e-4)  # an island that cannot run
    @given(st.integers(0, 10**6), st.sampled_from([1e-4, 1e-3, 0.03]))
    def check(seed, size):
        plant = make(seed)
        outages = [{"probability": 0.5}] * (len(plant.feeder.units) > 1 or make is random_plant)
        source = make_source(
            plant, "perfect", outages=outages, demand_error=demand_error * (seed % 2)
        )
        scenarios = source.draw("test", 1, seed)
        try:
            bound = bounds(plant.feeder, scenarios)[0]
        except InputError as error:
            assert "no controller can run this island" in str(error)
            bound = -np.inf  # so every episode must have a violation
        best = baseline_controller("mpc_full", plant, BaselineSettings())
        greedy = baseline_controller("greedy", plant, BaselineSettings())
        wild = with_safety_filter(jittered(greedy, seed, 1.0), plant)
        for controller in (greedy, wild, best, jittered(best, seed, size)):
            episode = rollout(plant, controller, scenarios).episodes()
            if not episode.violations.any():
                assert episode.score[0] <= bound
                shortfalls.append(1 - episode.score[0] / bound)

    check()
    # The claim is empty unless such episodes occur, and weak unless they come close.
    assert len(shortfalls) >= 30
    assert np.sum(np.array(shortfalls) < 1e-3) >= close


def test_a_bound_does_not_depend_on_its_batch_or_on_how_it_was_compiled(monkeypatch):
    plant = make_plant("36", steps=4)
    source = make_source(plant)
    together = bounds(plant.feeder, source.draw("test", 3, 0))
    assert len(set(together)) == 3
    assert bounds(plant.feeder, source.draw("test", 1, 0))[0] == together[0]
    monkeypatch.setattr(planner, "LARGEST_PARAMETRIC", 0)
    assert bounds(plant.feeder, source.draw("test", 3, 0)) == pytest.approx(together, rel=1e-6)


def test_scs_stands_in_for_clarabel_and_then_there_is_an_error(monkeypatch):
    plant = two_bus_plant(200, steps=3, resistance=1e-4)
    expected, attempts = bound_of(plant), planner.ATTEMPTS["clarabel"]
    for _, options in attempts[:-1]:
        monkeypatch.setitem(options, "max_iter", 1)
    assert bound_of(plant) == pytest.approx(expected, rel=1e-4)
    monkeypatch.setitem(attempts[-1][1], "max_iters", 2)
    with pytest.raises(InputError, match="neither Clarabel nor SCS"):
        bound_of(plant)


def test_an_island_that_cannot_run_is_named():
    plant = two_bus_plant(200, steps=2)
    plant.feeder.network.squared_ratio[1] = 1.5
    with pytest.raises(InputError, match="no controller can run this island"):
        bound_of(plant)
