import re
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.error import Error, InvalidAction, ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList

from envs.errors import InputError
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision
from envs.simulation.survival import survived_steps
from solvers.learning.gym_env import RestorationEnv, RestorationVectorEnv
from solvers.policies.decoded_policy import untrained
from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.version_1.decode import Decoder as FirstDecoder
from tests.feeders import CONF, bundled_plant, make_plant, make_source
from tests.outages import hybrid, island

ID = "pipeline.gym:Relight-v1"
MANUAL = Path(__file__).parents[2] / "docs" / "gymnasium.md"


def weak_grid(count, version=1, **options):
    plant = bundled_plant("33")
    decoder = decoder_for(plant, MARGIN) if version else FirstDecoder(plant)
    return RestorationVectorEnv(decoder, make_source(plant, "stress"), count, **options)


@pytest.mark.parametrize("version", [0, 1])
def test_the_checker_has_nothing_to_say(version):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*Relight-v0 is out of date")
        check_env(gymnasium.make(f"{ID[:-1]}{version}", feeder="141_priority").unwrapped)


@pytest.mark.parametrize("version", [0, 1])
def test_episodes_equal_the_rollout_of_the_same_actions(version):
    env = weak_grid(4, version, split="validation", violation_penalty=0.3)
    plant, seen = env.plant, []
    actions = np.random.default_rng(0).normal(0, 1, (24, *env.action_space.shape))  # past the Box

    def replay(observation):
        seen.append(env.decoder.features(observation))
        return Decision(env.decoder(observation, actions[observation.step]))

    expected = rollout(plant, replay, env.source.draw("validation", 4, 5)).outcomes
    assert expected.violations.any() == (version == 0)
    unit_kwh = plant.feeder.loads.demand_kw[0] @ plant.feeder.loads.priority

    observed, _ = env.reset(seed=5)
    for step, action in enumerate(actions):
        np.testing.assert_array_equal(observed, seen[step].astype(np.float32))
        observed, reward, terminated, truncated, info = env.step(action)
        violations = np.column_stack([info["violations"][kind] for kind in VIOLATION_KINDS])
        np.testing.assert_array_equal(info["score"], expected.score[step])
        np.testing.assert_array_equal(violations, expected.violations[step])
        np.testing.assert_allclose(reward, info["score"] / unit_kwh - 0.3 * violations.sum(axis=1))
        assert terminated.tolist() == [step == 23] * 4
        assert not truncated.any()


def test_one_episode_is_the_first_of_a_batch():
    single, batch = RestorationEnv(weak_grid(1)), DictInfoToList(weak_grid(3))
    np.testing.assert_array_equal(single.reset(seed=2)[0], batch.reset(seed=2)[0][0])
    for actions in np.random.default_rng(1).uniform(-1, 1, (24, *batch.action_space.shape)):
        observed, reward, terminated, _, info = single.step(actions[0])
        first = [field[0] for field in batch.step(actions)]
        np.testing.assert_allclose(observed, first[0], atol=1e-5)
        assert (reward, terminated) == (pytest.approx(first[1], abs=1e-5), first[2])
        assert info["violations"] == first[4]["violations"]
    with pytest.raises(ResetNeeded):
        single.step(actions[0])


def test_the_step_after_the_last_starts_the_next_batch():
    env, twin = weak_grid(2), weak_grid(2)
    first, zero = env.reset(seed=0)[0], np.zeros(env.action_space.shape)
    for _ in range(25):
        observed, reward, terminated, _, _ = env.step(zero)
    twin.reset(seed=0)
    np.testing.assert_array_equal(observed, twin.reset()[0])
    assert not (reward.any() or terminated.any() or np.array_equal(observed, first))
    np.testing.assert_array_equal(env.reset(seed=0)[0], first)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-4)


def test_seed_lists_and_masks_act_as_in_gymnasiums_own_vector_environment():
    plant = make_plant("36", steps=4)
    source = make_source(plant, "stress", demand_error=0.1, outages=[{}])

    def batch(count):
        return RestorationVectorEnv(decoder_for(plant, MARGIN), source, count)

    ours, theirs = batch(3), SyncVectorEnv([lambda: RestorationEnv(batch(1))] * 3)
    resets = {
        0: ([5, 9, 5], None),
        1: (None, [False, True, False]),
        6: ([1, 2, None], [True, False, True]),
        10: ([None, 3, None], [False, True, False]),
        17: (None, None),
    }
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (20, 3, 1))):
        if step in resets:
            seed, mask = resets[step]
            options = {} if mask is None else {"reset_mask": np.array(mask)}
            assert_same(*(env.reset(seed=seed, options=dict(options)) for env in (ours, theirs)))
        actions = actions * np.ones(ours.action_space.shape)
        assert_same(ours.step(actions), theirs.step(actions))


