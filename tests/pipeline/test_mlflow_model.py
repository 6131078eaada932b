import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from dataclasses import asdict, replace
from http.client import HTTPConnection
from pathlib import Path

import mlflow.pyfunc
import pytest
from mlflow.exceptions import MlflowException

from pipeline.mlflow_model import POLICY_FOLDER, save_model
from solvers.policies.policy import load_policy
from solvers.runtime import Runtime, UnusualInputWarning
from tests.feeders import bundled_plant
from tests.outages import hybrid
from tests.solvers.random_controllers import random_policy
from tests.stored import FEEDER_36

ROOT = Path(__file__).parents[2]
ODD_NAMES = ('Wind "Süd" 1.a', "step")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    policy = load_policy(FEEDER_36)
    renewables = replace(policy.feeder.renewables, names=ODD_NAMES)
    folder = tmp_path_factory.mktemp("mlflow") / "model"
    save_model(replace(policy, feeder=replace(policy.feeder, renewables=renewables)), folder)
    return folder


@pytest.fixture
def example(folder):
    return json.loads((folder / "serving_input_example.json").read_text())["inputs"]


def expected(folder, request):
    return asdict(Runtime.load(folder / POLICY_FOLDER).decide(**request))


def test_the_model_holds_no_pickle_and_names_its_requirements(folder):
    assert list(folder.parent.iterdir()) == [folder]
    suffixes = {path.suffix for path in folder.rglob("*")}
    assert suffixes == {"", ".json", ".md", ".safetensors", ".txt", ".yaml"}
    requirements = (folder / "requirements.txt").read_text().split()
    assert [line.split("==")[0] for line in requirements] == ["mlflow", "relight-microgrid"]


def test_pyfunc_gives_the_runtimes_set_points(folder, example):
    model = mlflow.pyfunc.load_model(str(folder))
    (first,) = model.predict(model.input_example)
    assert first == expected(folder, example)
    assert set(first) == set(model.metadata.get_output_schema().input_names())
    assert set(ODD_NAMES) < set(first["p_kw"])

    later = example | first["next_state"]
    assert model.predict([example, later]) == [first, expected(folder, later)]
    with pytest.raises(MlflowException, match="step=99: give a whole number"):
        model.predict(example | {"step": 99})
    later["triped"] = later.pop("tripped")
    with pytest.raises(MlflowException, match=r"missing inputs \['tripped'\]"):
        model.predict(later)


def test_a_model_without_a_turbine_takes_demand_in_some_rows(tmp_path):
    origin = {"start_hour": "any", "profile_hour": 0, "demand_error": 0.1}
    save_model(replace(random_policy(bundled_plant("solar")), origin=origin), tmp_path / "model")
    model = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    full = json.loads((tmp_path / "model/serving_input_example.json").read_text())["inputs"]
    bare = {key: value for key, value in full.items() if key not in ("demand_kw", "start_hour")}
    rows = [full, bare, full | {"start_hour": 18, "demand_forecast_kw": {"Mast": [9] * 24}}]
    with pytest.warns(UnusualInputWarning):
        answers = [expected(tmp_path / "model", row) for row in rows]
        assert model.predict(rows) == answers
    assert model.predict(model.input_example) == answers[:1]
    assert not answers[0]["warnings"] and answers[0]["p_kw"] != answers[2]["p_kw"]


def test_an_open_ended_model_takes_any_step_deliveries_lockouts_and_no_forecast(tmp_path):
    plant, _ = hybrid(deliveries=[{"unit": "diesel", "fuel": 2000, "hour": [20, 40]}])
    origin = {"start_hour": "any", "profile_hour": "start"}
    save_model(replace(random_policy(plant), origin=origin), tmp_path / "model")
    model = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    first = json.loads((tmp_path / "model/serving_input_example.json").read_text())["inputs"]
    late = first | {"step": 7200, "last_delivery": {"diesel": 30}, "locked_out": ["shops"]}
    del late["forecast_kw"]
    answers = [expected(tmp_path / "model", row) for row in (first, late)]
    assert model.predict([first, late]) == answers
    assert model.predict(late) == answers[1:]
    assert answers[1]["pickup"]["shops"] == 0 < answers[0]["pickup"]["shops"]
    assert answers[1]["next_state"]["last_delivery"] == {"diesel": 30}


def call(port, method, path, body=None):
    with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        connection.request(method, path, body, {"Content-Type": "application/json"})
        response = connection.getresponse()
        return response.status, response.read()


@pytest.fixture(scope="module")
def post(folder, tmp_path_factory):
    """Start a real `mlflow models serve`, and return a function that posts inputs to it."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # MLflow starts uvicorn by name.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    log = tmp_path_factory.mktemp("server") / "log"
    options = f"--env-manager local --host 127.0.0.1 --port {port}".split()
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", "mlflow", "models", "serve", "-m", folder, *options],
            cwd=log.parent,
            env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def post(inputs):
        status, body = call(port, "POST", "/invocations", json.dumps({"inputs": inputs}))
        return status, json.loads(body)

    try:
        for _ in range(1500):
            assert server.poll() is None, log.read_text()
            with suppress(ConnectionError):
                if call(port, "GET", "/ping")[0] == 200:
                    break
            time.sleep(0.2)
        yield post
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.mark.filterwarnings("ignore::solvers.runtime.UnusualInputWarning")
def test_the_server_gives_the_runtimes_set_points(post, folder, example):
    whole_numbers = {"turbine_kw": {"mt_702": 150, "mt_708": 0}, "tripped": ["ess_704"]}
    demand = {"demand_kw": {"701": 50}, "demand_forecast_kw": {"712": [9] * 24}, "start_hour": 3}
    requests = [example, example | whole_numbers, example | demand]
    answers = json.loads(json.dumps([expected(folder, request) for request in requests]))
    assert answers[1]["warnings"]
    assert post(example) == (200, {"predictions": answers[:1]})
    assert post(requests) == (200, {"predictions": answers})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy_kwh": {"ess_704": 2000, "ess_710": 500}}, "energy_kwh['ess_704'] is 2000"),
        ({"fuel": {"mt_702": None, "mt_708": 500}}, "fuel['mt_702'] is None"),
        ({"fuel": {"mt_702": 500}}, "fuel: 'mt_708' is missing"),
        ({"forecast_kw": dict.fromkeys(ODD_NAMES, (60, -60))}, "[1] is -60"),
        ({"tripped": ["nobody"]}, "there is no unit 'nobody'"),
        ({"demand_kw": {"701": -50}}, "demand_kw['701'] is -50"),
    ],
)
def test_the_server_answers_bad_input_with_400_and_the_cause(post, example, changes, message):
    status, body = post(example | changes)
    assert status == 400
    assert message in body["message"]
