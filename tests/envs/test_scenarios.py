import numpy as np
import pytest

from envs.errors import InputError
from envs.grid.feeder_record import feeder_from_record, feeder_to_record, fingerprint
from envs.simulation.plant import observe
from envs.simulation.signals import initial_state
from tests.feeders import bundled_plant, make_plant, make_source


def test_the_forecast_is_the_documented_sine():
    scenarios = make_source(bundled_plant("141"), "perfect").draw("test", 1, 0)
    assert scenarios.forecast_kw[0, 12, 0] == pytest.approx(14 * 67.3 * 1.3)
    assert scenarios.forecast_kw[0, 6, 2] == pytest.approx(14 * 67.3 * (1 + 0.3 * np.sin(1.2)))
    np.testing.assert_array_equal(scenarios.actual_kw, scenarios.forecast_kw)


@pytest.mark.parametrize(
    ("name", "low", "high"), [("paper", 0.75, 1.25), ("uncertain", 0.45, 1.375), ("stress", 0, 2)]
)
def test_actual_output_fills_its_range(name, low, high):
    scenarios = make_source(bundled_plant("36"), name).draw("train", 2000, 0)
    ratio = scenarios.actual_kw / scenarios.forecast_kw
    assert low <= ratio.min() < low + 0.02
    assert high - 0.02 < ratio.max() <= high


def test_a_solar_day_is_an_arc_between_dark_nights_with_clouds_of_its_own():
    plant = make_plant("36", steps=48)
    forecast_kw, actual_kw, *_ = make_source(plant, "solar").draw("train", 500, 0)
    lit = [hour for hour in range(48) if 6 < hour % 24 < 18]
    assert np.flatnonzero(actual_kw.any(axis=(0, 2))).tolist() == lit
    np.testing.assert_allclose(forecast_kw[:, 8], forecast_kw[:, 12] / 2)
    first_noon, second_noon = forecast_kw[:, [12, 36], 0].T
    assert (first_noon.min(), first_noon.max()) == pytest.approx((51, 170), abs=1)
    assert abs(np.corrcoef(first_noon, second_noon)[0, 1]) < 0.15
    ratio = actual_kw[:, lit] / forecast_kw[:, lit]
    assert (ratio.min(), ratio.max()) == pytest.approx((0.48, 1.44), abs=0.02)


def test_a_seed_draws_the_days_that_stored_sweeps_met():
    days = make_source(bundled_plant("36"), "stress").draw("test", 4, 0)
    assert days.actual_kw.sum() == pytest.approx(13486.735770168285, rel=1e-12)


@pytest.mark.parametrize("scenario", ["stress", "solar"])
def test_splits_are_disjoint_and_a_longer_draw_extends_a_shorter(scenario):
    source = make_source(bundled_plant("36"), scenario, outages=[{}])
    days = [source.draw(split, 50, 0).actual_kw for split in ("train", "validation", "test")]
    assert len(np.unique(np.concatenate(days), axis=0)) == 150
    for short, long in zip(
        source.draw("test", 3, 7)[:3], source.draw("test", 9, 7)[:3], strict=True
    ):
        np.testing.assert_array_equal(short, long[:3])


def test_an_outage_is_seen_only_once_it_has_happened():
    plant = bundled_plant("36")
    scenarios = make_source(plant, outages=[{"unit": "res_707", "step": 5}]).draw("test", 1, 0)
    before, after = (
        observe(plant.feeder, scenarios, t, initial_state(plant.feeder, 1)) for t in (4, 5)
    )
    assert before.online.all()
    assert before.forecast_kw.all()
    assert after.online[0].tolist() == [True, True, True, True, False, True]
    assert after.available_kw[0, 0] == 0


def test_random_outages_spare_the_last_droop_unit():
    online = make_source(bundled_plant("36"), outages=[{}]).draw("train", 200, 0).online[:, -1]
    assert (~online).sum(axis=1).tolist() == [1] * 200
    assert (~online).any(axis=0).tolist() == [False, True, True, True, True, True]
    with pytest.raises(InputError, match="every droop unit trips"):
        make_source(bundled_plant("36"), outages=[{"unit": "mt_702"}])


def test_bundled_feeders_have_their_documented_figures():
    weak, priority = bundled_plant("33").feeder, bundled_plant("141_priority").feeder
    assert weak.units.q_max_kvar.tolist() == [840] * 7
    assert weak.turbines.fuel.tolist() == [12 * 930] * 3
    assert weak.turbines.fuel_per_kwh.tolist() == [0.9] * 3
    assert priority.loads.names[:3] == ("8", "9", "12")
    assert priority.loads.priority[:11].tolist() == [5, 1, 2, 1, 1, 2, 1, 5, 1, 2, 5]


def test_a_feeder_survives_its_record_and_its_fingerprint_follows_its_figures():
    feeder = bundled_plant("36").feeder
    assert fingerprint(feeder_from_record(feeder_to_record(feeder))) == fingerprint(feeder)
    assert fingerprint(make_plant("36", name="other").feeder) == fingerprint(feeder)
    assert fingerprint(make_plant("36", leeway=0.03).feeder) != fingerprint(feeder)
