import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from envs.arrays import take
from envs.errors import InputError
from envs.simulation.plant import observe
from envs.simulation.rollout import rollout
from envs.simulation.signals import initial_state
from pipeline.evaluation.comparison import Comparison, summaries
from solvers.baselines.catalogue import BASELINES, BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge, hedged_forecast_kw
from solvers.baselines.ration import window_ration
from solvers.bound import bounds
from solvers.relaxed import planner
from tests.feeders import BUNDLED, CONF, bundled_plant, make_plant, make_source
from tests.solvers.small_feeders import two_bus_plant


def play(name, plant, scenarios, **settings):
    return rollout(plant, baseline_controller(name, plant, BaselineSettings(**settings)), scenarios)


@pytest.mark.parametrize(
    ("feeder", "name", "scenario", "least"),
    [
        ("36", "mpc_full", "perfect", 0.998),
        ("141", "mpc_budget", "uncertain", 0.98),
        ("33", "mpc_budget", "uncertain", 0.98),
        ("33", "greedy", "uncertain", 0.97),
    ],
)
def test_scores_on_the_plant(feeder, name, scenario, least):
    plant = bundled_plant(feeder)
    scenarios = make_source(plant, scenario).draw("test", 1, 0)
    episode = play(name, plant, scenarios).episodes()
    assert not episode.violations.any()
    assert least <= episode.score[0] / bounds(plant.feeder, scenarios)[0] <= 1


@pytest.mark.parametrize("feeder", BUNDLED)
def test_greedy_keeps_every_limit_and_predicts_the_droop_units(feeder):
    plant = bundled_plant(feeder)
    run = play("greedy", plant, make_source(plant).draw("test", 8, 0))
    assert not run.outcomes.violations.any()
    assert run.applied.p_kw == pytest.approx(run.requested.p_kw, abs=0.1)


def test_greedy_serves_by_priority():
    plant = bundled_plant("141_priority")
    pickup = play("greedy", plant, make_source(plant).draw("test", 1, 0)).applied.pickup[0, 0]
    priority = plant.feeder.loads.priority
    assert pickup[priority > 1] == pytest.approx(1)
    assert 0 < pickup[priority == 1].min() == pickup[priority == 1].max() < 0.9


def test_greedy_backs_off_to_a_current_limit():
    plant = two_bus_plant(200, steps=6, limit_kva=40)
    run = play("greedy", plant, make_source(plant).draw("test", 1, 0))
    assert not run.outcomes.violations.any()
    assert 38 < run.outcomes.served_kwh[-1, 0] <= 40.04


def test_the_hard_leeway_runs_infeasible_and_that_is_reported():
    plant = bundled_plant("141")
    scenarios = make_source(plant, "perfect").draw("test", 1, 0)
    run = play("mpc", plant, scenarios, hard_leeway=True)
    failed = np.flatnonzero(run.notes["solve_failed"][:, 0])
    assert failed[0] > 5
    assert run.outcomes.shed_kwh[: failed[0]].sum() < 1
    assert run.outcomes.served_kwh[failed].min() > 0

    seen = observe(plant.feeder, scenarios, failed[0], take(run.states, failed[0]))
    mpc = baseline_controller("mpc", plant, BaselineSettings(hard_leeway=True))
    assert mpc._planner.solve(mpc.outlook(seen)).status == "infeasible"
    safe = baseline_controller("greedy", plant, BaselineSettings())(seen).command
    assert np.array_equal(run.requested.pickup[failed[0]], safe.pickup)
    (summary,) = summaries(Comparison(plant.feeder, scenarios, np.ones(1), {"mpc": run}))
    assert summary.failed_solves == len(failed)


def test_the_ration_keeps_fuel_for_the_ramp_down():
    turbine = {"fuel": 270, "ramp_up_kw_per_h": 200, "ramp_down_kw_per_h": 5}
    plant = two_bus_plant(200, steps=8, turbine=turbine)
    scenarios = make_source(plant).draw("test", 1, 0)
    myopic, rationed = (
        play(n, plant, scenarios, window=1).episodes() for n in ("mpc", "mpc_budget")
    )
    assert myopic.violations.any()
    assert not rationed.violations.any()
    assert rationed.served_kwh[0] == pytest.approx(300, abs=0.1)


@pytest.mark.parametrize("name", BASELINES)
def test_a_decision_depends_on_its_observation_alone(name):
    plant = make_plant("36", steps=3)
    scenarios = make_source(plant, outages=[{"probability": 0.5}]).draw("test", 3, 0)
    together = play(name, plant, scenarios).requested
    alone = play(name, plant, take(scenarios, [2])).requested
    for ours, theirs in zip(alone, together, strict=True):
        assert ours[:, 0] == pytest.approx(theirs[:, 2], abs=1e-6)


def test_scs_can_be_chosen():
    plant = two_bus_plant(60, steps=3, resistance=1e-4, storage=[{"bus": 702}])
    scenarios = make_source(plant).draw("test", 1, 0)
    scs, clarabel = (play("mpc_full", plant, scenarios, solver=s) for s in ("scs", "clarabel"))
    assert scs.episodes().score == pytest.approx(clarabel.episodes().score, rel=1e-3)
    assert not np.array_equal(scs.requested.pickup, clarabel.requested.pickup)
    assert not scs.notes["solve_failed"].any()


