import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.simulation.rollout import rollout
from solvers.learning.learner import Training
from solvers.policies.policy import Layer, Policy, load_policy, save_policy
from solvers.policies.version_1.decode import Decoder as FirstDecoder
from solvers.runtime import Runtime, UnusualInputWarning
from solvers.safety import with_safety_filter
from tests.feeders import bundled_plant, make_plant, make_source
from tests.solvers.requests import assert_same_day, midday
from tests.stored import FEEDER_36

ignore_unusual = pytest.mark.filterwarnings("ignore::solvers.runtime.UnusualInputWarning")

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def runtime():
    return Runtime.load(FEEDER_36)


def run_day(runtime, day):
    feeder, state, decisions = runtime.feeder, runtime.initial_state(), []
    names = feeder.renewables.names
    for step in range(feeder.rules.steps):
        decision = runtime.decide(
            **state,
            available_kw=dict(zip(names, day.actual_kw[0, step], strict=True)),
            forecast_kw=dict(zip(names, day.forecast_kw[0, step:].T, strict=True)),
            tripped=np.array(feeder.units.names)[~day.online[0, step]],
        )
        decisions.append(decision)
        state = decision.next_state
    return decisions


def cpo_learner(plant, iterations):
    from solvers.learning.cpo.learner import CpoLearner
    from solvers.learning.cpo.settings import CpoSettings

    settings = CpoSettings(iterations=5, hidden=(8,), episodes=4, plans=0)
    learner = CpoLearner(settings, Training(plant, make_source(plant), seed=0))
    for _ in range(iterations):
        learner.iterate()
    return learner


def test_a_version_1_policy_still_decides_as_it_did(runtime):
    decision = runtime.decide(**midday(runtime))
    assert list(decision.p_kw) == ["mt_702", "mt_708", "ess_704", "ess_710", "res_707", "res_711"]
    assert list(decision.p_kw.values()) == pytest.approx(
        [47.094305, 47.594806, 25.0, 25.0, 49.9992, 34.99944], abs=1e-4
    )
    assert list(decision.q_kvar.values()) == pytest.approx(
        [14.590842, 14.022056, 14.033038, 13.990525, 27.817817, 27.822934], abs=1e-4
    )
    pickups = [decision.pickup[load] for load in ("701", "722", "744")]
    assert pickups == pytest.approx([0.933879, 0.935479, 0.934258], abs=2e-6)
    assert (decision.safe, decision.filtered, decision.warnings) == (True, False, ())
    assert decision.next_state["step"] == 10
    assert decision.next_state["energy_kwh"]["ess_704"] == pytest.approx(420 - 25 / 0.9)


@ignore_unusual
@pytest.mark.parametrize("outages", [[], [{"unit": "res_707", "step": 4}, {"unit": "mt_708"}]])
def test_decisions_match_the_torch_forward_pass(tmp_path, outages):
    import torch

    from envs.simulation.signals import Decision
    from solvers.learning.network import mean_action

    plant = bundled_plant("36")
    learner = cpo_learner(plant, iterations=2)
    assert learner.weights[-1].abs().max() > 1e-3
    day = make_source(plant, outages=outages).draw("validation", 1, 0)
    decoder = learner.decoder

    def in_torch(observation):
        features = torch.tensor(decoder.features(observation), dtype=torch.float32)
        return Decision(decoder(observation, mean_action(learner.weights, features).numpy()))

    in_training = rollout(plant, in_torch, day)
    save_policy(learner.policy(), tmp_path)
    assert_same_day(run_day(Runtime.load(tmp_path, safety_filter=False), day), in_training, 1e-4)


def test_the_filter_is_on_by_default_and_is_that_of_evaluation():
    plant = bundled_plant("33")
    first = FirstDecoder(plant)  # it knows nothing of voltages
    zero = Layer(np.zeros((first.size, first.features.size)), np.zeros(first.size))
    policy = Policy("cpo", plant.feeder, (zero,), format_version=1)
    day = make_source(plant).draw("validation", 1, 0)
    bare = run_day(Runtime(policy, safety_filter=False), day)
    assert not all(decision.safe for decision in bare)
    assert not any(decision.filtered for decision in bare)

    decisions = run_day(Runtime(policy), day)
    evaluated = rollout(plant, with_safety_filter(policy.controller(plant), plant), day)
    assert all(decision.safe for decision in decisions)
    changed = evaluated.notes["filter_change_kw"][:, 0] > 0
    assert [decision.filtered for decision in decisions] == changed.tolist()
    assert_same_day(decisions, evaluated, 1e-4)


def bfl_policy(plant):
    from solvers.baselines.catalogue import BaselineSettings
    from solvers.learning.bfl.dataset import make_shard
    from solvers.learning.bfl.learner import BflLearner
    from solvers.learning.bfl.settings import BflSettings

    settings, source = BflSettings(episodes=2, episodes_per_shard=2), make_source(plant)
    shard = make_shard(plant, source, settings, BaselineSettings(window=1), 0)
    return BflLearner(settings, Training(plant, source, seed=0), [shard]).policy()


