"""The weather and the demand that the stronger baselines plan for: forecasts, with a hedge."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios, ScenarioSource

if TYPE_CHECKING:  # settings import this module, and must not wait for numba
    from envs.simulation.signals import Observation

FITTED_EPISODES = 256
FITTED_STARTS = 24  # per episode, at most: the steps from which errors ahead are sampled
RIDGE = 1e-5  # per sample
FAINT = 0.05  # of a unit's rating: the error of a smaller forecast says little about later ones
# The reserve, in standard deviations of the error. It fades, since there is time to lower the load.
NEAR_RESERVE, FAR_RESERVE, RESERVE_FADE_HOURS = 1.5, 0.3, 4.0
DEMAND_RESERVE = 0.5  # of those deviations: the leeway absorbs some of a rise in demand
DEVIATION_PER_SHORTFALL = np.sqrt(2 * np.pi)  # a normal error's, over its mean part below zero


class Hedge(NamedTuple):
    """Weights of `_features`, by the lead in steps: (steps - 1, renewables, features)."""

    error: Array  # the expected output less the forecast, per unit of rating
    reserve: Array  # the part of the expected output that a plan does not count on
    demand: Array | None = None  # of `_demand_features`, (steps - 1, features); None if it is known


def fit_hedge(source: ScenarioSource) -> Hedge:
    """Learn from training episodes how wrong the forecast is, and how long its errors last.

    Shedding in a lull costs far more than serving a little less, so it pays to expect less.
    Forecasts that always come true give a hedge of zero.
    """
    rating_kw = source.feeder.renewables.p_max_kw
    episodes = source.draw("train", FITTED_EPISODES, seed=0)
    forecast, actual = episodes.forecast_kw / rating_kw, episodes.actual_kw / rating_kw
    shape = _features(forecast[0, 0], actual[0, 0], forecast[0, 1:]).shape
    hedge = Hedge(np.zeros(shape), np.zeros(shape))
    for row, (now, lead, deviations) in enumerate(_leads(source.feeder)):
        features = _features(forecast[:, now], actual[:, now], forecast[:, now + lead])
        errors = (actual - forecast)[:, now + lead]
        for unit in range(len(rating_kw)):
            x, y = features[:, :, unit].reshape(-1, shape[-1]), errors[:, :, unit].ravel()
            gram = x.T @ x + RIDGE * len(x) * np.eye(shape[-1])
            hedge.error[row, unit] = weights = np.linalg.solve(gram, x.T @ y)
            deviation = DEVIATION_PER_SHORTFALL * np.maximum(x @ weights - y, 0)
            hedge.reserve[row, unit] = deviations * np.linalg.solve(gram, x.T @ deviation)
        # The units' errors partly cancel, and it is their sum that the load must do without.
        left_kw = (errors - (features * hedge.error[row]).sum(axis=3)) * rating_kw
        if (apart_kw := left_kw.std(axis=(0, 1)).sum()) > 0:
            hedge.reserve[row] *= left_kw.sum(axis=2).std() / apart_kw
    return hedge._replace(demand=_fit_demand(source.feeder, episodes))


def _leads(feeder: Feeder) -> Iterator[tuple[Indices, int, float]]:
    """Yield, for each lead, the steps to sample from, the lead, and its reserve in deviations."""
    rules = feeder.rules
    for lead in range(1, rules.steps):
        now = np.arange(0, rules.steps - lead, -(-(rules.steps - lead) // FITTED_STARTS))
        fade = np.exp(-(lead - 1) * rules.step_hours / RESERVE_FADE_HOURS)
        yield now, lead, FAR_RESERVE + (NEAR_RESERVE - FAR_RESERVE) * fade


def _fit_demand(feeder: Feeder, episodes: Scenarios) -> Array | None:
    """Regress the demand's later errors on its present ones. The constant gains the reserve."""
    if episodes.demand is None or episodes.demand_forecast is None:
        return None
    features = _demand_features(feeder, episodes.demand_forecast, episodes.demand)
    peak_kw = feeder.loads.peak[0] * feeder.loads.consumes
    weights = np.zeros((feeder.rules.steps - 1, features.shape[-1]))
    for now, lead, deviations in _leads(feeder):
        forecast_kw = episodes.demand_forecast[:, now + lead] * peak_kw
        x = (features[:, now] * forecast_kw[..., None]).reshape(-1, weights.shape[1])
        y = episodes.demand[:, now + lead] * peak_kw - forecast_kw
        weights[lead - 1] = np.linalg.lstsq(x.T @ x, x.T @ y.ravel())[0]
        left_kw = (y - (x @ weights[lead - 1]).reshape(y.shape)).sum(axis=2)
        deviation = left_kw.std() / max(forecast_kw.sum(axis=2).mean(), 1e-300)
        weights[lead - 1, 0] += DEMAND_RESERVE * deviations * deviation
    return weights


def _demand_features(feeder: Feeder, forecast: Array, actual: Array) -> Array:
    """Return one, each load's relative error and that of all loads, given (..., loads) levels."""
    peak_kw = feeder.loads.peak[0] * feeder.loads.consumes
    own = (actual - forecast) / np.maximum(forecast, FAINT)
    common = (actual - forecast) @ peak_kw / (np.maximum(forecast, FAINT) @ peak_kw)
    return np.stack(np.broadcast_arrays(1.0, own.clip(-1, 1), common[..., None].clip(-1, 1)), -1)


def expected_demand(
    feeder: Feeder, hedge: Hedge | None, observation: "Observation"
) -> Array | None:
    """Return the levels to plan for, (scenarios, steps left, loads), or None for the feeder's own.

    The first step is the demand now. Without a hedge, the others are the forecast.
    """
    if observation.demand is None or observation.demand_forecast is None:
        return None
    now, later = np.split(observation.demand_forecast, [1], axis=1)
    actual = observation.demand[:, None]
    if hedge is not None and hedge.demand is not None:
        weights = hedge.demand[: later.shape[1], None]
        error = (_demand_features(feeder, now, actual) * weights).sum(axis=3)
        later = later * np.maximum(1 + error * feeder.loads.consumes, 0)
    return np.concatenate([actual, later], axis=1)


def hedged_forecast_kw(feeder: Feeder, hedge: Hedge, observation: "Observation") -> Array:
    """Return the expected output less the reserve: (scenarios, steps left, renewables).

    The first step is the output on offer. A forecast that is exact now stays as it is, unless
    that proves nothing, as at night or at full output.
    """
    rating_kw = feeder.renewables.p_max_kw
    actual = observation.available_kw[:, None] / rating_kw
    now, later = np.split(observation.forecast_kw / rating_kw, [1], axis=1)
    features = _features(now, actual, later)
    error, reserve = ((features * weights[: later.shape[1]]).sum(axis=3) for weights in hedge[:2])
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
