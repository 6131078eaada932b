"""Today's code, held to a policy of format version 2."""

import json
from pathlib import Path

import pytest

from solvers.runtime import Runtime

POLICY = Path(__file__).with_name("policy_v2")


def test_a_policy_decides_as_it_did():
    runtime = Runtime.load(POLICY)
    for step in json.loads((POLICY / "decisions.json").read_text()):
        answer = runtime.decide(**step["request"])
        assert answer.safe
        assert not answer.filtered
        for key, expected in step["answer"].items():
            assert getattr(answer, key) == pytest.approx(expected, rel=1e-4, abs=1e-3), key
