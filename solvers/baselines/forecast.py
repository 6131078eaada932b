"""The weather and the demand that the stronger baselines plan for: forecasts, with a hedge."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios, ScenarioSource

if TYPE_CHECKING:  # settings import this module, and must not wait for numba
    from envs.simulation.signals import Observation

FITTED_EPISODES = 256
FITTED_STARTS = 24  # per episode, at most: the steps from which errors ahead are sampled
DEMAND_FEATURES = 3  # a constant, and the two of `_demand_errors`
RIDGE = 1e-5  # per sample
FAINT = 0.05  # of a unit's rating: the error of a smaller forecast says little about later ones
# The reserve, in standard deviations of the error. It fades, since there is time to lower the load.
NEAR_RESERVE, FAR_RESERVE, RESERVE_FADE_HOURS = 1.5, 0.3, 4.0
DEMAND_RESERVE = 0.5  # of those deviations: the leeway absorbs some of a rise in demand
DEVIATION_PER_SHORTFALL = np.sqrt(2 * np.pi)  # a normal error's, over its mean part below zero


class Hedge(NamedTuple):
    """Weights of `_features`, by the lead in steps: (leads, renewables, features).

    With an open end the leads cover a day, and the last row stands for all longer ones.
    """

    error: Array  # the expected output less the forecast, per unit of rating
    reserve: Array  # the part of the expected output that a plan does not count on
    demand: Array | None = None  # (leads, DEMAND_FEATURES); None if the demand is known


def fit_hedge(source: ScenarioSource) -> Hedge:
    """Learn from training episodes how wrong the forecast is, and how long its errors last.

    Shedding in a lull costs far more than serving a little less, so it pays to expect less.
    Forecasts that always come true give a hedge of zero.
    """
    feeder, rating_kw = source.feeder, source.feeder.renewables.p_max_kw
    episodes = replace(source, demand=None).draw("train", FITTED_EPISODES, seed=0)
    forecast, actual = episodes.forecast_kw / rating_kw, episodes.actual_kw / rating_kw
    leads = list(_leads(feeder))
    shape = _features(forecast[0, 0], actual[0, 0], forecast[0, : len(leads)]).shape
    hedge = Hedge(np.zeros(shape), np.zeros(shape))
    for row, (now, lead, deviations) in enumerate(leads):
        features = _features(forecast[:, now], actual[:, now], forecast[:, now + lead])
        errors = actual[:, now + lead] - forecast[:, now + lead]
        hedge.error[row], hedge.reserve[row] = _regress(features, errors, rating_kw, deviations)
    demand = None if source.demand is None else _fit_demand(source)
    if not feeder.open_ended:
        return hedge._replace(demand=demand)
    # On later days the forecast has no bias, and the present errors have faded.
    reserve = _later_reserve(feeder, episodes)[None]
    return Hedge(
        np.concatenate([hedge.error, 0 * reserve]),
        np.concatenate([hedge.reserve, reserve]),
        None if demand is None else np.vstack([demand, demand[-1:].sum(axis=0) * [1, 0, 0]]),
    )


def _regress(
    features: Array, errors: Array, rating_kw: Array, deviations: float
) -> tuple[Array, Array]:
    """Return the weights of the error and of the reserve, given (episodes, starts, units)."""
    error, reserve = np.zeros((2, *features.shape[2:]))
    for unit in range(len(rating_kw)):
        x, y = features[:, :, unit].reshape(-1, error.shape[1]), errors[:, :, unit].ravel()
        gram = x.T @ x + RIDGE * len(x) * np.eye(error.shape[1])
        error[unit] = np.linalg.solve(gram, x.T @ y)
        deviation = DEVIATION_PER_SHORTFALL * np.maximum(x @ error[unit] - y, 0)
        reserve[unit] = deviations * np.linalg.solve(gram, x.T @ deviation)
    # The units' errors partly cancel, and it is their sum that the load must do without.
    left_kw = (errors - (features * error).sum(axis=3)) * rating_kw
    if (apart_kw := left_kw.std(axis=(0, 1)).sum()) > 0:
        reserve *= left_kw.sum(axis=2).std() / apart_kw
    return error, reserve


def _later_reserve(feeder: Feeder, episodes: Scenarios) -> Array:
    """Return the reserve's weights for the days after the first."""
    assert episodes.later_kw is not None
    rating_kw, steps = feeder.renewables.p_max_kw, feeder.rules.steps
    day = feeder.forecast_steps if steps > feeder.forecast_steps else 0  # if episodes reach there
    at = _starts(feeder, steps - day)
    later, actual = (
        episodes.later_kw[:, at] / rating_kw,
        episodes.actual_kw[:, at + day] / rating_kw,
    )
    features = _features(0 * later, 0 * later, later)
    return _regress(features, actual - later, rating_kw, FAR_RESERVE)[1]


