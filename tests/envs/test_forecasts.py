import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solvers.baselines.catalogue import BaselineSettings
from solvers.learning.bfl.dataset import dataset_key
from solvers.learning.bfl.settings import BflSettings
from tests.feeders import bundled_plant, make_plant, make_source

HOURS = np.arange(5 * 168)
RATING_KW = 200


def source(folder, columns, plant=None, **keys):
    rows = np.column_stack([HOURS, *columns.values()])
    np.savetxt(folder / "w.csv", rows, "%g", ",", header=",".join(["hour", *columns]), comments="")
    return make_source(plant or bundled_plant("36"), "measured", file=str(folder / "w.csv"), **keys)


def test_persistence_is_the_mean_of_the_week_before_and_a_files_own_forecast_stays(tmp_path):
    columns = {"a_actual": HOURS / 1000, "b_forecast": HOURS / 1000, "b_actual": 0 * HOURS}
    drawn = source(tmp_path, columns, make_plant("36", steps=48)).draw("test", 9, seed=0)
    hours = 1000 * drawn.actual_kw[:, :, 0] / RATING_KW
    np.testing.assert_allclose(drawn.forecast_kw[:, :, 1], drawn.actual_kw[:, :, 0])
    expected = np.tile(hours[:, :24] - 4 * 24, 2)  # the middle of the seven days
    np.testing.assert_allclose(1000 * drawn.forecast_kw[:, :, 0] / RATING_KW, expected)


@given(st.integers(1, 100), st.sampled_from([0.25, 1.0]), st.integers(0, 99))
def test_persistence_never_looks_ahead(tmp_path_factory, steps, step_hours, seed):
    folder, plant = (
        tmp_path_factory.mktemp("past"),
        make_plant("36", steps=steps, step_hours=step_hours),
    )
    output = (1 + np.random.default_rng(seed).permutation(len(HOURS))) / 1000  # each hour's own
    before = source(folder, {"pv": output}, plant).draw("train", 1, seed)
    start = np.abs(output - before.actual_kw[0, 0, 0] / RATING_KW).argmin()
    output[start:] = 0
    after = source(folder, {"pv": output}, plant).draw("train", 1, seed)
    assert not after.actual_kw.any()
    np.testing.assert_array_equal(after.forecast_kw, before.forecast_kw)


def test_a_gap_in_the_days_before_costs_no_window(tmp_path):
    gappy = source(tmp_path, {"pv": np.where(HOURS == 100, np.nan, 0.5)})
    assert gappy.weather.skipped == 24
    np.testing.assert_allclose(gappy.draw("train", 400, seed=0).forecast_kw, RATING_KW / 2)


def test_an_exact_forecast_replaces_the_files(tmp_path):
    columns = {"pv_forecast": 0 * HOURS, "pv_actual": HOURS / 1000}
    drawn = source(tmp_path, columns, forecast="exact").draw("test", 5, seed=0)
    np.testing.assert_array_equal(drawn.forecast_kw, drawn.actual_kw)


def test_a_stated_error_has_its_size_grows_and_lasts(tmp_path):
    weather = source(tmp_path, {"pv": 0.4 + 0 * HOURS}, forecast=0.2)
    drawn = weather.draw("train", 4000, seed=0)
    error = drawn.forecast_kw[:, :, 0] / drawn.actual_kw[:, :, 0] - 1
    assert np.abs(error.mean(axis=0)).max() < 0.01
    assert error.std(axis=0)[[5, 23]] == pytest.approx([0.1, 0.2], rel=0.04)
    assert np.corrcoef(error[:, 10], error[:, 11])[0, 1] == pytest.approx(0.85, abs=0.02)
    np.testing.assert_array_equal(drawn.forecast_kw[..., 0], drawn.forecast_kw[..., 1])
    np.testing.assert_array_equal(weather.draw("train", 3, 0).forecast_kw, drawn.forecast_kw[:3])


def test_each_forecast_has_its_own_bfl_dataset(tmp_path):
    sources = [
        source(tmp_path, {"pv": HOURS / 1000}, forecast=k) for k in (None, "exact", 0.1, 0.2)
    ]
    assert len({dataset_key(each, BflSettings(), BaselineSettings()) for each in sources}) == 4
