import csv

import pytest

from pipeline.evaluation.tables import write_tables
from tests.pipeline.comparisons import make_comparison, with_filter


def tables(comparison, out):
    write_tables(comparison, out)
    assert {path.name for path in out.iterdir()} == {"episodes.csv", "schedule.csv", "buses.csv"}
    texts = ((out / f"{name}.csv").read_text("utf-8") for name in ("episodes", "schedule", "buses"))
    return [list(csv.DictReader(text.splitlines())) for text in texts]


def test_headers_and_sizes(tmp_path):
    episodes, schedule, buses = tables(make_comparison(), tmp_path / "new")
    assert ",".join(episodes[0]).startswith(
        "controller,episode,score,bound,served_kwh,shed_kwh,violations,decision_seconds,"
    )
    assert ",".join(schedule[0]) == (
        "controller,episode,step,kind,name,bus,requested_kw,p_kw,q_kvar,available_kw"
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