def test_a_bad_seed_or_mask_is_refused():
    env = weak_grid(2)
    with pytest.raises(ResetNeeded):
        env.reset(options={"reset_mask": np.array([True, False])})
    for seed in ([1], [1, -1], 0.5):
        with pytest.raises(Error, match="or a list of 2"):
            env.reset(seed=seed)
    for mask in ([True], [0, 1]):
        with pytest.raises(ValueError, match="2 truth values"):
            env.reset(options={"reset_mask": mask})


EVENTS = {
    "start_fuel": [0, 0.2],
    "start_charge": [0, 1],
    "deliveries": [{"unit": "diesel", "fuel": 500, "hour": [2, 8], "probability": 0.5}],
    "failures": {"diesel": {"availability": 0.7}},
}


@pytest.mark.parametrize("known_end", [False, True])
def test_an_outages_events_play_as_in_a_rollout(known_end):
    feeder = {"steps": 12, "critical": {"hours": 8, "probability": 0.9}}
    plant, source = hybrid(feeder, **EVENTS, **{"duration": None} if known_end else {})
    envs = RestorationVectorEnv(decoder_for(plant, MARGIN), source, 16, violation_penalty=2)
    scenarios = source.draw("train", 16, 3)
    run = rollout(plant, untrained(plant), scenarios)
    envs.reset(seed=3)
    steps = [envs.step(np.zeros(envs.action_space.shape)) for _ in range(12)]
    observed, rewards, terminated, truncated, infos = zip(*steps, strict=True)

    ended, never = (terminated, truncated) if known_end else (truncated, terminated)
    assert np.sum(ended, axis=1).tolist() == [0] * 11 + [16]
    assert not np.any(never)
    assert observed[-1].any() != known_end
    short = run.applied.pickup[..., plant.feeder.critical_loads][..., 0] < 0.99
    assert short[:8].any() and short[8:].any()
    faults = run.outcomes.violations.sum(axis=2) + short * (np.arange(12) < 8)[:, None]
    assert rewards == pytest.approx(run.outcomes.score / envs.reward_unit_kwh - 2 * faults)
    survived = survived_steps(plant.feeder, scenarios, run.applied.pickup)
    assert infos[-1]["survived_hours"].tolist() == survived.tolist()


def test_a_truncated_episode_ends_on_what_a_longer_one_sees_and_rewards_follow_the_odds():
    played = []
    for steps in (6, 7):
        plant, source = island({"steps": steps})
        env = RestorationEnv(RestorationVectorEnv(decoder_for(plant, MARGIN), source, 1))
        env.reset(seed=0)
        played.append([env.step(np.zeros(env.action_space.shape)) for _ in range(6)])
    assert [each[-1][3] for each in played] == [True, False]
    assert played[0][-1][0] == pytest.approx(played[1][-1][0], abs=1e-5)
    chance = 0.5 ** ((np.arange(6) / 12) ** plant.feeder.outage.duration.shape)
    hospital = 1000 / 1450  # its share of the worth of all demand
    assert (np.array([each[1] for each in played[0]]) / chance).clip(hospital, 1) == pytest.approx(
        [each[1] for each in played[0]] / chance, abs=1e-3
    )


def test_unseeded_environments_differ():
    assert not np.array_equal(weak_grid(8).reset()[0], weak_grid(8).reset()[0])


def test_misuse_is_refused():
    env = weak_grid(2)
    zero = np.zeros(env.action_space.shape)
    with pytest.raises(ResetNeeded):
        env.step(zero)
    env.reset(seed=0)
    for action in (zero[:1], zero[:, 1:], zero + np.nan):
        with pytest.raises(InvalidAction):
            env.step(action)


def test_options_reach_the_native_vector_environment(tmp_path):
    own = tmp_path / "my island.yaml"
    own.write_text((CONF / "feeder" / "36.yaml").read_text())
    options = {"split": "test", "violation_penalty": 2, "overrides": ["feeder.steps=6"]}
    env = gymnasium.make_vec(ID, 3, feeder=own, scenario="perfect", render_mode=None, **options)
    assert env.reset(seed=0)[0] in env.observation_space
    assert (env.split, env.violation_penalty) == ("test", 2)
    assert env.scenarios.actual_kw.shape == (3, 6, 2)
    np.testing.assert_array_equal(env.scenarios.actual_kw, env.scenarios.forecast_kw)


@pytest.mark.parametrize("option", [{"feeder": "14"}, {"split": "dev"}, {"violation_penalty": -1}])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))}="):
        gymnasium.make(ID, **option)


def test_the_manual_runs_and_its_zero_action_is_the_untrained_controller():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL):
        exec(example, names)
    plant = bundled_plant("141_priority")
    expected = rollout(plant, untrained(plant), make_source(plant).draw("train", 1, 7))
    assert names["score"] == pytest.approx(expected.episodes().score[0])
    assert names["rewards"].shape == (64,)
