import subprocess
import sys

import pytest

from envs.errors import InputError
from pipeline import evaluate
from pipeline.checking.problem import read_problem
from pipeline.cluster.placement import Node, Placement, check_this_machine, place
from pipeline.config.composition import choices, compose
from pipeline.config.schema import ClusterSettings, Config
from pipeline.config.search import Search, trial_config
from pipeline.config.sweep_config import SweepConfig
from pipeline.config.yaml_file import read_yaml
from pipeline.evaluation import policy_problem
from solvers.policies.policy import load_policy
from tests.commands import ROOT, run
from tests.stored import FEEDER_36, V2

GROUPS = ("feeder", "scenario", "algo", "sweep", "cluster", "tracking", "experiment")


def config(*arguments):
    return SweepConfig.parse(compose(arguments, SweepConfig))


@pytest.mark.parametrize(
    "choice", [f"{group}={name}" for group in GROUPS for name in choices(group)]
)
def test_every_bundled_config_makes_a_valid_sweep(choice):
    if choice == "scenario=measured":
        assert config(choice, "scenario.file=a, b.csv").scenario.file == "a, b.csv"
    else:
        assert read_problem(config(choice)).search.size >= 2


@pytest.mark.parametrize("sweep", ["smoke", "large"])
@pytest.mark.parametrize("algo", choices("algo"))
def test_every_algorithm_has_a_space_in_every_sweep(algo, sweep):
    assert (
        read_problem(config(f"algo={algo}", f"sweep={sweep}", "feeder=36")).config.algo.name == algo
    )


def test_the_feeder_may_be_named_in_any_way():
    assert config("+feeder=141").feeder == config("feeder=141").feeder == config().feeder
    assert config("+feeder=141_priority").feeder.name == "141_priority"


def test_the_solar_island_has_solar_days_unless_a_scenario_is_named():
    assert config("+feeder=solar_island").scenario == config("scenario=solar").scenario
    assert config("+feeder=solar_island", "scenario=stress").scenario.name == "stress"
    assert config("scenario=uncertain", "+feeder=solar_island").scenario == config().scenario


def test_a_users_file_keeps_its_names_and_finds_its_network(tmp_path):
    (tmp_path / "net").mkdir()
    text = "network: net\nturbines: [{bus: 010, droop: true}, {bus: NO}]\npriorities: {1.10: 3}\n"
    (tmp_path / "my site.yaml").write_text(text, encoding="utf-16")
    feeder = config(f"+feeder={tmp_path}/my site.yaml", "feeder.steps=72").feeder
    assert (feeder.name, feeder.network, feeder.steps) == ("my site", str(tmp_path / "net"), 72)
    assert [turbine.bus for turbine in feeder.turbines] == ["010", "NO"]
    assert feeder.priorities == {"1.10": 3}
    (tmp_path / "twice.yaml").write_text("network: a\nnetwork: b\n")
    with pytest.raises(InputError, match="line 2: network stands twice"):
        config(f"feeder={tmp_path}/twice.yaml")


def test_a_feeder_file_from_windows_is_read_with_a_note(tmp_path, capsys):
    text = "network: net\r\nturbines:\r\n\u00a0 - {bus: Mühle, droop: true}  # 5 €\r\n"
    (tmp_path / "site.yaml").write_bytes(text.encode("cp1252"))
    assert config(f"feeder={tmp_path}/site.yaml").feeder.turbines[0].bus == "Mühle"
    assert "read as Windows-1252" in capsys.readouterr().err


def test_aliases_may_share_a_devices_figures(tmp_path):
    units = "".join(f"  - {{<<: *set, bus: {bus}}}\n" for bus in range(2, 500))
    (tmp_path / "site.yaml").write_text("turbines:\n  - &set {bus: 1, fuel: 7}\n" + units)
    assert read_yaml(tmp_path / "site.yaml")["turbines"][-1] == {"bus": "499", "fuel": 7}


@pytest.mark.parametrize(
    "link",
    [
        '"${feeder.k?}${.k?}"',
        '["${feeder.k?}", "${..k?}"]',
        '"${oc.select:feeder.k?}${feeder.${oc.select:none,k?}}"',
    ],
)
def test_chains_of_references_are_limited(tmp_path, link):
    rows = (f"k{i}: " + link.replace("?", str(i - 1)) for i in range(1, 19))
    (tmp_path / "site.yaml").write_text("\n".join(["k0: " + "x" * 200, *rows]))
    with pytest.raises(InputError, match=r"feeder\.k.* beyond the limit of 20 links and 100,000"):
        compose([f"feeder={tmp_path}/site.yaml"], Config)


def test_a_circle_of_references_is_refused():
    with pytest.raises(InputError, match="Recursive interpolation"):
        compose(["feeder.steps=${feeder.leeway}", "feeder.leeway=${feeder.steps}"], Config)


