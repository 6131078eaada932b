"""The alias `best`, in a real MLflow store, among the stored policies of known quality."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from pipeline.evaluation.comparison import Comparison
from pipeline.orchestration.safety_warning import safety_warning
from pipeline.tracking import registry
from pipeline.tracking.artifact_folder import mend_paths
from pipeline.tracking.best_alias import Candidate, settle_alias
from pipeline.tracking.recorder import log_files
from pipeline.tracking.run_records import policy_artifacts
from pipeline.training.validation import ValidationResult, Validator
from solvers.bound import bounds
from solvers.policies.policy import CARD, Layer, load_policy, policy_files
from tests import commands
from tests.feeders import make_source
from tests.outages import island
from tests.solvers.random_controllers import random_policy
from tests.stored import FEEDER_36, V1, unpack_v1_folder

BEST, UNSAFE, IDLE = (load_policy(V1 / "policies" / name) for name in ("cpo", "bfl", "cpo_paper"))
# Safe too, and about two points behind.
GOOD = replace(BEST, layers=(*BEST.layers[:-1], Layer(*(0.3 * part for part in BEST.layers[-1]))))
SHORT = load_policy(FEEDER_36)  # another version of the same feeder
SAFE = ValidationResult(1, 0, 0)


@pytest.fixture(scope="module")
def validator():
    source = make_source(local_plant(GOOD.feeder))
    scenarios = source.draw("validation", 2, 0)
    return Validator(source, scenarios, bounds(source.feeder, scenarios))


@pytest.fixture
def client(tmp_path):
    """The stored database with its model deleted: a new one takes seconds to set up."""
    mend_paths(unpack_v1_folder(tmp_path) / "mlflow.db")
    client = commands.client(tmp_path)
    client.delete_registered_model("relight-36")
    client.create_registered_model("relight-36")
    return client


@pytest.fixture
def offer(client, validator):
    def offer(policy, known=SAFE, altered=False, promote=False, validator=validator):
        run_id = client.create_run("1").info.run_id
        log_files(client, run_id, policy_artifacts(policy))
        version = client.create_model_version("relight-36", f"runs:/{run_id}/policy", run_id)
        candidate = Candidate(policy, run_id, version.version, validator, known, altered, promote)
        decision = settle_alias(client, candidate)
        assert decision.is_best == (registry.best_run(client, "36") == run_id)
        assert settle_alias(client, candidate) == decision
        return decision

    return offer


def test_the_better_and_safer_policy_has_the_alias(offer):
    policies = (UNSAFE, IDLE, GOOD, UNSAFE, IDLE, GOOD, BEST, GOOD)
    taken = [offer(policy).is_best for policy in policies]
    assert taken == [True, True, True, False, False, False, True, False]
    assert not offer(GOOD, promote=True).is_best  # the key does not overrule a fair comparison


def test_a_holder_that_may_have_met_the_test_weeks_can_be_replaced(offer, validator, monkeypatch):
    monkeypatch.setattr(type(validator.source), "split_weeks", 2)
    offer(replace(BEST, origin={"weather": "measured"}))
    decision = offer(GOOD)
    assert (decision.is_best, decision.may_promote) == (False, True)
    assert "scenario.split_weeks=1, and here it is 2" in decision.reason
    assert offer(GOOD, promote=True).is_best


def test_a_winner_known_to_be_unsafe_takes_it_only_from_a_policy_that_barely_serves(offer):
    slight = ValidationResult(1, 1, 1 / 256, 1e-4, True)
    offer(IDLE)
    assert offer(GOOD, slight).is_best
    assert not offer(BEST, slight).is_best
    assert offer(BEST).is_best


def test_among_unsafe_policies_it_goes_to_the_best_behind_the_filter(offer):
    """The holder has the more violations, and serves more behind the filter."""
    offer(UNSAFE)
    last = UNSAFE.layers[-1]
    timid = replace(UNSAFE, layers=(*UNSAFE.layers[:-1], Layer(*(0.9 * part for part in last))))
    assert not offer(timid).is_best


def test_the_holder_is_not_compared_on_episodes_that_chose_or_reported_a_policy(offer, monkeypatch):
    offer(GOOD)
    met, validate = [], Validator.validate
    monkeypatch.setattr(Validator, "validate", lambda *all: met.append(all[0]) or validate(*all))
    offer(BEST)
    source, days = met[0].source, met[0].scenarios.actual_kw[:, 0, 0]
    for split in ("train", "validation", "test"):
        assert not np.isin(days, source.draw(split, 256, 0).actual_kw).any()


@pytest.mark.parametrize("fate", ["moved", "newer", "damaged"])
def test_it_stays_with_a_holder_that_cannot_be_read(offer, client, fate):
    offer(GOOD)
    uri = client.get_run(registry.best_run(client, "36")).info.artifact_uri
    folder = Path(unquote(uri.removeprefix("file://"))) / "policy"
    if fate == "moved":
        shutil.rmtree(folder)
    else:
        text = json.dumps({"format_version": 99}) if fate == "newer" else "{"
        (folder / "policy.json").write_text(text)
    decision = offer(BEST)
    assert (decision.is_best, decision.may_promote) == (False, True)
    assert "cannot be read" in decision.reason
    assert offer(BEST, promote=True).is_best


@pytest.mark.parametrize("altered", [True, False])  # on the command line, or in its file
def test_a_changed_feeder_takes_it_only_when_asked(offer, altered):
    offer(GOOD)
    decision = offer(SHORT, altered=altered)
    assert (decision.is_best, decision.may_promote) == (False, True)
    assert offer(SHORT, altered=altered, promote=True).is_best
    assert not offer(BEST).is_best


def test_a_trial_on_an_altered_feeder_holds_a_vacant_alias_only_until_the_real_one_comes(offer):
    assert offer(SHORT, altered=True).is_best
    assert not offer(GOOD, altered=True).is_best
    assert offer(GOOD).is_best
    assert not offer(SHORT, altered=True).is_best


def on_an_island(offer, feeder=None, promote=False, **scenario):
    """Offer the untrained policy of a tank, on its own problem."""
    plant, source = island({"name": "36", **(feeder or {})}, **scenario)
    policy = random_policy(plant, size=0)
    own = Validator(source, source.draw("validation", 1, 0), np.full(1, 1e4))
    return offer(policy, promote=promote, validator=own)


def test_other_odds_and_steps_are_the_same_feeder_but_a_known_end_is_not(offer):
    assert on_an_island(offer).is_best
    longer = {"median_hours": 20, "p90_hours": 40}
    assert "does as well or better" in on_an_island(offer, {"steps": 30}).reason
    assert on_an_island(offer, duration=longer, start_fuel=[0.5, 1]).is_best  # it saves more fuel
    decision = on_an_island(offer, {"steps": 45}, duration=None)
    assert decision.may_promote
    assert decision.reason.endswith("is for an outage of unknown length.")
    assert on_an_island(offer, {"steps": 45}, duration=None, promote=True).is_best
    refuelled = on_an_island(offer, {"steps": 45}, duration=None, start_fuel=0.5)
    assert "does as well or better" in refuelled.reason


def test_a_policy_that_meets_its_target_takes_it_and_keeps_it_from_other_targets(offer):
    target = {"hours": 30, "probability": 0.9}
    on_an_island(offer)
    assert on_an_island(offer, {"critical": target}).is_best  # by survival, with a lower score
    for other in (None, target | {"hours": 20}):
        decision = on_an_island(offer, {"critical": other})
        assert (decision.is_best, decision.may_promote) == (False, True)
        assert decision.reason.endswith("is for another survival target.")


def test_a_copy_under_another_name_is_not_taken_for_the_version(client):
    run_id = client.create_run("1").info.run_id
    version = registry.register(client, run_id, GOOD)
    for _ in range(3):
        client.copy_model_version(f"models:/relight-36/{version}", "a-copy")
    assert registry.register(client, run_id, GOOD) == version == "1"


def test_an_unsafe_winner_comes_with_its_score_behind_the_filter(validator):
    plant, scenarios = local_plant(GOOD.feeder), validator.scenarios

    def warning(policy, *others):
        runs = {"policy": rollout(plant, policy.controller(plant), scenarios)}
        comparison = Comparison(plant.feeder, scenarios, validator.bounds, runs)
        return safety_warning([validator.validate(policy, plant), *others], policy, comparison)

    assert warning(GOOD) is None
    text, filtered = warning(UNSAFE)
    assert text.startswith("No trial is safe.")
    assert f"score ratio is {filtered.score_ratio.value:.4f}, with 0 violations" in text
    assert warning(UNSAFE, SAFE).text.startswith("The winner is not safe")
    card = policy_files(replace(UNSAFE, origin={"run": "a", "warning": text}))[CARD].decode()
    assert card.splitlines()[2] == f"    WARNING: {text}"
