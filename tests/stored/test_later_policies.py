"""Today's code, held to policies of format versions 2 to 4."""

import json
from pathlib import Path

import pytest

from envs.grid.feeder_record import feeder_to_record
from solvers.policies.policy import FORMAT_VERSION, load_policy
from solvers.runtime import Runtime

VERSIONS = {"weak_diesel": 2, "solar_island": 2, "solar": 3, "set": 3, "three_phase": 3}
VERSIONS |= {"town": 3, "sets": 3, "village_set": 3}
VERSIONS |= dict.fromkeys(["open_end", "open_set", "open_plain", "known_target", "ample_fuel"], 4)
FOLDERS = {
    name: Path(__file__).parent / f"v{n}" / "policies" / name for name, n in VERSIONS.items()
}


@pytest.mark.filterwarnings("error::solvers.runtime.UnusualInputWarning")
@pytest.mark.parametrize("name", VERSIONS)
def test_a_policy_decides_as_it_did(name):
    policy = load_policy(FOLDERS[name])
    assert policy.format_version == VERSIONS[name]
    runtime = Runtime(policy, safety_filter=False)
    for step in json.loads((FOLDERS[name] / "decisions.json").read_text()):
        answer = runtime.decide(**step["request"])
        assert answer.safe or policy.algorithm == "bfl"
        for key, expected in step["answer"].items():
            assert getattr(answer, key) == pytest.approx(expected, rel=1e-4, abs=1e-3), key


@pytest.mark.parametrize("name", VERSIONS)
def test_its_feeder_keeps_every_figure_and_so_its_fingerprint(name):
    stored = json.loads((FOLDERS[name] / "policy.json").read_text())["feeder"]
    assert json.loads(json.dumps(feeder_to_record(load_policy(FOLDERS[name]).feeder))) == stored


def test_the_version_that_is_written_today_is_among_them():
    assert FORMAT_VERSION in VERSIONS.values()