def test_an_inaccurate_solve_is_counted(monkeypatch):
    plant = two_bus_plant(60, steps=2, resistance=1e-4)
    unreachable = {"tol_gap_abs": 0, "tol_gap_rel": 0, "tol_feas": 0, "max_iter": 12}
    monkeypatch.setitem(planner.ATTEMPTS, "clarabel", (("CLARABEL", unreachable),))
    notes = play("mpc", plant, make_source(plant).draw("test", 1, 0)).notes
    assert notes["solve_inaccurate"].all()
    assert not notes["solve_failed"].any()


def hedged_over_forecast(source, step, available=1.0):
    """The hedged forecast over the plain one, when that part of the forecast is on offer."""
    days = source.draw("validation", 1, 0)
    seen = observe(source.feeder, days._replace(actual_kw=available * days.forecast_kw), step, None)
    hedged_kw = hedged_forecast_kw(source.feeder, fit_hedge(source), seen)
    assert not hedged_kw[seen.forecast_kw == 0].any()
    return (hedged_kw / np.where(seen.forecast_kw > 0, seen.forecast_kw, np.nan))[0, :, 0]


def test_the_hedge_leaves_an_exact_forecast_and_lowers_one_that_is_too_high():
    source = make_source(bundled_plant("36"))
    assert hedged_over_forecast(source, 0) == pytest.approx(1)
    low, high = (hedged_over_forecast(source, 0, available) for available in (0.6, 1.1))
    assert low[0] == pytest.approx(0.6)
    assert (low[1:] < high[1:] - 0.2).all()
    assert high[1] < high[12] < 1


def test_the_hedge_holds_a_reserve_at_night_unless_forecasts_come_true():
    plant = bundled_plant("solar_island")
    # Output averages 0.9 of the forecast, with a deviation of 0.2. Three steps ahead, the
    # reserve is about one deviation.
    assert hedged_over_forecast(make_source(plant, "solar"), 5)[3] == pytest.approx(0.7, abs=0.04)
    exact = make_source(plant, "perfect", shape="solar")
    assert hedged_over_forecast(exact, 5)[2:13] == pytest.approx(1)


def test_the_hedge_does_not_carry_forward_an_error_that_never_lasts():
    source = make_source(bundled_plant("36"), "paper")
    low, high = (hedged_over_forecast(source, 0, available) for available in (0.9, 1.1))
    assert low[1:12] == pytest.approx(high[1:12], abs=0.03)


def test_two_units_with_independent_errors_share_a_reserve():
    one, two = (
        1 - hedged_over_forecast(make_source(plant, "paper"), 0, 1.01)[1]
        for plant in (make_plant("36", renewables=[{"bus": 707}]), bundled_plant("36"))
    )
    assert one == pytest.approx(1.5 * 0.5 / np.sqrt(12), abs=0.03)
    assert two / one == pytest.approx(np.sqrt(0.5), abs=0.06)


def test_the_ration_follows_what_the_renewables_leave_of_the_demand():
    feeder = two_bus_plant(100, steps=4, turbine={"fuel": 90}).feeder  # 100 kWh
    state = take(initial_state(feeder, 1), 0)

    def ration(*expected_kw):
        return window_ration(feeder, state, np.array(expected_kw, float)[:, None], window=1)

    assert ration(0, 0, 0, 0) == pytest.approx(1 / 4)
    assert ration(0, 200, 200, 0) == pytest.approx(1 / 2)
    assert ration(200, 0, 0, 0) == 0
    assert ration(0, 20, 20, 20) == pytest.approx(40 / 100, abs=0.005)  # 40 kW are served
    assert ration(200, 200, 200, 200) == 1


@pytest.mark.parametrize("name", ["mpc_budget", "mpc_full"])
def test_a_plan_that_ramps_down_on_its_last_fuel_leaves_room_for_an_error(name):
    turbine = {"fuel": 270, "ramp_up_kw_per_h": 500, "ramp_down_kw_per_h": 100}
    plant = two_bus_plant(400, steps=2, turbine=turbine)
    seen = observe(plant.feeder, make_source(plant).draw("test", 1, 0), 0, None)
    mpc = baseline_controller(name, plant, BaselineSettings())
    # The second step may fall by 99.5 kW, so 300 kWh cannot give more than this in the first.
    outlook = mpc.outlook(seen._replace(state=initial_state(plant.feeder, 1)))
    model = mpc._planner.model(outlook)
    most = cp.Problem(cp.Maximize(model.p[0, 0]), model.problem.constraints).solve(cp.CLARABEL)
    assert most * plant.feeder.turbines.p_max_kw[0] == pytest.approx(199.75, abs=0.01)


def test_bad_names_and_settings():
    with pytest.raises(InputError, match="Did you mean mpc_full"):
        baseline_controller("mpc_ful", bundled_plant("36"), BaselineSettings())
    with pytest.raises(InputError, match=r"mpc\.window=0"):
        BaselineSettings.parse({"window": 0}, "mpc.")


def test_settings_and_the_bfl_controller_import_neither_cvxpy_nor_torch():
    code = (
        "import sys, solvers.baselines.catalogue;"
        "import solvers.learning.bfl.dataset, solvers.learning.bfl.controller;"
        "sys.exit(bool({'cvxpy', 'torch'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=CONF.parent)
