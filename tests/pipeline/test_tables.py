import csv

import numpy as np
import pytest

from envs.grid.phase_network import ROTATION
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.tables import write_tables
from pipeline.report import render
from solvers.policies.decoded_policy import untrained
from tests.circuits import build, island_values
from tests.feeders import make_plant, make_source
from tests.pipeline.comparisons import make_comparison, with_filter


def tables(comparison, out):
    write_tables(comparison, out)
    files = {"episodes.csv", "service.csv", "schedule.csv", "buses.csv"}
    files |= {"survival.csv", "survival_by_month.csv"}
    assert {path.name for path in out.iterdir()} == files
    texts = ((out / f"{name}.csv").read_text("utf-8") for name in ("episodes", "schedule", "buses"))
    return [list(csv.DictReader(text.splitlines())) for text in texts]


def test_headers_and_sizes(tmp_path):
    episodes, schedule, buses = tables(make_comparison(), tmp_path / "new")
    assert ",".join(episodes[0]).startswith(
        "controller,episode,score,bound,served_kwh,shed_kwh,violations,decision_seconds,"
    )
    assert ",".join(schedule[0]) == (
        "controller,episode,step,kind,name,bus,requested_kw,p_kw,q_kvar,available_kw,running"
    )
    assert ",".join(buses[0]) == "controller,episode,step,bus,v_pu,frequency_hz"
    assert [(row["controller"], row["episode"]) for row in episodes[2:4]] == [
        ("policy", "2"),
        ("mpc", "0"),
    ]
    assert (len(episodes), len(schedule), len(buses)) == (5, 5 * 3 * (25 + 6), 5 * 3 * 36)


def test_the_tables_agree_with_each_other_and_with_the_physics(tmp_path):
    comparison = make_comparison()
    episodes, schedule, buses = tables(comparison, tmp_path)

    def select(rows, column, **wanted):
        wanted = {"controller": "policy", "episode": "1", **wanted}
        return [float(row[column]) for row in rows if wanted.items() <= row.items()]

    served_kwh = -sum(select(schedule, "p_kw", kind="load"))
    assert select(episodes, "served_kwh") == pytest.approx([served_kwh])
    burnt_kwh = sum(select(schedule, "p_kw", kind="mt"))
    assert select(episodes, "score") == pytest.approx([served_kwh - 0.75 * burnt_kwh])
    assert 0 < sum(select(schedule, "p_kw")) < 0.01 * served_kwh  # the losses
    wind_kw = comparison.scenarios.actual_kw[1, :, 1]
    assert select(schedule, "available_kw", name="res_711") == pytest.approx(wind_kw)

    (p_kw,), (q_kvar,) = (select(schedule, c, name="mt_702", step="2") for c in ("p_kw", "q_kvar"))
    assert select(buses, "v_pu", bus="702", step="2") == pytest.approx([1 - 0.05 * q_kvar / 35])
    assert select(buses, "frequency_hz", bus="702", step="2") == pytest.approx([60.5 - p_kw / 250])


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ("=1+1", "+2", "-3", "@x", 'Süd, "a"')
    storage = [{"bus": 704, "name": "=SUM(A1)"}]
    _, schedule, buses = tables(make_comparison(1, names, storage=storage), tmp_path)
    assert [row["bus"] for row in buses[:5]] == ["'=1+1", "'+2", "'-3", "'@x", 'Süd, "a"']
    assert {row["name"] for row in schedule if row["kind"] == "ess"} == {"'=SUM(A1)"}


def test_a_filter_adds_columns(tmp_path):
    episodes, _, buses = tables(with_filter(make_comparison()), tmp_path)
    assert [row["unfiltered_violations"] for row in episodes[:2]] == ["3", "0"]
    assert float(episodes[0]["unfiltered_score"]) == pytest.approx(2 * float(episodes[0]["score"]))
    assert [float(row["filter_change_kw"]) for row in episodes] == [0, 18, 0, 0, 0]
    unsafe = {
        (r["controller"], r["episode"], r["step"]) for r in buses if r["filter_unsafe"] == "1"
    }
    assert unsafe == {("policy", "1", "2")}


@pytest.mark.parametrize("turbines", [[], [{"bus": "Plant", "p_min_kw": 40, "fuel": 150}]])
def test_service_by_priority_adds_up_from_each_scenarios_own_demand(tmp_path, turbines):
    plant = make_plant("solar", steps=12, step_hours=0.5, turbines=turbines)
    feeder = plant.feeder
    scenarios = make_source(plant, "solar", demand_error=0.2, start_hour="any").draw("test", 2, 0)
    run = rollout(plant, untrained(plant), scenarios)
    comparison = Comparison(feeder, scenarios, np.full(2, 1e5), {"untrained": run})
    episodes, schedule, _ = tables(comparison, tmp_path)
    service = list(csv.DictReader((tmp_path / "service.csv").read_text().splitlines()))[4:]
    assert [float(row["priority"]) for row in service] == [50, 5, 2, 1]

    served_kwh = sum(float(row["demand_kwh"]) - float(row["not_served_kwh"]) for row in service)
    assert served_kwh == pytest.approx(float(episodes[1]["served_kwh"]))
    lowest = np.array(feeder.loads.names)[feeder.loads.priority == 1]
    rows = [row for row in schedule if row["episode"] == "1" and row["name"] in lowest]
    kw = np.array([[row["p_kw"], row["available_kw"]] for row in rows], float)
    served_kw, demand_kw = np.abs(kw.reshape(12, -1, 2).sum(axis=1)).T
    assert float(service[-1]["service_hours"]) == pytest.approx(0.5 * sum(served_kw / demand_kw))
    for row in (row for row in schedule if row["kind"] == "mt"):
        assert row["running"] == str(int(float(row["p_kw"]) >= 40))

    report = render(comparison)
    assert ("commitment" in report.figures) == bool(turbines)
    assert "Priority 50" in report.html


def test_a_circuit_has_a_row_per_node_and_its_own_violations(tmp_path):
    plant = local_plant(build(island_values("village", 900) | {"unbalance_max": 0.005}))
    feeder, scenarios = plant.feeder, make_source(plant).draw("test", 2, 0)
    careful = untrained(plant)

    def eager(observation):
        command = careful(observation).command
        return Decision(command._replace(pickup=np.ones_like(command.pickup)))

    run = rollout(plant, eager, scenarios)
    comparison = Comparison(feeder, scenarios, np.full(2, 1e4), {"eager": run})
    episodes, schedule, buses = tables(comparison, tmp_path)
    assert ",".join(buses[0]) == "controller,episode,step,bus,phase,v_pu,angle_deg,frequency_hz"
    assert len(buses) == 2 * 4 * len(feeder.network.node_names)
    assert int(episodes[0]["unbalance_violations"]) > 0
    assert {row["bus"] for row in schedule if row["name"] == "dairy"} == {"farm.3.1"}

    wanted = {"episode": "1", "step": "2"}.items()
    mill = [row for row in buses if wanted <= row.items() and row["bus"] == "mill"]
    assert [row["phase"] for row in mill] == ["1", "2", "3"]
    phasors = [float(r["v_pu"]) * np.exp(1j * np.radians(float(r["angle_deg"]))) for r in mill]
    (battery,) = (row for row in schedule if wanted <= row.items() and row["kind"] == "ess")
    held_pu = 1 - 0.05 * float(battery["q_kvar"]) / 225
    assert abs(phasors @ ROTATION.conj()) / 3 == pytest.approx(held_pu)

    report = render(comparison)
    assert "phase_limits" in report.figures
    assert "10 buses" in report.html and "unbalance 8" in report.html
