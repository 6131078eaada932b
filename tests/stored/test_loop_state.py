import shutil
from datetime import UTC, datetime

import pytest

from solvers.policies.policy import load_policy
from solvers.runtime import ControlLoop, UnusualInputWarning
from tests.stored import V1, V3


def test_a_loop_goes_on_from_a_file_of_version_1(tmp_path):
    path = shutil.copy(V1 / "loop_state.json", tmp_path)
    loop = ControlLoop(load_policy(V3 / "policies/town"), path)
    assert loop.locked_out == ("A1",)
    assert loop.check({}).next_state["fuel"] == pytest.approx({"diesel": 3300.055})
    with pytest.warns(UnusualInputWarning):
        decision = loop.decide(time=datetime(2030, 9, 1, 11, tzinfo=UTC))
    assert decision.pickup["A1"] == 0 and decision.pickup["Hospital"] > 0.99
    assert decision.next_state["step"] == 3
    burnt = 0.25 * decision.p_kw["diesel"] + 12
    assert decision.next_state["fuel"] == pytest.approx({"diesel": 3300.055 - burnt})
