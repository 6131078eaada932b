"""Forecast errors, and forecasts for measured series that come with none."""

from dataclasses import dataclass

import numpy as np

from envs.arrays import Array, Indices, Mask

DAYS_BEFORE = 7
ERROR_PERSISTENCE = 0.85  # the errors' correlation from hour to hour, as in day-ahead forecasts


def lasting_errors(
    shape: tuple[int, int, int], step_hours: float, rng: np.random.Generator
) -> Array:
    """Return standard normal errors that last for hours, with the steps on the second axis."""
    errors, kept = rng.standard_normal(shape), ERROR_PERSISTENCE**step_hours
    for step in range(1, shape[1]):
        errors[:, step] = kept * errors[:, step - 1] + np.sqrt(1 - kept**2) * errors[:, step]
    return errors


def mean_of_days_before(actual: Array, samples_per_day: int) -> Array:
    """Return each sample's mean at the same time on the days before; NaN where they hold none."""
    total, days = np.zeros_like(actual), np.zeros_like(actual)
    for lag in samples_per_day * np.arange(1, DAYS_BEFORE + 1):
        total[lag:] += np.nan_to_num(actual[:-lag])
        days[lag:] += ~np.isnan(actual[:-lag])
    return np.asarray(total / np.where(days > 0, days, np.nan))


@dataclass(frozen=True, eq=False)
class Persistence:
    """A forecast by `mean_of_days_before`, issued as a window starts."""

    samples_per_day: int
    units: Mask  # the others have the file's forecast

    def as_issued(self, forecast: Array) -> Array:
        """Repeat each window's first day, since the means for later days draw on that day.

        Args:
            forecast: Shape (windows, samples, renewables).
        """
        first_day = np.arange(forecast.shape[1]) % self.samples_per_day
        return np.where(self.units, forecast[:, first_day], forecast)


@dataclass(frozen=True, eq=False)
class StatedError:
    """A forecast that is the actual output times one plus a normal error."""

    day_ahead: float  # the error's deviation 24 hours ahead; it goes with the lead time's root
    step_hours: float
    sites: Indices  # by renewable; the units of one site share their errors
    lead_days: float | None = None  # of every step; None counts from the window's start

    def forecast(self, actual: Array, rng: np.random.Generator) -> Array:
        """Return a forecast of `actual`, which has the shape (windows, steps, renewables)."""
        count, steps, _ = actual.shape
        errors = lasting_errors((count, steps, self.sites.max() + 1), self.step_hours, rng)
        lead_days = self.lead_days or self.step_hours * np.arange(1, steps + 1)[:, None] / 24
        deviation = self.day_ahead * np.sqrt(lead_days)
        return np.asarray(np.clip(actual * (1 + deviation * errors[..., self.sites]), 0, 1))
