"""An outage's length, start state, deliveries and failures, against closed forms and samples."""

import numpy as np
import pytest
from scipy.stats import kstest, weibull_min

from envs.errors import InputError
from envs.grid.outage import Duration
from envs.scenarios.events import expected_deliveries
from envs.simulation.plant import observe
from envs.simulation.rollout import start_state
from tests.outages import BATTERY, TANK, hybrid, island

TRUCK = {"unit": "diesel", "fuel": 500, "hour": [4, 10], "probability": 0.7, "every_hours": 12}


@pytest.mark.parametrize(("median", "p90"), [(37, 160), (8, 12), (73, 281), (2, 100)])
def test_the_duration_is_the_weibull_through_both_figures(median, p90):
    duration, hours = Duration(median_hours=median, p90_hours=p90), np.linspace(0, p90, 9)
    assert duration.chance(np.array([0.0, median, p90])) == pytest.approx([1, 0.5, 0.1])
    weibull = weibull_min(duration.shape, scale=median / np.log(2) ** (1 / duration.shape))
    assert duration.chance(hours, 5.0) == pytest.approx(weibull.sf(hours + 5) / weibull.sf(5))
    assert duration.hours_until(0.3, 5.0) == pytest.approx(weibull.isf(0.3 * weibull.sf(5)) - 5)
    assert duration.steps_ahead(0.5) == min(np.ceil(2 * weibull.isf(0.02)), 2 * 14 * 24)


def test_start_states_are_uniform_and_independent():
    battery = BATTERY | {"energy_min_kwh": 200}
    source = hybrid({"storage": [battery]}, start_charge=[0.25, 0.75], start_fuel=[0.1, 0.5])[1]
    state = start_state(source.feeder, source.draw("test", 2000, 0))
    charge, fuel = state.energy_kwh[:, 0], state.fuel[:, 0]
    assert kstest(charge, "uniform", (400, 400)).pvalue > 0.01
    assert kstest(fuel, "uniform", (400, 1600)).pvalue > 0.01
    assert abs(np.corrcoef(charge, fuel)[0, 1]) < 0.07


def test_more_episodes_or_other_odds_leave_the_first_draws_as_they_are():
    odds = {"start_fuel": [0, 1], "deliveries": [TRUCK], "failures": {"pv": {"mttf_hours": 50}}}
    source = hybrid(demand_error=0.1, **odds)[1]
    few, many = source.draw("test", 5, 0), source.draw("test", 50, 0)
    assert all(
        ours is None or (ours == all_[:5]).all() for ours, all_ in zip(few, many, strict=True)
    )
    assert (hybrid()[1].draw("test", 5, 0).actual_kw == few.actual_kw).all()


@pytest.mark.parametrize("step", [0, 6, 10, 19])
@pytest.mark.parametrize("change", [{}, {"every_hours": None}, {"hour": 7}, {"probability": 1}])
def test_the_fuel_expected_is_the_mean_of_what_comes(step, change):
    source = island({"steps": 36}, deliveries=[TRUCK | change])[1]
    feeder, drawn = source.feeder, source.draw("test", 4000, 0)
    last = observe(feeder, drawn, step, start_state(feeder, drawn)).last_delivery
    expected, came = expected_deliveries(feeder, step, last, 16), drawn.delivered[:, step:]
    lately = last[:, 0] > step - 4
    for rows in (rows for rows in (lately, ~lately) if rows.any()):
        ours, theirs = expected[rows, 1:].mean(axis=0), came[rows, 1:16].mean(axis=0)
        assert ours.cumsum() == pytest.approx(theirs.cumsum(), abs=1200 / np.sqrt(rows.sum()))


@pytest.mark.parametrize(("tank", "fuel"), [({}, 4000), ({"fuel_max": 4200}, 4200)])
def test_a_tank_takes_no_more_than_it_holds(tank, fuel):
    at_once = {"unit": "diesel", "fuel": 500, "hour": 0}
    source = island({"turbines": [TANK | tank]}, deliveries=[at_once])[1]
    assert start_state(source.feeder, source.draw("test", 1, 0)).fuel.item() == fuel


def test_units_fail_for_good_and_each_on_its_own():
    failures = {"diesel": {"availability": 0.9, "mttf_hours": 20}, "battery": {"availability": 0.5}}
    online = hybrid({"step_hours": 0.5}, failures=failures)[1].draw("test", 4000, 0).online
    diesel = 0.9 * (1 - 0.5 / 20) ** np.arange(1, online.shape[1] + 1)
    assert online[..., 0].mean(axis=0) == pytest.approx(diesel, abs=0.025)
    assert (online[..., 0] & online[..., 1]).mean(axis=0) == pytest.approx(diesel / 2, abs=0.025)
    assert (online[:, 1:] <= online[:, :-1]).all() and online[..., 2].all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duration": {"median_hours": 37, "p90_hours": 20}}, r"p90_hours \(20\), must lie above"),
        ({"deliveries": [TRUCK | {"unit": "deisel"}]}, "0.unit: there is no unit deisel.*diesel"),
        ({"deliveries": [TRUCK | {"unit": "battery"}]}, "battery is a battery, and has no tank"),
        ({"deliveries": [TRUCK | {"probability": 1.5}]}, r"scenario\.deliveries\.0\.probability"),
        ({"deliveries": [TRUCK | {"hour": [9, 3]}]}, "hour.*give the lower figure first"),
        ({"failures": {"deisel": {}}}, "scenario.failures: there is no unit deisel"),
        ({"failures": {"diesel": {"availability": 98}}}, r"failures\.diesel\.availability"),
        ({"start_fuel": [0.5, 2]}, r"scenario\.start_fuel"),
        ({"feeder": {"critical": {"loads": ["hospitl"]}}}, "there is no load hospitl.*hospital"),
        ({"feeder": {"critical": {"hours": 9, "probability": 99}}}, r"critical\.probability"),
        ({"feeder": {"critical": {"hours": 9}}}, "needs both hours and probability"),
        ({"feeder": {"critical": {"hours": 99, "probability": 1}}}, "episodes last only 45 hours"),
        ({"feeder": {"critical": {"hours": 5000, "probability": 1}}}, "give fewer hours"),
        ({"feeder": {"turbines": [TANK | {"fuel_max": 9}]}}, r"more than fuel_max \(9\)"),
        ({"feeder": {"step_hours": 5}}, "the steps must divide a day"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        hybrid(**keys)
