import cvxpy as cp
import numpy as np
import pytest
import torch

from envs.simulation.rollout import rollout
from solvers.bound import bounds
from solvers.learning import network
from solvers.learning.cpo import fisher
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.pathwise import Simulator
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained
from tests.feeders import awkward_plant, bundled_plant, make_plant, make_source


def random_weights(sizes, spread, device="cpu"):
    rng = np.random.default_rng(0)
    layers = network.initial_weights(sizes, 0, 0)
    return [torch.tensor(w + rng.normal(0, spread, w.shape), device=device) for w in layers]


def learner(name, seed=0, start=None, device="cpu", **settings):
    plant = bundled_plant(name)
    training = Training(plant, make_source(plant), seed, device, start)
    return CpoLearner(CpoSettings(**settings), training)


@pytest.mark.parametrize("name", ["141_priority", "33", "awkward", "bare"])
def test_pathwise_gradients_match_finite_differences(name):
    special = {
        "awkward": awkward_plant,
        "bare": lambda: make_plant("36", storage=[], renewables=[]),
    }
    plant = special[name]() if name in special else bundled_plant(name)
    simulator, rng = Simulator(plant, gamma=0.95), np.random.default_rng(1)
    weights = random_weights((simulator.features.size, 16, 16, simulator.decoder.size), 0.03)
    scenarios = make_source(plant, "stress", outages=[{"probability": 0.5}]).draw("train", 6, 0)
    noise = rng.normal(0, 0.02, (plant.feeder.rules.steps, 6, simulator.decoder.size))
    sample = simulator.sample(weights, scenarios, noise)
    gradients = simulator.gradients(weights, sample, np.ones(len(sample.rows), bool))
    change = [torch.tensor(rng.normal(0, 1e-7, layer.shape)) for layer in weights]

    def values(sign):
        moved = [w + sign * d for w, d in zip(weights, change, strict=True)]
        sample = simulator.sample(moved, scenarios, noise)
        return np.array([sample.reward, *sample.rows])

    predicted = sum((g * d).sum(dim=(1, 2)) for g, d in zip(gradients, change, strict=True))
    assert abs(predicted[0]) > 1e-11
    np.testing.assert_allclose(predicted, (values(1) - values(-1)) / 2, rtol=5e-3, atol=1e-12)


def test_at_one_state_each_fisher_block_is_exact():
    weights, state, noise = random_weights((3, 4, 4, 5), 0.5), torch.randn(1, 3).double(), 0.1
    widths, inputs = torch.tensor([1.0, 1, 2, 6, 6]).double(), network.forward(weights, state)[1]
    factors = fisher.fisher_factors(weights, inputs, noise, widths, damping=1.0)
    jacobians = torch.autograd.functional.jacobian(
        lambda *w: network.forward(list(w), state)[0][0] / widths, tuple(weights)
    )

    def undamped(inverse):
        return torch.linalg.inv(inverse) - torch.eye(len(inverse))

    outputs = [*map(undamped, factors.outputs), torch.diag(widths**-2)]
    for jacobian, g, a in zip(jacobians, outputs, factors.inputs, strict=True):
        block = torch.kron(g.contiguous(), undamped(a / noise**2).contiguous())
        torch.testing.assert_close(block, jacobian.flatten(1).T @ jacobian.flatten(1))


def test_the_step_in_the_span_solves_the_qclp_in_all_parameters():
    torch.manual_seed(0)
    weights = random_weights((3, 4, 2), 0.5)
    inputs = network.forward(weights, torch.randn(50, 3).double())[1]
    widths = torch.tensor([1.0, 3.0]).double()
    factors = fisher.fisher_factors(weights, inputs, 0.5, widths, damping=0.1)
    gradients = [torch.randn(4, *layer.shape).double() for layer in weights]
    offsets = np.array([0.3, 0.1, -5.0])
    natural, gram = fisher.natural_gradients(factors, widths, gradients)
    coefficients, step = fisher.solve_in_span(gram.numpy(), offsets, 0.5)

    outputs = [*factors.outputs, torch.diag(widths**2)]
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
    mean, inputs = network.forward(weights, torch.empty(7, 3, device="meta").double())
    _, *by_outputs = network.backward(weights, inputs, torch.empty(2, 7, 5, device="meta").double())
    gradients = [network.weight_gradient(g, x) for g, x in zip(by_outputs, inputs, strict=True)]
    widths = torch.empty(5, device="meta").double()
    factors = fisher.fisher_factors(weights, inputs, 0.1, widths, 0.1)
    natural, gram = fisher.natural_gradients(factors, widths, gradients)
    results = [
        *natural,
        gram,
        *factors.inputs,
        *factors.outputs,
        fisher.mean_kl(mean, mean, widths),
    ]
    assert {tensor.device.type for tensor in results} == {"meta"}
    on_meta = learner("36", device="meta")
    assert {tensor.device.type for tensor in on_meta.weights + on_meta.momentum} == {"meta"}


