import cvxpy as cp
import numpy as np
import pytest
import torch

from envs.simulation.margins import BLACKOUT_DEPTH
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision
from solvers.bound import bounds
from solvers.learning import network, shards
from solvers.learning.cpo import constraints, fisher
from solvers.learning.cpo.batches import play_batch
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.pathwise import Shard
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained
from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.policy import load_policy
from tests.circuits import village
from tests.feeders import awkward_plant, bundled_plant, make_plant, make_source
from tests.forming_islands import island
from tests.microgrids import microgrid
from tests.solvers.small_feeders import cliff_plant, street_plant
from tests.stored import V1


def random_weights(sizes, spread, device="cpu"):
    rng = np.random.default_rng(0)
    layers = network.initial_weights(sizes, 0, 0)
    return [torch.tensor(w + rng.normal(0, spread, w.shape), device=device) for w in layers]


def learner(plant, seed=0, start=None, device="cpu", **settings):
    plant = bundled_plant(plant) if isinstance(plant, str) else plant
    training = Training(plant, make_source(plant), seed, device, start)
    return CpoLearner(CpoSettings(**{"plans": 0, **settings}), training)


def validation(trained, controller=None, count=8):
    plant, source = trained.training.plant, trained.training.source
    controller = controller or trained.policy().controller(plant)
    return rollout(plant, controller, source.draw("validation", count, 0)).episodes()


def shard_for(plant, count, **scenario):
    decoder, rng = decoder_for(plant, MARGIN), np.random.default_rng(1)
    weights = [w.numpy() for w in random_weights((decoder.features.size, 16, decoder.size), 0.02)]
    outages = [{"probability": 0.5}] * (len(plant.feeder.units) > 2)
    source = make_source(plant, "stress", outages=outages, **scenario)
    noise = rng.normal(0, 0.02, (plant.feeder.rules.steps, count, decoder.size))
    whole = Shard(weights, source.draw("train", count, 0), noise, 0.95, MARGIN, True)
    return Training(plant, source, 0), whole


def weight_gradients(batch):
    pairs = zip(batch.by_outputs, batch.inputs, strict=True)
    return [
        network.weight_gradient(
            torch.tensor(g).flatten(1, 2), torch.tensor(x).flatten(0, 1)
        ).numpy()
        for g, x in pairs
    ]


@pytest.mark.parametrize("name", ["141_priority", "33", "weak_diesel", "awkward", "bare", "cliff"])
def test_pathwise_gradients_match_finite_differences(name):
    special = {
        "awkward": awkward_plant,
        "bare": lambda: make_plant("36", storage=[], renewables=[]),
        "cliff": lambda: cliff_plant(storage=[{"bus": 702, "charge_max_kw": 200}]),
    }
    training, whole = shard_for(special[name]() if name in special else bundled_plant(name), 6)
    batch = play_batch(training, whole)
    assert batch.differentiated.any() == (name == "cliff") or name == "awkward"
    assert_finite_differences_agree(training, whole, batch)


@pytest.mark.parametrize("turbines", [[], [{"bus": "Plant", "droop": True, "fuel": 400}]])
def test_they_do_with_a_forming_battery_and_uncertain_demand_at_any_hour(turbines):
    plant = make_plant("solar", steps=12, turbines=turbines)
    training, whole = shard_for(plant, 6, shape="solar", start_hour="any", demand_error=0.15)
    assert (whole.scenarios.demand != whole.scenarios.demand_forecast).all()
    assert_finite_differences_agree(training, whole, play_batch(training, whole))


@pytest.mark.parametrize("name", ["battery and set", "set", "fixed sets", "backup"])
def test_they_do_with_sets_that_start_and_stop(name):
    training, whole = shard_for(island(name), 3)
    assert_finite_differences_agree(training, whole, play_batch(training, whole))


def test_they_do_on_three_phases():
    training, whole = shard_for(village()[0], 4)
    assert_finite_differences_agree(training, whole, play_batch(training, whole))


