"""What a policy was trained for, as its card says it, and what lies outside that."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self

import numpy as np

from envs.arrays import Array
from envs.grid import outage_words as words
from envs.grid.feeder import Feeder
from envs.grid.outage import Failure, OutageModel, SurvivalTarget
from envs.scenarios.demand import ProfileHour, covers_a_day, has_profile
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import Scenarios
from envs.scenarios.weather.splits import WEEK_HOURS

FAR = 0.1  # of a training range's width: a figure this far outside it gives a warning
NEAR = 0.05  # of the range's top: a figure no farther outside than this gives none
LARGER_ERROR = 1.5  # times the demand's error in training
# A card that has no conditions still names its scenario, and these could only start at midnight.
SYNTHETIC = ("perfect", "paper", "uncertain", "stress", "solar")


@dataclass(frozen=True)
class Conditions:
    """What a set of scenarios holds, in JSON values. None is what an older card does not say."""

    weather: str | None = None  # wind, solar or measured
    start_hour: int | Literal["any"] | None = None
    profile_hour: ProfileHour = "start"
    outages: bool | None = None
    renewables_kw: Mapping[str, list[float]] | None = None  # each unit's least and most
    demand_kw: list[float] | None = None  # the least and the most of all loads together
    demand_error: float | None = None  # the loads' deviation from their forecast, as a part of it
    split_weeks: int | None = None  # in a split's turn, if weather or demand is measured
    outage: Mapping[str, Any] | None = None  # the stated keys of an `OutageModel`
    critical: Mapping[str, Any] | None = None  # and of a `SurvivalTarget`

    @classmethod
    def survey(
        cls,
        feeder: Feeder,
        settings: ScenarioSettings,
        scenarios: Scenarios | Iterable[Scenarios],
        split_weeks: int | None = None,
    ) -> Self:
        """Describe scenarios that were drawn with these settings, whole or in parts."""
        loads, offered_kw, demand_kw, missed, expected = feeder.loads, [], [], 0.0, 0.0
        peak_kw = loads.peak[0] * loads.consumes
        for part in [scenarios] if isinstance(scenarios, Scenarios) else scenarios:
            offered_kw += [part.actual_kw.min(axis=(0, 1)), part.actual_kw.max(axis=(0, 1))]
            if part.demand is None or part.demand_forecast is None:
                demand_kw.append(loads.levels @ peak_kw)
                continue
            for levels, said in zip(part.demand, part.demand_forecast, strict=True):
                demand_kw.append(levels @ peak_kw)
                missed += np.square(levels - said).sum(axis=0) @ peak_kw
                expected += np.square(said).sum(axis=0) @ peak_kw
        on_the_clock = has_profile(feeder) and covers_a_day(feeder)
        return cls(
            weather="measured" if settings.file else settings.shape,
            start_hour="any" if settings.fixed_hour is None else settings.fixed_hour,
            profile_hour=settings.first_row if on_the_clock else "start",
            outages=bool(settings.outages or feeder.outage.failures),
            renewables_kw={
                name: _range(kw)
                for name, kw in zip(feeder.renewables.names, np.array(offered_kw).T, strict=True)
            },
            demand_kw=_range(np.array(demand_kw)),
            demand_error=round(float(np.sqrt(missed / max(expected, 1e-300))), 3),
            split_weeks=split_weeks,
            **_odds(feeder),
        )

    @classmethod
    def of(cls, feeder: Feeder, origin: Mapping[str, Any]) -> Self:
        """Read a policy's card."""
        known = {field.name: origin[field.name] for field in fields(cls) if field.name in origin}
        if "scenario" in origin and "demand_error" not in origin:
            known |= {"demand_error": 0.0}
            if origin["scenario"] in SYNTHETIC:
                on_the_clock = has_profile(feeder) and covers_a_day(feeder)
                known |= {"start_hour": 0, "profile_hour": 0 if on_the_clock else "start"}
        is_older = "split_weeks" not in origin and not feeder.open_ended
        if is_older and known.get("weather") in (None, "measured"):
            # Its release took the fewest weeks that hold the horizon, which is rounded by 0.1%.
            hours = 0.999 * feeder.rules.steps * feeder.rules.step_hours
            known |= {"split_weeks": math.ceil(hours / WEEK_HOURS)}
        # A sweep's card omits these where they are empty.
        odds = {"outage": {}, "critical": {}} if "scenario" in origin else _odds(feeder)
        return cls(**odds | known)

    def card(self) -> dict[str, Any]:
        """Return the entries of a policy's `origin`."""
        return {k: v for k, v in asdict(self).items() if v or k not in ("outage", "critical")}

    def with_own_splits(self, settings: ScenarioSettings) -> ScenarioSettings:
        """Return the settings with the turns of training, unless they state their own."""
        if settings.split_weeks is not None or not (settings.file or settings.demand):
            return settings
        return settings.model_copy(update={"split_weeks": self.split_weeks})

    def split_warnings(self, split_weeks: int | None) -> list[str]:
        """Say if turns of this length would test the policy on weeks that it may have met."""
        if split_weeks is None or self.split_weeks in (None, split_weeks):
            return []
        return [
            f"The policy was trained with scenario.split_weeks={self.split_weeks}, and here it is "
            f"{split_weeks}. On the same file, these test weeks can be its training weeks."
        ]

    def other_hour(self, feeder: Feeder, start_hour: int | str | None) -> bool:
        """Tell whether episodes from `start_hour` differ from all that were met."""
        matters = has_profile(feeder) or len(feeder.renewables) > 0
        return matters and self.start_hour not in (None, "any", start_hour)

    def warnings(self, feeder: Feeder, met: "Conditions") -> list[str]:
        """Say in what `met`, a survey, lies outside these conditions."""
        assert met.renewables_kw is not None and met.demand_kw and met.demand_error is not None
        found = []
        if self.other_hour(feeder, met.start_hour):
            hours = "any hour" if met.start_hour == "any" else f"hour {met.start_hour}"
            found.append(
                f"starts at hour {self.start_hour}, and these episodes start at {hours}. "
                "Train with scenario.start_hour=any"
            )
        if len(feeder.renewables) and self.weather not in (None, met.weather):
            found.append(f"{self.weather} weather, and this is {met.weather} weather")
        if met.outages and self.outages is False and "failures" not in (met.outage or {}):
            found.append("episodes without outages, and these have some")
        if self.demand_error is not None and (
            met.demand_error > LARGER_ERROR * self.demand_error + 0.01
        ):
            found.append(
                f"a demand error of {self.demand_error:g}, and here it is {met.demand_error:g}. "
                "Train with a larger scenario.demand_error"
            )
        ranges = [("a demand", self.demand_kw, met.demand_kw)] + [
            (f"an output of {name}", trained, met.renewables_kw[name])
            for name, trained in (self.renewables_kw or {}).items()
            if name in met.renewables_kw
        ]
        for what, trained, (low, high) in ranges:
            if trained and not (usual(trained)[0] <= low and high <= usual(trained)[1]):
                found.append(
                    f"{what} from {trained[0]:,g} to {trained[1]:,g} kW, and here it is from "
                    f"{low:,g} to {high:,g} kW"
                )
        if self.outage is not None and met.outage is not None:
            found += _other_odds(feeder, OutageModel(**self.outage), OutageModel(**met.outage))
        if self.critical is not None and met.critical and "hours" in met.critical:
            ours, theirs = (SurvivalTarget(**each) for each in (self.critical, met.critical))
            if ours != theirs:
                found.append(
                    f"{words.target_words(ours)}, and here the target is "
                    f"{words.target_words(theirs)}"
                )
        outside = [f"The policy was trained for {text}." for text in found]
        return outside + self.split_warnings(met.split_weeks)


