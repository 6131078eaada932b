"""Made-up weather."""

from dataclasses import dataclass

import numpy as np

from envs.arrays import Array, Indices
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.weather.measured import MeasuredWeather
from envs.scenarios.weather.splits import Split

MEAN_OUTPUT = 67.3 / 200  # of a renewable unit's rating
CLEAR_NOON_OUTPUT = 0.85  # likewise
CLEARNESS = (0.3, 1.0)  # a day's part of the clear-sky output: a uniform range


@dataclass(frozen=True)
class SyntheticWeather:
    """A daily sine wave, or the sun's arc, with random errors."""

    settings: ScenarioSettings
    hours: Array  # from an episode's start to each step's
    units: int
    meters: MeasuredWeather | None = None  # measured demand, whose windows set the hours
    bias_hours: int | None = None  # after which the bias is drawn anew; None is never

    def draw(self, split: Split, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Weather`."""
        steps, settings = len(self.hours), self.settings
        for_bias, for_factor, for_lull, for_clouds = rng.spawn(4)
        hours = self.start_hours(split, count, rng)[:, None] + self.hours
        forecast = self._sun(hours, for_clouds) if settings.shape == "solar" else self._wind(hours)
        period = (self.hours // (self.bias_hours or np.inf)).astype(int)
        actual = forecast * for_bias.uniform(*settings.bias, (count, period[-1] + 1, 1))[:, period]
        actual *= for_factor.uniform(*settings.factor, forecast.shape)
        chance, start, length = for_lull.random((count, 3)).T[..., None]
        since = np.arange(steps) - np.floor(start * steps)
        actual[(chance < settings.lull_probability) & (since >= 0) & (since < 6 * length)] = 0
        return forecast, np.minimum(actual, 1.0)

    def weeks(self, split: Split, count: int, rng: np.random.Generator) -> Indices | None:
        """See `Weather`."""
        return None if self.meters is None else self.meters.weeks(split, count, rng)

    def demand(self, split: Split, count: int, rng: np.random.Generator) -> Array | None:
        """See `Weather`."""
        return None if self.meters is None else self.meters.demand(split, count, rng)

    def start_hours(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """See `Weather`."""
        if self.meters is not None:
            return self.meters.start_hours(split, count, rng)
        hour = self.settings.fixed_hour
        return (24 * rng.random(count)).astype(np.int64) if hour is None else np.full(count, hour)

    def _wind(self, hours: Array) -> Array:
        phase = 2 * np.pi * (hours[..., None] - 6) / 24 + 0.6 * np.arange(self.units)
        return np.asarray(MEAN_OUTPUT * (1 + 0.3 * np.sin(phase)))

    def _sun(self, hours: Array, rng: np.random.Generator) -> Array:
        """The sun is up from 6 to 18 h. The forecast knows each day's clouds, which all share."""
        day, hour = np.divmod(hours, 24)
        arc = np.where(np.abs(hour - 12) < 6, np.sin(np.pi * (hour - 6) / 12), 0)
        latest = 23 if self.settings.fixed_hour is None else self.settings.fixed_hour
        by_day = rng.uniform(*CLEARNESS, (len(hours), int((latest + self.hours[-1]) // 24) + 1))
        clearness = np.take_along_axis(by_day, day.astype(int), axis=1)
        return np.repeat((CLEAR_NOON_OUTPUT * arc * clearness)[..., None], self.units, 2)