def paper_policy(plant):
    from solvers.learning.paper.learner import PaperLearner
    from solvers.learning.paper.settings import PaperSettings

    return PaperLearner(PaperSettings(), Training(plant, make_source(plant), seed=0)).policy()


@pytest.mark.parametrize("build", [bfl_policy, paper_policy])
def test_other_algorithms_run_safely_without_the_training_stack(tmp_path, build):
    plant = make_plant("36", steps=4)
    policy, day = build(plant), make_source(plant).draw("validation", 1, 0)
    save_policy(policy, tmp_path / "policy")
    decisions = run_day(Runtime.load(tmp_path / "policy"), day)
    assert all(decision.safe for decision in decisions)
    evaluated = rollout(plant, with_safety_filter(policy.controller(plant), plant), day)
    assert_same_day(decisions, evaluated, 1e-4)
    assert len(run_example(tmp_path)) == 4


def test_a_feeder_may_lack_storage_and_renewables():
    plant = make_plant("36", storage=[], renewables=[], steps=3)
    runtime = Runtime(cpo_learner(plant, iterations=0).policy())
    decisions = run_day(runtime, make_source(plant).draw("validation", 1, 0))
    assert all(decision.safe and max(decision.pickup.values()) > 0 for decision in decisions)


def run_example(folder):
    """Run the documented example in a fresh process, and return the lines that it prints."""
    text = (ROOT / "README.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    heavy = {"ray", "hydra", "omegaconf", "mlflow", "cvxpy", "torch"}
    code = f"{example}\nimport sys\nsys.exit(' '.join({heavy} & set(sys.modules)) or 0)"
    result = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_the_documented_example_runs_a_day_without_the_training_stack(tmp_path):
    shutil.copytree(FEEDER_36, tmp_path / "policy")
    lines = run_example(tmp_path)
    assert [line.split()[:2] for line in lines] == [[str(step), "True"] for step in range(24)]


def test_the_order_of_names_a_longer_forecast_and_earlier_calls_do_not_matter(runtime):
    request = midday(runtime)
    first = runtime.decide(**request)
    assert runtime.decide(**midday(runtime, turbine_kw={"mt_702": 250})).filtered
    request["fuel"] = dict(reversed(request["fuel"].items()))
    request["forecast_kw"]["res_707"] += [0] * 9
    assert runtime.decide(**request) == first


def test_a_meter_may_read_slightly_beyond_a_limit(runtime):
    exact = midday(runtime, turbine_kw={"mt_708": 0}, energy_kwh={"ess_704": 900})
    noisy = midday(runtime, turbine_kw={"mt_708": -0.5}, energy_kwh={"ess_704": 902})
    assert runtime.decide(**noisy) == runtime.decide(**exact)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 24}, "step=24: give a whole number from 0 to 23"),
        ({"step": 300}, "train one with scenario.duration"),
        ({"last_delivery": {"mt_702": 10}}, "['mt_702'] is 10. Give a step from 0 to 9"),
        ({"locked_out": ["mt_709"]}, "no load or unit 'mt_709'. Did you mean mt_708?"),
        ({"locked_out": [701]}, "no load or unit 701. Give names as text"),
        ({"locked_out": "701"}, "locked_out is '701'. Give a list"),
        ({"step": -1}, "step=-1"),
        ({"step": 9.5}, "step=9.5"),
        ({"step": True}, "step=True"),
        ({"fuel": {"mt_7020": 1}}, "fuel: there is no device 'mt_7020'. Did you mean mt_702?"),
        ({"pickup": {701: 0.5}}, "pickup: there is no device 701. Give names as text."),
        ({"fuel": [560, 600]}, "fuel is a list. Give a dict"),
        ({"fuel": {"mt_708": -50}}, "fuel['mt_708'] is -50. Give a number of 0 or more"),
        ({"fuel": {"mt_708": float("inf")}}, "fuel['mt_708'] is inf"),
        ({"fuel": {"mt_708": 10**400}}, "fuel['mt_708'] is 1000"),
        ({"turbine_kw": {"mt_702": float("nan")}}, "turbine_kw['mt_702'] is nan"),
        ({"turbine_kw": {"mt_702": "45"}}, "turbine_kw['mt_702'] is '45'"),
        ({"energy_kwh": {"ess_710": 950}}, "['ess_710'] is 950. Give a number from 0 to 900"),
        ({"energy_kwh": {"ess_710": -20}}, "energy_kwh['ess_710'] is -20"),
        ({"pickup": {"712": 80}}, "pickup['712'] is 80. Give a number from 0 to 1"),
        ({"available_kw": {"res_707": None}}, "available_kw['res_707'] is None"),
        ({"forecast_kw": {"res_71": [60]}}, "forecast_kw: there is no device 'res_71'"),
        ({"forecast_kw": {"res_711": 60}}, "forecast_kw['res_711'] is not a list"),
        ({"forecast_kw": {"res_711": [1, 2, np.nan] * 5}}, "forecast_kw['res_711'][2] is nan"),
        ({"forecast_kw": {"res_707": [-60] * 15}}, "forecast_kw['res_707'][0] is -60"),
        ({"tripped": ["mt_709"]}, "tripped: there is no unit 'mt_709'. Did you mean mt_708?"),
        ({"tripped": "mt_708"}, "tripped is 'mt_708'. Give a list"),
        ({"tripped": ["mt_702"]}, "every droop unit is out"),
    ],
)
def test_bad_input_is_named(runtime, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        runtime.decide(**midday(runtime, **changes))


@pytest.mark.parametrize("key", ["fuel", "energy_kwh", "pickup", "available_kw"])
def test_a_missing_device_is_named(runtime, key):
    request = midday(runtime)
    name, _ = request[key].popitem()
    with pytest.raises(InputError, match=f"{key}: '{name}' is missing"):
        runtime.decide(**request)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"available_kw": {"res_707": 190}}, "training range, 21.9 to 117.7"),
        ({"available_kw": {"res_711": 0}}, "available_kw['res_711'] is far outside"),
        ({"fuel": {"mt_708": 5000}}, "fuel['mt_708'] is far outside"),
        ({"forecast_kw": {"res_707": [8e4] * 15}}, "far above the unit's 200 kW"),
        ({"tripped": ["ess_704"]}, "met no outage in training"),
    ],
)
def test_unusual_input_gets_a_warning_and_set_points(runtime, changes, message):
    with pytest.warns(UnusualInputWarning, match=re.escape(message)) as caught:
        decision = runtime.decide(**midday(runtime, **changes))
    assert decision.warnings == (str(caught[0].message),)
    assert decision.safe