def test_they_do_where_ceilings_hold_many_limits():
    training, whole = shard_for(street_plant(0, pole_kva=9), 3)
    whole = whole._replace(weights=[5 * w for w in whole.weights])  # so that neighbours compete
    assert_finite_differences_agree(training, whole, play_batch(training, whole))


def assert_finite_differences_agree(training, whole, batch):
    gradients = weight_gradients(batch)
    for row in range(len(gradients[0])):
        norm = np.sqrt(sum((layer[row] ** 2).sum() for layer in gradients))

        def value(move, row=row, norm=norm):
            moved = [
                w + move * g[row] / norm for w, g in zip(whole.weights, gradients, strict=True)
            ]
            there = play_batch(training, whole._replace(weights=moved, differentiate=False))
            return [there.reward, *there.rows[batch.differentiated]][row]

        # Where a limit binds, the gradient leaves out its curvature.
        assert (value(1e-5) - value(-1e-5)) / 2e-5 == pytest.approx(norm, rel=0.02)


def test_shards_add_up_to_the_whole_batch(monkeypatch):
    training, whole = shard_for(cliff_plant(), 20)
    one = play_batch(training, whole)
    monkeypatch.setattr(shards, "BUS_EPISODES", 1)
    three = play_batch(training, whole)
    assert one.rows.max() > 0
    np.testing.assert_allclose([three.reward, *three.rows], [one.reward, *one.rows], rtol=1e-9)
    for ours, theirs in zip(weight_gradients(three), weight_gradients(one), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


def some_widths(size):
    torch.manual_seed(0)
    samples = torch.randn(2 * size, size).double() * torch.logspace(0, -2, size)
    return fisher.widths_for(samples.T @ samples)


def test_the_gaussian_is_narrowest_where_the_gradient_varies_most():
    steep = torch.tensor([0.6, 0.8, 0.0]).double()
    widths = fisher.widths_for(1e-9 * torch.outer(steep, steep))
    torch.testing.assert_close(widths.matrix @ steep, steep)
    assert float(widths.matrix[2, 2]) == pytest.approx(1001**0.4)
    torch.testing.assert_close(widths.matrix @ widths.inverse, torch.eye(3).double())
    torch.testing.assert_close(fisher.widths_for(torch.zeros(3, 3)).matrix, torch.eye(3))


def test_at_one_state_each_fisher_block_is_exact():
    weights, state = random_weights((3, 4, 4, 5), 0.5), torch.randn(1, 3).double()
    widths, inputs = some_widths(5), network.forward(weights, state)[0]
    factors = fisher.fisher_factors(weights, inputs, widths, damping=1.0)
    jacobians = torch.autograd.functional.jacobian(
        lambda *w: network.mean_action(list(w), state)[0] @ widths.inverse, tuple(weights)
    )

    def undamped(inverse):
        return torch.linalg.inv(inverse) - torch.eye(len(inverse))

    outputs = [*map(undamped, factors.outputs), widths.inverse @ widths.inverse]
    for jacobian, g, a in zip(jacobians, outputs, factors.inputs, strict=True):
        block = torch.kron(g.contiguous(), undamped(a).contiguous())
        torch.testing.assert_close(block, jacobian.flatten(1).T @ jacobian.flatten(1))


def test_the_step_in_the_span_solves_the_qclp_in_all_parameters():
    widths, weights = some_widths(2), random_weights((3, 4, 2), 0.5)
    inputs = network.forward(weights, torch.randn(50, 3).double())[0]
    factors = fisher.fisher_factors(weights, inputs, widths, damping=0.1)
    gradients = [torch.randn(4, *layer.shape).double() for layer in weights]
    offsets = np.array([3.0, 1.0, -500.0])
    natural, gram = fisher.natural_gradients(factors, widths, gradients)
    coefficients, step = fisher.solve_in_span(gram.numpy(), offsets, 0.5)

    outputs = [*factors.outputs, widths.matrix @ widths.matrix]
    blocks = [np.kron(g, a) for g, a in zip(outputs, factors.inputs, strict=True)]
    matrix = np.linalg.inv(torch.block_diag(*map(torch.tensor, blocks)))
    rows, solved = (
        torch.cat([g.flatten(1) for g in each], 1).numpy() for each in (gradients, natural)
    )
    x = cp.Variable(len(matrix))
    limits = [rows[1:] @ x + offsets <= 0, cp.sum_squares(np.linalg.cholesky(matrix).T @ x) <= 0.5]
    cp.Problem(cp.Maximize(rows[0] @ x), limits).solve(cp.CLARABEL)
    assert step.feasible
    assert step.multipliers.any()
    np.testing.assert_allclose(coefficients @ solved, x.value, atol=1e-3)


def test_policy_and_fisher_math_keep_to_their_device():
    weights = random_weights((3, 4, 4, 5), 0.5, "meta")
    inputs, outputs = network.forward(weights, torch.empty(7, 3, device="meta").double())
    gradients = [network.weight_gradient(g[None], x) for g, x in zip(outputs, inputs, strict=True)]
    widths = fisher.widths_for(torch.empty(5, 5, device="meta").double())
    factors = fisher.fisher_factors(weights, inputs, widths, 0.1)
    natural, gram = fisher.natural_gradients(factors, widths, gradients)
    kl = fisher.mean_kl(outputs[-1], outputs[-1], 0.1, widths)
    results = [*natural, gram, *widths, *factors.inputs, *factors.outputs, kl]
    assert {tensor.device.type for tensor in results} == {"meta"}
    on_meta = learner("36", device="meta")
    assert {tensor.device.type for tensor in [*on_meta.weights, *on_meta.widths]} == {"meta"}


def test_an_update_makes_no_tensor_on_the_default_device():
    expected, actual = learner("36", episodes=4), learner("36", episodes=4)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and fail
        metrics = actual.iterate()
    assert metrics == expected.iterate()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_an_update_on_cuda_matches_the_cpu():
    on_cpu, on_gpu = learner("36"), learner("36", device="cuda")
    assert on_gpu.iterate()["update/kl"] == pytest.approx(on_cpu.iterate()["update/kl"], rel=1e-2)


def test_training_nears_the_bound_within_its_trust_region():
    trained = learner("33", iterations=10, episodes=16)
    assert all(0 <= 2 * trained.iterate()["update/kl"] <= 300 for _ in range(10))
    plant, source = trained.training.plant, trained.training.source
    bound, episodes = (
        bounds(plant.feeder, source.draw("validation", 8, 0)).sum(),
        validation(trained),
    )
    assert validation(trained, untrained(plant)).score.sum() < 0.99 * bound
    assert 0.995 * bound < episodes.score.sum() <= bound
    assert not episodes.violations.any()


def test_the_reported_kl_is_that_of_the_gaussian_that_explores():
    trained = learner("36", episodes=256)
    before, noise = trained.weights, trained.noise
    features = trained.gradients(trained.play(before, *trained.episodes(), True))[0][0]
    reported = trained.iterate()["update/kl"]
    drawn = trained.episodes()[1].reshape(-1, trained.decoder.size) * (noise / trained.noise)
    covariance = torch.tensor(np.cov(drawn.T), dtype=torch.float32)
    old, new = (
        torch.distributions.MultivariateNormal(network.mean_action(weights, features), covariance)
        for weights in (before, trained.weights)
    )
    assert reported > 1
    assert reported == pytest.approx(
        float(torch.distributions.kl_divergence(old, new).mean()), rel=0.05
    )


def test_training_that_starts_in_violation_gets_out_of_it():
    trained = learner(cliff_plant(), iterations=40, episodes=4)
    assert validation(trained, count=1).violations.any()
    history = [trained.iterate() for _ in range(40)]
    assert history[0]["constraint/turndown"] > 1
    assert history[0]["update/recovery"] == 1
    assert any(metrics["active/turndown"] for metrics in history[10:])
    episodes = validation(trained, count=1)
    assert not episodes.violations.any()
    assert episodes.served_kwh[0] > 3 * 60 + 5 * 80  # 90 kW can ramp down to the 60 that remain


def test_a_blackout_is_the_worst_violation_and_its_row_asks_for_less_load():
    plant = make_plant("33", load_scale=8, device_scale=100, steps=2)
    day, units = make_source(plant).draw("train", 1, 0), np.zeros((1, len(plant.feeder.units)))
    levels = plant.feeder.loads.levels[:, None]

    def serving(part):
        command = Command(np.full((1, len(plant.feeder.loads)), part), units, units)
        path = rollout(plant, lambda _: Decision(command), day)
        return path, {each.name: each for each in constraints.families(plant, path, levels, MARGIN)}

    (sagging, lit), (dark, found) = serving(0.08), serving(1.0)
    assert lit["voltage_low"].row > 0 > lit["blackout"].row
    assert found["blackout"].row > max(BLACKOUT_DEPTH, *(family.row for family in lit.values()))
    assert dark.episodes().depth > sagging.episodes().depth > 0
    slopes = constraints.row_slopes(plant, day.online[0], levels, dark, found["blackout"])
    assert (slopes[..., : len(plant.feeder.loads)] > 0).all()


def test_a_start_from_plans_foresees_the_peak_on_a_weak_grid():
    planned = learner("weak_diesel", plans=2)
    zero = validation(planned, untrained(planned.training.plant))
    assert validation(planned).shed_kwh.sum() < 0.5 * zero.shed_kwh.sum()


def test_a_version_1_policy_is_a_warm_start():
    old = load_policy(V1 / "policies/cpo")
    warm = learner(local_plant(old.feeder), start=old, iterations=3, episodes=8)
    assert warm.policy().format_version == 1
    before = validation(warm).score.sum()
    warm.iterate()
    assert warm.policy().format_version == 4
    assert [len(w) for w in warm.weights[:-1]] == [len(layer.bias) for layer in old.layers[:-1]]
    assert validation(warm).score.sum() > 0.98 * before


def test_a_restored_learner_goes_on_exactly_and_seeds_differ():
    first, second, other = (learner("36", seed, episodes=4) for seed in (0, 0, 1))
    for _ in range(3):
        first.iterate()
    second.restore(first.state())
    assert [first.iterate() for _ in range(4)] == [second.iterate() for _ in range(4)]
    np.testing.assert_array_equal(first.policy().layers[0].weight, second.policy().layers[0].weight)
    assert other.iterate() != learner("36", 0, episodes=4).iterate()
    warm = learner("36", 5, start=first.policy())
    torch.testing.assert_close(warm.weights, first.weights)


def test_only_measured_weather_trains_with_larger_errors():
    synthetic = learner("36")
    expected = synthetic.training.source.draw("train", 32, 0)
    np.testing.assert_array_equal(synthetic.episodes()[0].actual_kw, expected.actual_kw)

    plant, source = microgrid(6)
    ours = CpoLearner(CpoSettings(), Training(plant, source, 0)).episodes()[0]
    measured = source.draw("train", 32, 0)
    np.testing.assert_array_equal(ours.forecast_kw, measured.forecast_kw)
    before, after = (np.abs(s.actual_kw - s.forecast_kw).sum(axis=(1, 2)) for s in (measured, ours))
    assert ((before <= after) & (after <= 2 * before)).all()
    assert 8 < (after > before).sum() < 24


@pytest.mark.parametrize(
    "changes",
    [
        {"steps": 1},
        {"steps": 4, "leeway": 0, "shed_penalty": 0},
        {"steps": 4, "leeway": 1, "priority_cycle": [0, 0.1, 1000]},
        {"steps": 4, "step_hours": 12, "turbines": [{"bus": 702, "droop": True, "fuel": 0}]},
        {"steps": 4, "storage": [{"bus": 704, "q_max_kvar": 0, "energy_start_kwh": 30}]},
    ],
)
def test_feeders_at_the_edges_of_their_settings_train(changes):
    trained = learner(make_plant("36", **changes), iterations=3, episodes=4, plans=1)
    assert all(np.isfinite(list(trained.iterate().values())).all() for _ in range(3))
    episodes = validation(trained)
    assert not episodes.violations.any()
    assert (episodes.score > 0).all()
