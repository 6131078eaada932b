import base64
import re
from dataclasses import replace

import numpy as np
import pytest

from pipeline.evaluation.comparison import Curve, summaries
from pipeline.report import render
from pipeline.report.findings import findings
from pipeline.report.training_charts import drawable, learning_chart, map_chart
from tests.pipeline.comparisons import make_comparison, with_filter, with_scores

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

CURVES = [
    Curve(0.9, 0.1, 0, [0, 10], [0.5, 0.9]),
    Curve(0.9, 0.1, 1, [0, 10], [0.7, 0.8]),
    Curve(0.9, 0.1, 2, [0], [0.3]),
    Curve(1.0, 0.2, 0, [0, 10], [0.6, float("nan")]),
    Curve(1.0, 0.1, 0, [], []),
]


@pytest.fixture(scope="module")
def comparison():
    return make_comparison(names=["<b>x</b>$\\nosuch$"])


def test_the_whole_page_is_self_contained_and_keeps_names_as_text(comparison):
    named = replace(with_filter(comparison), feeder=replace(comparison.feeder, name="<b>x</b>"))
    report = render(named, CURVES)
    assert set(report.figures) == {
        *("score", "load", "dispatch", "stores", "feeder", "voltage"),
        *("learning", "settings_map", "gaps", "survival"),
    }
    embedded = re.findall(r'src="data:image/png;base64,([^"]+)"', report.html)
    assert {base64.b64decode(image) for image in embedded} == set(report.figures.values())
    assert all(png.startswith(b"\x89PNG") for png in report.figures.values())
    assert not re.search(r'(src|href)="(?!data:)|url\(|<script|@import', report.html)
    assert "<b>" not in report.html
    assert "feeder &lt;b&gt;x&lt;/b&gt;</h1>" in report.html
    assert "episode 1, step 2" in report.html


def test_one_blacked_out_episode_on_a_bare_feeder_leaves_sections_out():
    bare = make_comparison(1, storage=[], renewables=[])
    run = bare.trajectories["policy"]
    dark = replace(run, flows=run.flows._replace(voltage_pu=0 * run.flows.voltage_pu))
    report = render(replace(bare, trajectories={"greedy": dark}), title="A & B")
    assert "<h1>A &amp; B</h1>" in report.html
    assert not {"learning", "settings_map", "gaps"} & set(report.figures)
    assert not re.search("<h2>(Training|Relaxation gaps|Safety filter)|>nan<", report.html)


@pytest.mark.parametrize(
    ("mpc", "sentence", "warning"),
    [
        ([920, 921], "mpc beats the policy by 2.05 points on the 2 episodes that both ran.", True),
        ([880, 879], "The policy beats mpc by 2.05 points on the 2 episodes that both ran.", False),
        ([950, 870], "mpc is ahead of the policy by 1.00 points", True),
        ([900, 900], "The policy is level with mpc", False),
    ],
)
def test_it_says_who_wins(comparison, mpc, sentence, warning):
    scored = with_scores(comparison, mpc=mpc, policy=[900, 900, 0])
    first, last = findings(scored, summaries(scored))
    assert first.text.startswith(sentence)
    assert (first.warning, last.text) == (warning, "No controller broke a limit.")


def test_it_says_what_went_wrong(comparison):
    scored = with_scores(comparison, policy=[900] * 3, mpc=[900] * 2)
    scored.trajectories["policy"].outcomes.violations[0, :, 3] = True
    failing = replace(scored.trajectories["mpc"], notes={"solve_failed": np.eye(3, 2)})
    scored.trajectories["mpc"] = failing
    text = " ".join(finding.text for finding in findings(scored, summaries(scored)))
    assert (
        "mpc has fewer violations than the policy on the 2 episodes that both ran: 0 against 2"
        in text
    )
    assert "policy has 3 violations (ramp 3)" in text
    assert "mpc found no plan in 2 steps" in text


def test_curves_are_means_over_the_trials_still_running():
    curves = drawable(CURVES)
    assert learning_chart(curves).axes[0].lines[0].get_ydata() == pytest.approx([50, 85])
    cells = map_chart(curves).axes[0].images[0].get_array().filled(0)
    assert cells == pytest.approx(np.array([[200 / 3, 0], [0, 60]]))


def test_many_continuous_trials_are_grouped():
    draws = np.random.default_rng(0).random((500, 3))
    curves = [Curve(gamma, region, 0, [0], [ratio]) for gamma, region, ratio in draws]
    assert [len(ax.lines) for ax in learning_chart(curves).axes] == [4] * 4
    assert map_chart(curves).axes[0].images[0].get_array().shape == (8, 8)


def test_a_warning_comes_first_and_figures_are_labelled(comparison):
    scored = with_scores(comparison, policy=[1060, 1061, 1062], mpc=[990, 990])
    scored.trajectories["policy"].outcomes.violations[0, 0, 0] = True
    labelled = replace(
        scored,
        weeks=np.array([2, 7, 7]),
        alone_seconds={"policy": 0.5},
        failures={"bfl": "Traceback\nValueError: <i>"},
    )
    html = render(labelled, warning="No trial is safe.").html
    assert html.index("No trial is safe.") < html.index("<h2>Findings")
    for text in ("*106.10", "but with violations", "from 2 weeks", "in a batch of 3", "0.50 s"):
        assert text in html
    assert "bfl failed, and is left out: ValueError: &lt;i&gt;" in html
