from collections import Counter
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.microgrids import KINDS, TRAITS, kind_and_traits, write_microgrid
from pipeline.checking.problem import read_source
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from solvers.bound import bounds


def generated_source(seed, folder):
    write_microgrid(seed, folder)
    with chdir(folder):
        return read_source(Config.parse(compose((folder / "args.txt").read_text().split(), Config)))


def test_a_seed_decides_every_file(tmp_path):
    def files(seed, name):
        write_microgrid(seed, tmp_path / name)
        return {path.name: path.read_text() for path in (tmp_path / name).iterdir()}

    first, again, other = files(3, "first"), files(3, "again"), files(4, "other")
    assert first == again
    assert all(first[name] != other[name] for name in first)


def test_any_18_seeds_in_a_row_cover_every_kind_and_trait_twice():
    for start in range(80):
        cases = [kind_and_traits(seed) for seed in range(start, start + 18)]
        counts = Counter(name for kind, traits in cases for name in (kind.name, *traits))
        assert min(counts[name] for name in (*(kind.name for kind in KINDS), *TRAITS)) >= 2
        assert counts["72 hours"] == counts["15-minute steps"] == 2


@pytest.mark.parametrize("seed", range(18))
def test_a_microgrid_loads_and_has_its_traits(seed, tmp_path):
    source, (_, traits) = generated_source(seed, tmp_path), kind_and_traits(seed)
    feeder, online = source.feeder, source.draw("validation", 16, 0).online
    rules, turbines = feeder.rules, feeder.turbines
    found = {
        "72 hours": (rules.steps, rules.step_hours) == (72, 1),
        "15-minute steps": (rules.steps, rules.step_hours) == (48, 0.25),
        "slow ramps": (turbines.ramp_up_kw < turbines.p_max_kw / 2).all(),
        "outages": not online.all(),
        "scarce Q": (turbines.q_max_kvar < 0.7 * turbines.p_max_kw).all(),
        "two droop sets": len(feeder.droop.units) == 2,
        "no storage": not len(feeder.storage),
    }
    assert [trait for trait in TRAITS if found[trait]] == traits
    assert 8 <= len(feeder.network.buses) <= {72: 10, 48: 12, 24: 35}[rules.steps]
    assert online[:, :, feeder.droop.units].any(axis=2).all()


def lifted(feeder, limit):
    network, turbines = feeder.network, feeder.turbines
    changes = {
        "voltage": {"rules": feeder.rules.model_copy(update={"v_min_pu": 0.7})},
        "current": {
            "network": replace(network, current_limit_kva=np.full(len(network.buses), np.inf))
        },
        "fuel": {"turbines": replace(turbines, fuel=5 * turbines.fuel)},
        "Q": {"turbines": replace(turbines, q_max_kvar=5 * turbines.q_max_kvar)},
    }
    return replace(feeder, **changes[limit])


@pytest.mark.parametrize(
    ("seed", "limit"), [(1, "voltage"), (16, "current"), (17, "fuel"), (12, "Q")]
)
def test_the_limit_that_a_microgrid_names_binds(seed, limit, tmp_path):
    source = generated_source(seed, tmp_path)
    days = source.draw("validation", 1, 0)
    assert bounds(lifted(source.feeder, limit), days) > 1.01 * bounds(source.feeder, days) > 0
