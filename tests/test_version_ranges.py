"""The declared ranges, against the versions that the tests were run with."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.commands import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RANGES = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}
LINES = (ROOT / "constraints.txt").read_text().splitlines()
TESTED = dict(line.split("==") for line in LINES if "==" in line)


def test_every_tested_version_is_in_its_range():
    assert [name for name in RANGES.keys() & TESTED if TESTED[name] not in RANGES[name]] == []


def test_ray_is_held_to_the_tested_release_since_we_use_its_private_parts():
    tested = Version(TESTED["ray"])
    assert [f"{tested.major}.{tested.minor + step}" in RANGES["ray"] for step in (-1, 1)] == [0, 0]


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("cvxpy", "1.8.0"),  # a feeder without storage has variables of size zero
        ("filelock", "3.12.0"),  # does not make a lock's folder
        ("pydantic", "2.10.0"),  # cannot give a field's default from its factory
        ("scipy", "1.14.0"),  # `random_array` has no `rng`
        ("scs", "3.2.4.post1"),  # built for numpy 1
    ],
)
def test_a_version_that_is_known_to_fail_is_outside_its_range(name, version):
    assert version not in RANGES[name]