def test_without_a_training_range_the_ratings_count():
    runtime = Runtime(replace(load_policy(FEEDER_36), origin={"outages": True}))
    request = midday(runtime, available_kw={"res_707": 200, "res_711": 0}, tripped=["ess_704"])
    decision = runtime.decide(**request)
    assert (decision.warnings, decision.p_kw["ess_704"]) == ((), 0)
    with pytest.warns(UnusualInputWarning, match="0 to 200"):
        decision = runtime.decide(**midday(runtime, available_kw={"res_707": 5e4}))
    assert decision.p_kw["res_707"] <= 200


@ignore_unusual
@given(
    fuel=st.floats(0, 1e3) | st.floats(0, 1e300),
    turbine_kw=st.floats(0, 250),
    energy_kwh=st.floats(0, 900),
    available_kw=st.floats(0, 1e6),
)
def test_any_possible_state_gets_set_points_within_the_ratings(
    runtime, fuel, turbine_kw, energy_kwh, available_kw
):
    request = midday(
        runtime,
        fuel={"mt_708": fuel},
        turbine_kw={"mt_708": turbine_kw},
        energy_kwh={"ess_704": energy_kwh},
        available_kw={"res_707": available_kw},
    )
    decision, units = runtime.decide(**request), runtime.feeder.units
    assert all(0 <= pickup <= 1 for pickup in decision.pickup.values())
    assert (np.abs(list(decision.p_kw.values())) <= units.p_max_kw + 1e-6).all()
    assert decision.p_kw["ess_704"] <= 0.9 * max(energy_kwh - 30, 0) + 1e-6
    json.dumps(decision.next_state, allow_nan=False)


def with_description(**changes):
    return lambda content: json.dumps(json.loads(content) | changes).encode()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("policy.json", with_description(format_version=5), "format version 5.*Upgrade"),
        ("policy.json", with_description(format_version="1"), "policy.json cannot be read"),
        ("policy.json", with_description(sha256=None), "fail their checksum"),
        ("policy.json", lambda content: content.replace(b"930.0", b"931.0"), "checksum"),
        ("policy.json", lambda content: content[:500], "policy.json cannot be read"),
        ("policy.json", lambda content: b"", "policy.json cannot be read"),
        ("policy.json", lambda content: b"[1]", "policy.json cannot be read"),
        ("policy.json", lambda content: b"\xff\xfe\xfd", "policy.json cannot be read"),
        ("policy.json", None, "policy.json: No such file"),
        ("weights.safetensors", lambda content: content[:-8], "fail their checksum"),
        ("weights.safetensors", lambda content: content[:-8] + bytes(8), "fail their checksum"),
        ("weights.safetensors", None, "weights.safetensors: No such file"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(tmp_path, name, damage, message):
    folder = shutil.copytree(FEEDER_36, tmp_path / "policy")
    if damage is None:
        (folder / name).unlink()
    else:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        Runtime.load(folder)


def test_an_algorithm_from_a_later_release_is_refused(tmp_path):
    save_policy(replace(load_policy(FEEDER_36), algorithm="sac"), tmp_path)
    with pytest.raises(InputError, match="no algorithm sac"):
        Runtime.load(tmp_path)