def _odds(feeder: Feeder) -> dict[str, Any]:
    """Return the fields `outage` and `critical` of a feeder's conditions."""
    return {
        key: getattr(feeder, key).model_dump(
            mode="json", exclude_defaults=True, exclude={"climate"}
        )
        for key in ("outage", "critical")
    }


def _other_odds(feeder: Feeder, trained: OutageModel, met: OutageModel) -> list[str]:
    """Name the odds of training that `met` goes beyond, each with those of `met`."""
    pairs = []
    if trained.duration != met.duration:
        pairs.append([words.duration_words(each.duration) for each in (trained, met)])
    if trained.deliveries != met.deliveries:
        pairs.append([words.delivery_words(each.deliveries) for each in (trained, met)])
    if any(_fails_more(now, trained.failures.get(unit)) for unit, now in met.failures.items()):
        pairs.append([words.failure_words(each.failures) for each in (trained, met)])
    found = [f"{before}, and here it meets {now}" for before, now in pairs]

    ess = feeder.storage
    usable_kwh = np.maximum(ess.energy_max_kwh - ess.energy_min_kwh, 1e-9)
    own_parts = {
        "start_charge": ((ess.energy_start_kwh - ess.energy_min_kwh) / usable_kwh).round(3),
        "start_fuel": np.ones(len(feeder.turbines)),
    }
    for key, own in own_parts.items():
        if len(own):
            before, now = (getattr(each, key) or (own.min(), own.max()) for each in (trained, met))
            if now[0] < before[0] - NEAR or now[1] > before[1] + NEAR:
                found.append(
                    f"a {key.replace('_', ' ')} of {words.part_words(*before)}, and here it is "
                    f"{words.part_words(*now)}. Train with a wider scenario.{key}"
                )
    return found


def _fails_more(now: Failure, trained: Failure | None) -> bool:
    before = trained or Failure()
    sooner = (now.mttf_hours or math.inf) < (before.mttf_hours or math.inf)
    return sooner or now.availability < before.availability


def usual(trained: list[float]) -> tuple[float, float]:
    """Return a training range, widened to all that needs no warning."""
    low, high = trained
    reach = max(FAR * (high - low), NEAR * high)
    return low - reach, high + reach


def _range(kw: Array) -> list[float]:
    return [round(float(kw.min()), 1), round(float(kw.max()), 1)]
