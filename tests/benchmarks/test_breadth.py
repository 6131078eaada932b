import json

from benchmarks.breadth import Result, prepare, run_case, summary, table_row

RESULT = Result("campus", 0.99, 0, 0.8, 0.9, "mpc_full", 0.995, 0, -0.5, "trial-3", 61.2)


def test_a_copy_finds_the_files_outside_its_folder_and_leaves_old_sweeps_behind(tmp_path):
    case = tmp_path.resolve() / "cases" / "a"
    (case / "relight").mkdir(parents=True)
    (case / "args.txt").write_text("+feeder=feeder.yaml scenario.file=../../year.csv\n")
    _, arguments = prepare(str(case), tmp_path / "out" / "a")
    assert arguments == ["+feeder=feeder.yaml", f"scenario.file={tmp_path.resolve()}/year.csv"]
    assert [path.name for path in (tmp_path / "out" / "a").iterdir()] == ["args.txt"]


def test_a_case_with_a_result_is_not_run_again(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(RESULT._asdict()))
    assert table_row("a", run_case("no such folder", tmp_path, [])) == (
        "| a | campus | 0.9900 | 0 | 0.8000 | 0.9000 | 0.9950 (`mpc_full`) | 0 | -0.50 | nan "
        "| trial-3 | 61 |"
    )


def test_the_summary_counts_a_failed_sweep_as_a_miss():
    behind = RESULT._replace(winner=0.97, gap_points=-2.5, violations=4)
    assert summary({"a": RESULT, "b": behind, "c": None}) == [
        "Within 0.5 points of the better MPC, or ahead: 1 of 3 (33%).",
        "Worst gap: -2.50 points, on b.",
        "Mean score ratios: winner 0.9800, untrained 0.8000, greedy 0.9000, mpc 0.9950.",
        "Winners with a violation: b.",
        "Sweeps that failed: c.",
    ]
