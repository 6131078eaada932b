"""docs/files.md is the reference for users' files, so it must keep up with the code."""

import re
from pathlib import Path

import pytest
import yaml

from envs.grid import feeder_settings as settings
from envs.grid import outage
from envs.readers import read_load_profile, read_network
from envs.readers.networks.tabular.columns import LINE_COLUMNS, LOAD_COLUMNS
from envs.readers.weather.meters import DemandColumn
from envs.readers.weather.series import read_weather
from envs.scenarios.settings import OUTAGE_KEYS, Outage
from tests.circuits import build, master
from tests.networks import voltages, write_tables
from tests.outages import hybrid

PAGE = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
MODELS = (
    settings.FeederSettings,
    settings.TurbineSettings,
    settings.StorageSettings,
    settings.RenewableSettings,
    Outage,
    DemandColumn,
)


def test_every_key_and_column_is_described():
    keys = {*LINE_COLUMNS, *LOAD_COLUMNS, *(key for model in MODELS for key in model.model_fields)}
    assert not {key for key in keys if f"`{key}`" not in PAGE}


def test_the_page_on_outages_has_every_key_and_a_valid_example():
    page = (Path(__file__).parents[2] / "docs" / "outages.md").read_text()
    models = (outage.Duration, outage.Delivery, outage.Failure, outage.SurvivalTarget)
    assert not {key for model in models for key in model.model_fields if f"`{key}`" not in page}
    example = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    assert set(example) == set(OUTAGE_KEYS) and hybrid(**example)[0].feeder.rules.steps == 306


def test_the_example_on_a_circuit_is_read():
    page = (Path(__file__).parents[2] / "docs" / "three-phase.md").read_text()
    values = yaml.load(re.search(r"```yaml\n(.*?)```", page, re.S)[1], yaml.BaseLoader)
    loads = build(values | {"name": "13", "network": str(master("ieee13"))}).loads
    priority = dict(zip(loads.names, loads.priority, strict=True))
    assert [priority[name] for name in ("634c", "675b", "675a", "675c")] == [5, 3, 2, 1]


def test_the_example_tables_are_read(tmp_path):
    lines, loads, profile, weather = re.findall(r"```csv\n(.*?)```", PAGE, re.S)
    network = read_network(write_tables(tmp_path, lines, loads))
    assert network.base_kv.tolist() == [11, 11, 11, 0.4]
    assert voltages(network)["Village"] == pytest.approx(0.989, abs=1e-3)
    (tmp_path / "profile.csv").write_text(profile)
    multipliers = read_load_profile(tmp_path / "profile.csv", ["Dock", "Village"], 3)
    assert multipliers[2].tolist() == [0.2, 1.1]
    (tmp_path / "weather.csv").write_text(weather)
    file = read_weather(tmp_path / "weather.csv")
    assert file.series([file.contents.sites["pv"]]).values[1, 1] == 0.3