def test_an_update_makes_no_tensor_on_the_default_device():
    expected, actual = learner("36", episodes=4), learner("36", episodes=4)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and fail
        metrics = actual.iterate()
    assert metrics == expected.iterate()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_an_update_on_cuda_matches_the_cpu():
    on_cpu, on_gpu = learner("36"), learner("36", device="cuda")
    assert on_gpu.iterate()["update/kl"] == pytest.approx(on_cpu.iterate()["update/kl"], rel=1e-2)


def test_training_learns_priorities_within_its_trust_region():
    trained, plant = (
        learner("141_priority", iterations=5),
        bundled_plant("141_priority"),
    )
    assert all(2 * trained.iterate()["update/kl"] <= 50 for _ in range(5))
    scenarios = make_source(plant).draw("validation", 2, 0)
    bound = bounds(plant.feeder, scenarios).sum()
    episodes = rollout(plant, trained.policy().controller(plant), scenarios).episodes()
    assert rollout(plant, untrained(plant), scenarios).episodes().score.sum() < 0.85 * bound
    assert 0.99 * bound < episodes.score.sum() <= bound
    assert not episodes.violations.any()


def test_the_reported_kl_is_that_of_the_gaussian_that_explores():
    trained = learner("141_priority", episodes=512)
    before, (sample, noise) = trained.weights, trained.explore()
    reported, features = trained.iterate()["update/kl"], sample.layer_inputs()[0]
    deviations = torch.tensor(noise.std(axis=(0, 1)))
    old, new = (
        torch.distributions.Normal(network.forward(weights, features)[0], deviations)
        for weights in (before, trained.weights)
    )
    kl = torch.distributions.kl_divergence(old, new).sum(dim=1).mean()
    assert deviations.max() > 5 * deviations.min()
    assert reported == pytest.approx(float(kl), rel=0.05)


def test_the_batch_grows_to_its_size_unless_the_start_is_warm():
    cold, sizes = learner("36"), []
    for cold.update in range(8):
        sizes.append(cold.explore()[0].scenarios.size)
    assert sizes == [8, 8, 16, 16, 32, 32, 64, 64]
    assert learner("36", episodes=3).explore()[0].scenarios.size == 3
    assert learner("36", start=cold.policy()).explore()[0].scenarios.size == 64


def test_voltage_rows_pull_the_weak_grid_inside_its_limits():
    trained, plant = learner("33", iterations=40), bundled_plant("33")
    history = [trained.iterate() for _ in range(40)]
    scenarios = make_source(plant).draw("validation", 16, 0)
    assert history[0]["update/recovery"] == 1
    assert trained.width == 1
    assert np.mean([metrics["active/voltage_low"] for metrics in history]) > 0.5
    assert rollout(plant, untrained(plant), scenarios).episodes().violations.sum() > 100
    assert (
        not rollout(plant, trained.policy().controller(plant), scenarios)
        .episodes()
        .violations.any()
    )


def test_a_restored_learner_goes_on_exactly_and_seeds_differ():
    first, second, other = (learner("36", seed, episodes=4) for seed in (0, 0, 1))
    for _ in range(3):
        first.iterate()
    second.restore(first.state())
    assert [first.iterate() for _ in range(4)] == [second.iterate() for _ in range(4)]
    np.testing.assert_array_equal(first.policy().layers[0].weight, second.policy().layers[0].weight)
    assert other.iterate() != learner("36", 0, episodes=4).iterate()
    warm = learner("36", 5, start=first.policy())
    np.testing.assert_array_equal(warm.policy().layers[-1].bias, first.policy().layers[-1].bias)
