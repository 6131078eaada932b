import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from envs.errors import InputError
from envs.simulation.plant import Plant
from envs.simulation.rollout import rollout
from solvers.learning.learner import Training
from solvers.learning.paper.learner import PaperLearner
from solvers.learning.paper.settings import PaperSettings
from solvers.policies.policy import load_policy, save_policy
from tests.feeders import bundled_plant, make_plant, make_source
from tests.solvers.small_feeders import random_plant, two_bus_plant


def learner_for(plant, source=None, seed=0, device="cpu", start=None, **settings):
    training = Training(plant, source or make_source(plant, "paper"), seed, device, start)
    return PaperLearner(PaperSettings(**settings), training)


def weights(learner):
    return np.concatenate([part.ravel() for layer in learner.policy().layers for part in layer])


def validate(learner, plant):
    scenarios = make_source(plant, "paper").draw("validation", 4, 0)
    return rollout(plant, learner.policy().controller(plant), scenarios)


@pytest.fixture(scope="module")
def short_day():
    return make_plant("36", steps=6)


def test_it_restores_load_until_a_limit_binds():
    plant = two_bus_plant(100.0, limit_kva=20.0, steps=4)
    learner = learner_for(plant, trust_region=0.05, window=2, sigma_start=0.02, hidden=(8,))
    assert validate(learner, plant).applied.pickup.max() < 0.12
    for _ in range(40):
        learner.iterate()
    assert validate(learner, plant).applied.pickup == pytest.approx(0.2, abs=0.015)


def test_it_learns_on_a_bundled_feeder_within_the_trust_region(short_day):
    learner = learner_for(short_day, trust_region=0.1)
    before = validate(learner, short_day).episodes().score.sum()
    for _ in range(30):
        assert 0 < learner.iterate()["update/kl"] <= 0.05 * (1 + 1e-6)
    assert validate(learner, short_day).episodes().score.sum() > 3 * before > 0


def test_a_restored_learner_goes_on_exactly(short_day):
    first, second = learner_for(short_day), learner_for(short_day)
    first.iterate()
    state = first.state()
    metrics = first.iterate()
    second.restore(state)
    assert second.iterate() == metrics
    assert np.array_equal(weights(first), weights(second))
    assert not np.array_equal(
        weights(learner_for(short_day, seed=1)), weights(learner_for(short_day))
    )


def test_a_saved_policy_starts_another_run_and_plays_without_torch(short_day, tmp_path):
    first = learner_for(short_day)
    first.iterate()
    save_policy(first.policy(), tmp_path)
    start = load_policy(tmp_path)
    assert start.layers[0].weight.dtype == np.float32
    assert np.array_equal(weights(learner_for(short_day, seed=5, start=start)), weights(first))
    with pytest.raises(InputError, match=r"algo.window=5 and 'algo.hidden=\[100, 75\]'"):
        learner_for(short_day, start=start, window=3)
    code = "import sys, solvers.learning.paper.controller, solvers.learning.paper.settings\n"
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules"], check=True)


def test_the_controller_notes_charge_and_discharge_before_netting(short_day):
    played = validate(learner_for(short_day), short_day)
    net_kw = played.requested.p_kw[..., short_day.feeder.units.storage]
    assert played.notes["discharge_kw"] - played.notes["charge_kw"] == pytest.approx(net_kw)
    assert np.all(played.notes["charge_kw"] != 0)


@pytest.mark.parametrize("seed", range(12))
def test_it_trains_on_odd_feeders_with_outages(seed):
    plant = random_plant(seed)
    source = make_source(plant, outages=[{}, {}], lull_probability=0.5)
    learner = learner_for(plant, source, window=1 + seed % 6, samples=4, hidden=(6, 5))
    before = weights(learner)
    assert all(np.isfinite(list(learner.iterate().values())).all() for _ in range(3))
    assert np.isfinite(weights(learner)).all() and not np.array_equal(weights(learner), before)


@pytest.mark.parametrize("demand_kw", [300.0, 1e7])
def test_samples_that_black_out_do_no_harm(demand_kw):
    learner = learner_for(two_bus_plant(demand_kw, resistance=0.005, steps=2), hidden=(4,))
    assert np.isfinite(list(learner.iterate().values())).all()
    assert np.isfinite(weights(learner)).all()


def test_an_update_asks_for_one_batch_of_flows_and_one_of_adjoints(short_day):
    power_flow = Mock(wraps=short_day.power_flow)
    learner_for(Plant(short_day.feeder, power_flow)).iterate()
    sizes = [len(call.args[1]) for call in power_flow.solve.call_args_list]
    assert [size for size in sizes if size > 1] == [160, 160, 128, 96, 64, 32]
    assert power_flow.adjoint.call_count == 6


def test_defaults_follow_table_2():
    assert PaperSettings().sizes(bundled_plant("36").feeder) == ((100, 75), 0.001, 32)
    assert PaperSettings(samples=8).sizes(bundled_plant("141").feeder) == ((500, 250), 0.008, 8)


@pytest.mark.parametrize(
    "bad", [{"gamma": 0}, {"gamma": 1.1}, {"trust_region": -1}, {"hidden": []}, {"sigma_floor": 1}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        PaperSettings.parse(bad, "algo.")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_trains_as_the_cpu_does(short_day):
    on_cpu, on_gpu = learner_for(short_day), learner_for(short_day, device="cuda")
    assert on_gpu.iterate() == pytest.approx(on_cpu.iterate(), rel=1e-2, abs=1e-4)
    assert weights(on_gpu) == pytest.approx(weights(on_cpu), abs=1e-4)