@pytest.mark.parametrize(
    ("reference", "value"),
    [
        ("${feeder.steps}", 6),
        ("${feeder.turbines[0]}", {"fuel": 6}),
        ("${feeder.${.name}}", 6),
        ("run-${now:%%}", "run-%"),
        ("${oc.env:RELIGHT_UNSET,none}", "none"),
        ("${oc.env:RELIGHT_UNSET,${feeder.name}}", "steps"),
        ("${oc.decode:${oc.env:RELIGHT_STEPS}}", 12),
        ("${oc.select:feeder.absent,3}", 3),
    ],
)
def test_hydras_references_are_resolved(tmp_path, monkeypatch, reference, value):
    monkeypatch.setenv("RELIGHT_STEPS", "12")
    path = tmp_path / "site.yaml"
    path.write_text("name: steps\nsteps: 6\nturbines: [fuel: '${feeder.steps}']\nx: " + reference)
    assert compose([f"feeder={path}"], Config)["feeder"]["x"] == value


def nested_aliases(template):
    rows = (f"k{i}: &k{i} " + template.replace("?", f"*k{i - 1}") for i in range(1, 30))
    return "\n".join(["k0: &k0 {a: 1}", *rows])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nested_aliases("[?, ?, ?, ?, ?, ?, ?, ?, ?]"), "line 5: aliases repeat .* 20,000"),
        (nested_aliases("{<<: [?, ?, ?, ?]}"), "aliases repeat .* 20,000"),
        (nested_aliases("[?]"), "line 20: .* deeper than the limit of 20"),
        ("a: " + "[" * 20 + "]" * 20, "deeper than the limit of 20"),
        ("a: " + "[" * 100_000, "deeper than the limit of 20"),
        ("a: &a [*a]", r"\*a stands within itself"),
    ],
    ids=lambda text: text[-20:],
)
def test_yaml_beyond_the_limits_is_refused_for_that(tmp_path, text, message):
    (tmp_path / "site.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("+feeder=142", "no such feeder. Choose from 123, 141, 141_priority, 33, 36"),
        ("feeder=nowhere.yaml", "nowhere.yaml: No such file"),
        ("alog=cpo", "alog: unknown key. Did you mean algo?"),
        ("algo.gama=0.9", "algo.gama: unknown key. Did you mean gamma?"),
        ("algo.gamma=1.5", "algo.gamma=1.5: it should be less than or equal to 1"),
        ("algo.gamma=0", "algo.gamma=0: it should be greater than 0"),
        ("algo.trust_region=-1", "algo.trust_region=-1: it should be greater than 0"),
        ("algo.trust_region=nan", "finite"),
        ("sweep.space.algo.gamma=[0.9,2]", "algo.gamma=2"),
        ("sweep.space.algo.nothing=[1,2]", "algo.nothing: unknown key"),
        ("sweep.space.algo.damping={low:0.1,high:1}", "a grid needs a list"),
        ("sweep.space.cluster.cpus=[1,2]", "holds for a whole sweep"),
        ("feeder.turbines.0.bus=999", "feeder.turbines.0.bus: the network has no bus 999"),
        ("feeder.turbines=[{bus:3}]", "no droop unit"),
        ("feeder.turbines.99.bus=3", "feeder.turbines.99.bus"),
        ("feeder.storage.0.energy_start_kwh=5000", "feeder.storage.0: energy_start_kwh"),
        ("algo.hidden=[64", "cannot be read"),
        ("smoke", "key=value"),
        ("sweep.trials=100001", "less than or equal to 100000"),
        ("sweep.test_episodes=100001", "less than or equal to 100000"),
        ("algo.episodes=100001", "less than or equal to 100000"),
        ("sweep.bfl.episodes=100001", "less than or equal to 100000"),
        ("sweep.finalist_seeds=101", "less than or equal to 100"),
        ("warm_start=nowhere", "No such file"),
    ],
)
def test_a_mistake_is_named(argument, message):
    with pytest.raises(InputError) as caught:
        read_problem(config(argument))
    assert message in str(caught.value)


def test_a_mistake_ends_a_command_with_one_line_and_leaves_nothing(tmp_path):
    assert len(run(tmp_path, "sweep", "algo.gamma=2", code=2).splitlines()) == 1
    assert "needs 100 CPUs" in run(
        tmp_path, "sweep", "cluster.workers=99", "cluster.cpus=2", code=2
    )
    assert "no such file" in run(tmp_path, "pull", code=2)
    wrong = run(tmp_path, "evaluate", f"policy={FEEDER_36}", "+feeder=33", code=2)
    assert "for feeder 36, not 33" in wrong
    assert all(path.name.startswith("output-") for path in tmp_path.iterdir())


