"""A pulled folder on a site's machine: what it needs installed, and what loading compiles."""

import json
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from solvers import requirements
from solvers.policies.policy import load_policy, save_policy
from tests.commands import ROOT
from tests.outages import hybrid
from tests.solvers.runtime.sites import policy_for
from tests.stored import FEEDER_36, V3
from tests.test_version_ranges import PROJECT


def installed_with(lines):
    """Return the distributions that pip installs for these requirements."""
    wanted = [
        each
        for each in map(Requirement, lines)
        if not each.marker or each.marker.evaluate({"extra": ""})
    ]
    names = {canonicalize_name(each.name) for each in wanted}
    return names.union(*(installed_with(metadata.requires(name) or ()) for name in names))


@pytest.mark.parametrize(
    "stored", [None, V3 / "policies/village_set", V3 / "policies/set", FEEDER_36]
)
def test_the_listed_packages_suffice_and_nothing_is_compiled_after_loading(tmp_path, stored):
    save_policy(load_policy(stored) if stored else policy_for(hybrid()[0]), tmp_path)
    listed = installed_with((tmp_path / "requirements.txt").read_text().splitlines()[1:])
    modules = [
        module
        for module, owners in metadata.packages_distributions().items()
        if listed & set(map(canonicalize_name, owners))
    ]
    assert not {"torch", "ray", "mlflow", "cvxpy", "yaml", "pandas"} & set(modules)
    command = [
        sys.executable,
        Path(__file__).with_name("at_a_site.py"),
        ",".join(modules),
        tmp_path,
    ]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["filtered"] > 0 and found["late"] == []


def test_the_listed_ranges_are_the_projects():
    assert set(requirements.PACKAGES) < set(PROJECT["dependencies"])


def test_a_users_own_requirements_are_not_replaced(tmp_path):
    (tmp_path / "requirements.txt").write_text("pymodbus\n")
    save_policy(load_policy(FEEDER_36), tmp_path)
    assert (tmp_path / "requirements.txt").read_text() == "pymodbus\n"
