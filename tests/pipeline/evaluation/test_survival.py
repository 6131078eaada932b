"""Survival in the tables, the terminal, the report and MLflow."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision
from pipeline.checking.duration import default_survival_episodes
from pipeline.cli.progress import Progress
from pipeline.cluster.tasks import TaskError
from pipeline.config.schema import ClusterSettings
from pipeline.evaluation import survival_runs, terminal
from pipeline.evaluation.comparison import Comparison, summaries
from pipeline.evaluation.survival_runs import SurvivalRuns
from pipeline.evaluation.tables import small_tables
from pipeline.report import render
from pipeline.storage.store import Store
from pipeline.tracking import run_records
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from tests.envs.scenarios.files import write
from tests.feeders import bundled_plant
from tests.outages import SET, TANK, hybrid, island
from tests.pipeline.evaluation.test_repeats import TasksInThisProcess

TARGET = {"critical": {"hours": 24, "probability": 0.9}}


def played(plant, source, episodes, **controllers):
    scenarios = source.draw("test", episodes, 0)
    runs = {name: rollout(plant, each, scenarios) for name, each in controllers.items()}
    return Comparison(plant.feeder, scenarios, np.full(episodes, 1e5), runs)


def serving(pickup, p_kw=lambda step: 0.0):
    def decide(seen):
        ones = np.ones((len(seen.online), 1))
        return Decision(Command(ones * pickup, ones * p_kw(seen.step), 0 * ones))

    return decide


def critical_only(plant):
    return baseline_controller("critical_only", plant, BaselineSettings())


def rows_of(comparison, file):
    return list(csv.DictReader(io.StringIO(small_tables(comparison)[file].decode())))


@pytest.fixture
def tasks(tmp_path):
    return TasksInThisProcess(ClusterSettings(), Store(str(tmp_path / "store")), Progress())


def test_the_curve_of_a_tank_is_that_of_its_fuel(tasks, monkeypatch):
    """The hospital burns 100 an hour, and the tank holds from 2,000 to 4,000."""
    monkeypatch.setattr("envs.scenarios.parts.PART_FIGURES", 100_000)
    plant, source = island(TARGET, start_fuel=[0.5, 1], demand_error=1e-6)
    scored = played(plant, source, 4, critical_only=critical_only(plant), mpc=serving([1, 0, 1]))
    comparison = SurvivalRuns(tasks, source, 0, 1200, 4).added_to(scored, {})
    fuel = source.draw("test", 1200, 0).start_fuel[:, 0]
    assert (comparison.survived["critical_only"] == fuel // 100).mean() > 0.99

    rows = rows_of(comparison, "survival.csv")
    assert list(rows[0]) == ["controller", "hours", "probability", "low", "high"]
    ours = np.array([list(row.values())[1:] for row in rows[:45]], float)
    assert ours[:, 0].tolist() == list(range(1, 46))
    assert ours[:, 1] == pytest.approx(np.clip((40 - ours[:, 0]) / 20, 0, 1), abs=0.04)
    assert (ours[:, 2] <= ours[:, 1]).all() and (ours[:, 3] > ours[:, 2]).all()

    first, mpc = summaries(comparison)
    assert (first.survival.episodes, mpc.survival.episodes) == (1200, 4)
    logged = run_records.test_row(first).metrics["test/survival_at_target"]
    by_step = {row.step: row.metrics["test/survival"] for row in run_records.survival_rows(first)}
    assert logged == by_step[24] == pytest.approx(ours[23, 1])
    assert "the target is 90 at 24 h" in terminal.results(comparison, "")
    assert "critical_only misses the target of 90%: it keeps" in render(comparison).html


def test_stored_survival_is_used_again_for_the_same_episodes_alone(tasks, monkeypatch):
    calls, play = [], survival_runs.play_survival
    monkeypatch.setattr(survival_runs, "play_survival", lambda *a: calls.append(1) or play(*a))
    for low, seed, total in ((0.1, 0, 1), (0.1, 0, 1), (0.05, 0, 2), (0.1, 1, 3)):
        source = island(start_fuel=[low, 0.2])[1]
        SurvivalRuns(tasks, source, seed, 10, 4).queue(["critical_only"], {})
        assert len(calls) == total


def test_a_failed_job_leaves_the_scored_episodes_and_says_so(tasks, monkeypatch):
    def fail(jobs):
        raise TaskError("no worker")

    monkeypatch.setattr(tasks, "results", fail)
    plant, source = island(start_fuel=[0.1, 0.2])
    scored = played(plant, source, 4, critical_only=critical_only(plant))
    comparison = SurvivalRuns(tasks, source, 0, 10, 4).added_to(scored, {})
    assert summaries(comparison)[0].survival.episodes == 4
    assert "survival on 10 episodes failed: no worker" in terminal.results(comparison, "")


def test_only_a_problem_that_asks_for_survival_plays_more_episodes():
    assert default_survival_episodes(bundled_plant("141").feeder) == 0
    assert default_survival_episodes(island()[0].feeder) == 2000
    assert default_survival_episodes(
        island({"critical": {"loads": "shops"}}, duration=None)[0].feeder
    )


def test_episodes_count_the_fuel_burnt_and_the_starts():
    truck = {"unit": "diesel", "fuel": 3000, "hour": 5}
    plant, source = island({"turbines": [SET], "steps": 12}, deliveries=[truck])
    rests = serving([1, 1, 0], lambda step: 250 * (step not in (7, 8)))
    (row,) = rows_of(played(plant, source, 1, rests=rests), "episodes.csv")
    assert (row["survived_hours"], row["starts"]) == ("7.0", "2")
    assert float(row["fuel_used"]) == pytest.approx(10 * (250 + 40), rel=1e-4)


def test_expected_service_weighs_each_step_as_the_score_does():
    plant, source = island({"turbines": [TANK | {"fuel": 1e6}]})
    comparison = played(plant, source, 1, some=serving([1, 0, 1]))  # homes, hospital, shops
    hours = plant.feeder.outage.duration.chance(np.arange(45.0)).sum()
    hospital = rows_of(comparison, "service.csv")[0]
    assert float(hospital["not_served_kwh"]) == pytest.approx(100 * 45)
    assert float(hospital["expected_not_served_kwh"]) == pytest.approx(100 * hours)
    assert f"out of {hours:.4g}" in terminal.service_table(comparison)


def test_months_of_the_start_share_out_the_episodes(tasks, tmp_path):
    rows = [f"{hour},{0.5 * (hour >= 181 * 24)}" for hour in range(8760)]
    file = write(tmp_path, "hour,pv_actual", rows)  # no output until July
    small_tank = {"turbines": [SET | {"fuel": 300}], "steps": 24, **TARGET}
    plant, source = hybrid(small_tank, shape="wind", file=file, forecast="exact")
    scored = played(plant, source, 2, critical_only=critical_only(plant))
    assert not rows_of(scored, "survival_by_month.csv")
    comparison = SurvivalRuns(tasks, source, 0, 120, 2).added_to(scored, {})
    last = [row for row in rows_of(comparison, "survival_by_month.csv") if row["hours"] == "24.0"]
    assert [int(row["month"]) for row in last] == list(range(1, 13))
    assert sum(int(row["episodes"]) for row in last) == 120
    assert [float(row["probability"]) for row in last[:5] + last[6:11]] == [0] * 5 + [1] * 5

    independent = summaries(replace(comparison, weeks=None))[0].survival.chance
    assert summaries(comparison)[0].survival.chance.low < independent.low - 0.1
    assert "survival_by_month" in render(comparison).figures
