import numpy as np
import pytest

from benchmarks.rlc4clr import reward, windows_by_month
from envs.simulation.rollout import rollout
from solvers.policies.decoded_policy import untrained
from tests.feeders import make_plant, make_source


def test_no_window_crosses_from_one_month_to_the_next(tmp_path):
    times = ["07-31 23:45", "07-31 23:50", "07-31 23:55", "08-01 00:00", "08-01 00:05"]
    rows = [f"2019-{time},0.{number},0.9" for number, time in enumerate(times)]
    (tmp_path / "w.csv").write_text("\n".join(["Time,wind_gen,pv_gen", *rows]))
    months = windows_by_month(tmp_path / "w.csv", ("pv_gen", "wind_gen"), 2)
    assert months["July"][..., 1].tolist() == [[0, 0.1], [0.1, 0.2]]
    assert months["August"].tolist() == [[[0.9, 0.3], [0.9, 0.4]]]


def test_the_reward_is_a_thousandth_of_the_kw_served_in_each_step():
    turbine = {"bus": 702, "droop": True, "p_max_kw": 400, "q_max_kvar": 300, "cost_per_kwh": 0}
    turbine |= {"ramp_up_kw_per_h": 9000, "ramp_down_kw_per_h": 9000, "fuel": 9000}
    storage = {"bus": 704, "energy_max_kwh": 1250}
    plant = make_plant("36", steps=3, step_hours=0.25, turbines=[turbine], storage=[storage])
    served = rollout(plant, untrained(plant), make_source(plant).draw("test", 1, 0)).applied.pickup
    assert served.min() > 0.99
    found = reward(plant, untrained(plant), np.zeros((2, 3, 2)))
    assert found == (pytest.approx(0.001 * 3 * 245.7, rel=0.005), 0)