def _leads(feeder: Feeder) -> Iterator[tuple[Indices, int, float]]:
    """Yield, for each lead, the steps to sample from, the lead, and its reserve in deviations."""
    rules = feeder.rules
    for lead in range(1, min(rules.steps, feeder.forecast_steps)):
        fade = np.exp(-(lead - 1) * rules.step_hours / RESERVE_FADE_HOURS)
        deviations = FAR_RESERVE + (NEAR_RESERVE - FAR_RESERVE) * fade
        yield _starts(feeder, rules.steps - lead), lead, deviations


def _starts(feeder: Feeder, steps: int) -> Indices:
    """Spread samples over some steps. With an open end, they fall on all times of day."""
    stride = -(-steps // FITTED_STARTS)
    while feeder.open_ended and math.gcd(stride, feeder.forecast_steps) > 1:
        stride += 1
    return np.arange(0, steps, stride)


def _by_lead(weights: Array, leads: int) -> Array:
    """Return a hedge's rows for so many leads."""
    return weights.take(np.arange(leads), axis=0, mode="clip")


def _fit_demand(source: ScenarioSource) -> Array:
    """Regress the demand's later errors on its present ones. The constant gains the reserve.

    The episodes are drawn twice, in parts: once for the weights, and once for what those miss.
    """
    deviations = np.array([each for _, _, each in _leads(source.feeder)])
    weights = np.zeros((len(deviations), DEMAND_FEATURES))
    gram, moment = np.zeros((*weights.shape, DEMAND_FEATURES)), np.zeros_like(weights)
    for row, x, y, _ in _demand_samples(source):
        gram[row] += x.T @ x
        moment[row] += x.T @ y.ravel()
    for row in range(len(weights)):
        weights[row] = np.linalg.lstsq(gram[row], moment[row])[0]

    parts: list[list[tuple[float, ...]]] = [[] for _ in weights]
    for row, x, y, forecast_kw in _demand_samples(source):
        left_kw = (y - (x @ weights[row]).reshape(y.shape)).sum(axis=2)
        total_kw = forecast_kw.sum(axis=2).mean()
        parts[row].append((len(y) / FITTED_EPISODES, left_kw.mean(), left_kw.var(), total_kw))
    for row, figures in enumerate(parts):
        share, mean_kw, variance, total_kw = np.transpose(figures)
        deviation_kw = np.sqrt(share @ (variance + (mean_kw - share @ mean_kw) ** 2))
        deviation = deviation_kw / max(share @ total_kw, 1e-300)
        weights[row, 0] += DEMAND_RESERVE * deviations[row] * deviation
    return weights


def _demand_samples(source: ScenarioSource) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yield the hedge's row, the regressors, the errors and the forecast, by part and by lead.

    The last two are kW of shape (episodes, starts, loads). The regressors have a row for each.
    """
    feeder = source.feeder
    peak_kw = feeder.loads.peak[0] * feeder.loads.consumes
    for part in source.draw_in_parts("train", FITTED_EPISODES, seed=0):
        assert part.demand is not None and part.demand_forecast is not None
        own, common = _demand_errors(feeder, part.demand_forecast, part.demand)
        forecast_kw = part.demand_forecast * peak_kw
        error_kw = part.demand * peak_kw - forecast_kw
        for row, (now, lead, _) in enumerate(_leads(feeder)):
            later_kw = forecast_kw[:, now + lead]
            x = np.empty((*later_kw.shape, DEMAND_FEATURES))
            for column, feature in enumerate((np.ones(1), own[:, now], common[:, now])):
                np.multiply(feature, later_kw, out=x[..., column])
            yield row, x.reshape(-1, DEMAND_FEATURES), error_kw[:, now + lead], later_kw


def _demand_errors(feeder: Feeder, forecast: Array, actual: Array) -> tuple[Array, Array]:
    """Return each load's relative error and that of all loads, given (..., loads) levels."""
    peak_kw = feeder.loads.peak[0] * feeder.loads.consumes
    own = (actual - forecast) / np.maximum(forecast, FAINT)
    common = (actual - forecast) @ peak_kw / (np.maximum(forecast, FAINT) @ peak_kw)
    return own.clip(-1, 1), common[..., None].clip(-1, 1)


def expected_demand(
    feeder: Feeder, hedge: Hedge | None, observation: "Observation"
) -> Array | None:
    """Return the levels to plan for, (scenarios, steps ahead, loads), or None for the feeder's own.

    The first step is the demand now. Without a hedge, the others are the forecast.
    """
    if observation.demand is None or observation.demand_forecast is None:
        return None
    now, later = np.split(observation.demand_forecast, [1], axis=1)
    actual = observation.demand[:, None]
    if hedge is not None and hedge.demand is not None:
        constant, by_own, by_common = _by_lead(hedge.demand, later.shape[1]).T[..., None]
        own, common = _demand_errors(feeder, now, actual)
        error = constant + by_own * own + by_common * common
        later = later * np.maximum(1 + error * feeder.loads.consumes, 0)
    return np.concatenate([actual, later], axis=1)


def hedged_forecast_kw(feeder: Feeder, hedge: Hedge, observation: "Observation") -> Array:
    """Return the expected output less the reserve: (scenarios, steps ahead, renewables).

    The first step is the output on offer. A forecast that is exact now stays as it is, unless
    that proves nothing, as at night or at full output.
    """
    rating_kw = feeder.renewables.p_max_kw
    actual = observation.available_kw[:, None] / rating_kw
    now, later = np.split(observation.forecast_kw / rating_kw, [1], axis=1)
    features = _features(now, actual, later)
    error, reserve = ((features * _by_lead(each, later.shape[1])).sum(axis=3) for each in hedge[:2])
    telling = ((now > 2 * FAINT) & (now < 1 - 2 * FAINT)).any(axis=2, keepdims=True)
    exact = telling & (now == actual).all(axis=2, keepdims=True)
    hedged = np.where(exact, later, later + error - np.maximum(reserve, 0)).clip(0, 1)
    return np.concatenate([actual, hedged], axis=1) * rating_kw


def _features(now: Array, actual: Array, later: Array) -> Array:
    """Return what the error of a `later` forecast depends on; all are zero where that is zero.

    Args:
        now: The forecast for the present step, whose output is `actual`. All three are per unit
            of rating, with the renewables last.
    """
    error = actual - now
    own = error / (now + FAINT)
    common = error.sum(axis=-1, keepdims=True) / (now.sum(axis=-1, keepdims=True) + FAINT)
    columns = (
        later,
        later**2,
        np.sqrt(later),
        later * own.clip(-1, 1),
        later * common.clip(-1, 1),
        np.minimum(later / FAINT, 1) * error,
        later * now / (now + FAINT),  # by day the present error is known, so less is in doubt
    )
    return np.stack(columns, axis=-1)
