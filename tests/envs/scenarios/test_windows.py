"""How a measured series is cut into the windows of training, validation and test."""

import numpy as np
import pytest

from envs.errors import InputError
from envs.scenarios.weather.splits import SPLITS
from solvers.baselines.catalogue import BaselineSettings
from solvers.learning.bfl.dataset import dataset_key
from solvers.learning.bfl.settings import BflSettings
from tests.feeders import make_plant, make_source

WEEK, YEAR = 168, 8760


def source(folder, steps, hours=YEAR, **keys):
    times = np.datetime64("2023-01-01T00:00") + np.arange(hours) * np.timedelta64(1, "h")
    rows = [f"{time}Z,{hour % 7 / 10}" for hour, time in enumerate(times)]
    (folder / "year.csv").write_text("\n".join(["time,wind_actual", *rows]))
    plant = make_plant("36", steps=steps)
    return make_source(plant, "measured", file=str(folder / "year.csv"), **keys)


@pytest.mark.parametrize("steps", [85, 144, 167, 168, 169, 252, 335, 336, 337, 504])
def test_long_episodes_start_in_every_season_and_at_every_hour_with_no_leak(tmp_path, steps):
    starts = source(tmp_path, steps).weather.starts
    assert len(starts["train"]) >= 700
    assert set(starts["train"] // (YEAR // 4)) == {0, 1, 2, 3}
    used = np.zeros((len(SPLITS), YEAR), bool)
    for own, split in zip(used, SPLITS, strict=True):
        assert set(starts[split] % 24) == set(range(24))
        own[starts[split][:, None] + np.arange(steps)] = True
    assert used.sum(axis=0).max() == 1


def test_a_week_from_the_evening(tmp_path):
    starts = source(tmp_path, WEEK, start_hour=18, forecast="exact").weather.starts
    assert [len(starts[split]) for split in SPLITS] == [16 * 7, 5 * 7, 5 * 7]


@pytest.mark.parametrize(
    ("steps", "keys"), [(1, {}), (24, {}), (72, {}), (84, {}), (160, {"split_weeks": 1})]
)
def test_short_episodes_take_single_weeks_in_turn(tmp_path, steps, keys):
    starts = source(tmp_path, steps, 52 * WEEK, forecast="exact", **keys).weather.starts
    for split, turns in zip(SPLITS, ({0, 3, 4}, {1}, {2}), strict=True):
        weeks = [week for week in range(52) if week % 5 in turns]
        expected = [WEEK * week + hour for week in weeks for hour in range(WEEK - steps + 1)]
        assert starts[split].tolist() == expected


def test_a_short_file_has_short_turns_and_is_told_how_much_is_enough(tmp_path):
    assert len(source(tmp_path, 120, 3 * WEEK).weather.starts["test"]) == 49
    with pytest.raises(InputError, match="Give 6 weeks or more"):
        source(tmp_path, WEEK, 5 * WEEK, start_hour=18)
    assert len(source(tmp_path, WEEK, 6 * WEEK, start_hour=18).weather.starts["test"]) == 7


def test_other_windows_or_another_clock_make_another_dataset(tmp_path):
    choices = [{}, {"split_weeks": 1}, {"timezone": "Europe/London"}]
    sources = [source(tmp_path, 100, 20 * WEEK, **keys) for keys in choices]
    assert len({dataset_key(each, BflSettings(), BaselineSettings()) for each in sources}) == 3
