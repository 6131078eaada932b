import subprocess
import sys

import numpy as np
import pytest

from envs.arrays import take
from envs.errors import InputError
from envs.simulation.plant import observe
from envs.simulation.rollout import rollout
from envs.simulation.signals import initial_state
from pipeline.evaluation.comparison import Comparison, summaries
from solvers.baselines.catalogue import BASELINES, BaselineSettings, baseline_controller
from solvers.baselines.forecast import hedged_forecast_kw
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


def test_the_hedge_leaves_an_exact_forecast_and_lowers_one_that_is_too_high():
    plant = make_plant("36", steps=3)
    feeder, start = plant.feeder, initial_state(plant.feeder, 1)
    exact = observe(feeder, make_source(plant, "perfect").draw("test", 1, 0), 0, start)
    assert hedged_forecast_kw(feeder, exact) == pytest.approx(exact.forecast_kw)
    halved = exact._replace(available_kw=exact.available_kw / 2)
    ratio = hedged_forecast_kw(feeder, halved) / exact.forecast_kw
    assert ratio[0, :, 0] == pytest.approx([0.5, 0.7 * 0.75, 0.7 * 0.8])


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
