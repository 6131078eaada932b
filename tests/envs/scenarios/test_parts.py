"""Episodes that are drawn a few at a time give what one draw gives, in far less memory."""

import tracemalloc

import numpy as np
import pytest

from envs.scenarios import parts
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.sweep_config import SweepConfig
from solvers.baselines.forecast import FITTED_EPISODES, fit_hedge
from solvers.conditions import Conditions
from tests.feeders import bundled_plant, make_plant


@pytest.fixture
def arguments(tmp_path):
    rows = [f"{hour},{hour % 24 / 24},{300 + hour % 29},{20 + hour % 5}" for hour in range(672)]
    (tmp_path / "log.csv").write_text("\n".join(["hour,pv,town,clinic", *rows]))
    return [
        "feeder=solar_island",
        f"scenario.file={tmp_path / 'log.csv'}",
        "scenario.demand={all: town, Clinic: clinic}",
        "scenario.demand_error=0.1",
        "scenario.outages=[{}]",
    ]


def test_parts_change_no_figure(arguments, monkeypatch):
    def results():
        problem = read_problem(SweepConfig.parse(compose(arguments, SweepConfig)))
        source = problem.source
        drawn = source.draw("test", 100, 3)
        return source, drawn, fit_hedge(source), problem.inputs(), problem.origin({})

    _, whole, hedge, *records = results()
    monkeypatch.setattr(parts, "PART_FIGURES", 10_000)
    source, joined, parted_hedge, *parted_records = results()
    assert [part.size for part in source.draw_in_parts("test", 100, 3)] == [37, 37, 26]
    assert parted_records == records
    for before, after, mean in zip(whole, joined, source.mean("test", 100, 3), strict=True):
        np.testing.assert_array_equal(after, before)
        if before is not None:
            np.testing.assert_allclose(mean[0], before.mean(axis=0))
    for before, after in zip(hedge, parted_hedge, strict=True):
        np.testing.assert_allclose(after, before, atol=1e-12)


def test_the_hedge_of_a_seed_stays():
    settings = ScenarioSettings(demand_error=0.2)
    hedge = fit_hedge(build_source(bundled_plant("36").feeder, settings))
    expected = [
        [0.0591468088565, 0.8310307709919, 0.0110274017969],
        [0.0319364946298, 0.1686226106719, 0.0931846231809],
    ]
    np.testing.assert_allclose(hedge.demand[[0, 9]], expected, rtol=1e-9)


@pytest.mark.parametrize("job", ["mean", "survey", "hedge"])
def test_no_job_holds_the_demand_of_all_its_episodes(job, monkeypatch):
    monkeypatch.setattr(parts, "PART_FIGURES", 10_000)
    feeder, settings = make_plant("141", renewables=[]).feeder, ScenarioSettings(demand_error=0.1)
    source, count = build_source(feeder, settings), FITTED_EPISODES
    jobs = {
        "mean": lambda: source.mean("train", count, 0),
        "survey": lambda: Conditions.survey(
            feeder, settings, source.draw_in_parts("train", count, 0)
        ),
        "hedge": lambda: fit_hedge(source),
    }
    tracemalloc.start()
    try:
        jobs[job]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < count * feeder.loads.demand_kw.nbytes