@pytest.mark.parametrize("command", ["sweep", "pull", "evaluate", "check"])
def test_help_is_ours_and_loads_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", f"pipeline.{command}", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert f"python -m pipeline.{command}" in done.stdout
    assert not imported & {"ray", "mlflow", "torch", "cvxpy", "numba", "matplotlib"}


def test_the_default_grid_and_what_the_command_line_does_to_it():
    assert Search(config()).size == 3 * 3
    assert Search(config("sweep.space.seed=[0,1]")).size == 3 * 3 * 2
    assert list(Search(config("algo.gamma=0.9", "seed=4")).space) == ["algo.trust_region"]
    search = Search(config("sweep.space.algo.gamma=[1,0.5]", "sweep.space.feeder.leeway=[0,0.1]"))
    last = trial_config(config(), search.propose(search.size - 1, []))
    assert (search.size, last.algo.gamma, last.feeder.leeway, last.seed) == (12, 0.5, 0.1, 0)


def test_a_range_and_a_list_replace_each_other_on_the_command_line():
    ranged = Search(config("sweep.search=random", "sweep.space.seed={low:3,high:99}"))
    assert (ranged.space["seed"].low, ranged.space["seed"].high) == (3, 99)
    listed = Search(
        config("sweep=large", "sweep.space.seed=[1,2]", "sweep.algo_space.cpo.algo.damping=[0.1,1]")
    )
    assert (listed.space["seed"], listed.space["algo.damping"]) == ([1, 2], [0.1, 1])


def test_random_search_repeats_and_optuna_learns():
    random, optuna = (
        Search(config("sweep=large", f"sweep.search={s}")) for s in ("random", "optuna")
    )
    drawn = [random.propose(number, []) for number in range(40)]
    assert drawn[7] == random.propose(7, []) != drawn[8]
    assert all(30 <= each["algo.trust_region"] <= 3000 for each in drawn)
    finished = [(each, -abs(each["algo.momentum"] - 0.2)) for each in drawn]
    misses = [abs(optuna.propose(40 + n, finished)["algo.momentum"] - 0.2) for n in range(10)]
    assert sum(misses) / 10 < 0.5 * sum(-objective for _, objective in finished) / 40


@pytest.mark.parametrize(
    ("settings", "nodes", "expected"),
    [
        ({}, [(2, 0)], Placement(0, 0, "cpu", 2)),
        ({}, [(12, 1)], Placement(0.25, 2, "cuda", 4)),
        ({}, [(1, 1)], Placement(1, 0, "cuda", 1)),
        ({"workers": 2}, [(64, 1)], Placement(0.25, 2, "cuda", 4)),
        ({"workers": 0}, [(64, 2), (64, 0)], Placement(0.25, 0, "cuda", 8)),
        ({"gpus": 0.4, "workers": 0}, [(64, 2)], Placement(0.4, 0, "cuda", 4)),
        ({"device": "cpu"}, [(12, 1)], Placement(0, 0, "cpu", 12)),
        ({"gpus": 0.5, "workers": 3}, [(2, 1), (30, 0)], Placement(0.5, 3, "cuda", 2)),
        ({"gpus": 1, "autoscale": True}, [(0, 0)], Placement(1, 2, "cuda", 1)),
    ],
)
def test_placement_fits_the_machines(settings, nodes, expected):
    assert place(ClusterSettings(**settings), [Node(*each) for each in nodes]) == expected


@pytest.mark.parametrize(
    "settings", [{"gpus": 2}, {"workers": 4}, {"gpus": 1.5}, {"device": "cuda:1"}]
)
def test_what_the_cluster_can_never_meet_is_refused(settings):
    with pytest.raises(InputError, match=f"cluster.{next(iter(settings))}"):
        place(ClusterSettings(**settings), [Node(2, 1), Node(2, 1)])


def test_a_policys_bundled_feeder_brings_its_scenario_unless_one_is_named():
    def scenario(*arguments):
        given = evaluate.EvaluateConfig.parse(compose(arguments, evaluate.EvaluateConfig))
        return policy_problem._bundled_scenario(load_policy(V2 / "policies/solar_island"), given)

    assert (
        scenario("scenario.bias=[1,1]") == config("scenario=solar", "scenario.bias=[1,1]").scenario
    )
    assert scenario("scenario=stress").name == "stress"
    assert scenario("scenario.file=a.csv").name == "measured"


@pytest.mark.parametrize(
    ("device", "reason"),
    [("cuda", "torch cannot use it"), ("mps", "torch cannot use it"), ("cuda:1", "only its own")],
)
def test_a_device_that_torch_cannot_use_is_refused_with_a_reason(device, reason):
    import torch

    if device == "cuda" and torch.cuda.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match=f"cluster.device={device}: .*{reason}"):
        check_this_machine(ClusterSettings(device=device))
