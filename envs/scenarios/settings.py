"""What the config group `scenario` may say."""

from difflib import get_close_matches
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from envs.grid.outage import Delivery, Duration, Failure, OutageModel, Part, as_range, check_range
from envs.readers.weather.meters import DemandColumn
from envs.readers.weather.sites import Site
from envs.scenarios.demand import ProfileHour
from envs.scenarios.weather.measured import Forecast
from envs.settings import Settings

OUTAGE_KEYS = ("duration", "start_charge", "start_fuel", "deliveries", "failures")


class Outage(Settings):
    """A unit that trips, unannounced, and stays off."""

    unit: str | None = None  # its name; drawn at random if not given
    step: int | None = Field(None, ge=0)  # the first step without it; random if not given
    probability: float = Field(1.0, ge=0, le=1)  # that an episode has this outage


class ScenarioSettings(Settings):
    """Actual output is the forecast times a daily bias times a factor per step and unit."""

    name: str = "uncertain"
    shape: Literal["wind", "solar"] = "wind"  # of the forecast
    bias: tuple[NonNegativeFloat, NonNegativeFloat] = (0.6, 1.1)  # a uniform range
    factor: tuple[NonNegativeFloat, NonNegativeFloat] = (0.75, 1.25)
    lull_probability: float = Field(0, ge=0, le=1)  # that all output stops for 1 to 6 steps
    file: str | None = None  # measured output, in place of the above
    sites: dict[str, str | Site] = Field(default_factory=dict)  # renewable unit -> site in the file
    start_hour: int | Literal["any"] | None = None  # default: 0, or any on measured weather
    profile_hour: ProfileHour | None = None  # default: `start_hour`, or 0 if that is any
    timezone: str | None = None  # the site's, such as Europe/Brussels
    forecast: Forecast | None = None  # to make; a figure is its error a day ahead
    split_weeks: int | None = Field(None, ge=1, le=520)  # in a split's turn; default: by horizon
    outages: tuple[Outage, ...] = ()
    demand_error: float = Field(0, ge=0, le=1)  # actual demand's deviation, over its forecast
    demand: dict[str, str | DemandColumn] = Field(default_factory=dict)  # load -> its column
    # `OutageModel` explains these. None leaves what the feeder has: a policy's has those of its
    # training, and any other has none.
    duration: Duration | None = None
    start_charge: tuple[Part, Part] | None = None
    start_fuel: tuple[Part, Part] | None = None
    deliveries: tuple[Delivery, ...] | None = None
    failures: dict[str, Failure] | None = None

    _one_figure = field_validator("start_charge", "start_fuel", mode="before")(as_range)
    _in_order = field_validator("start_charge", "start_fuel")(check_range)

    def outage_model(self, otherwise: OutageModel) -> OutageModel:
        """Return `otherwise` with the keys that are given here."""
        given = {key: getattr(self, key) for key in OUTAGE_KEYS}
        return otherwise.model_copy(update={k: v for k, v in given.items() if v is not None})

    @property
    def fixed_hour(self) -> int | None:
        """The hour at which every episode starts; None if they start at any."""
        if self.start_hour is None:
            return 0 if self.file is None else None
        return None if self.start_hour == "any" else self.start_hour

    @property
    def first_row(self) -> ProfileHour:
        """`profile_hour`, with its default filled in."""
        return (self.fixed_hour or 0) if self.profile_hour is None else self.profile_hour

    @property
    def meters(self) -> dict[str, DemandColumn]:
        """`demand`, with each title as a description."""
        return {
            load: DemandColumn(actual=given) if isinstance(given, str) else given
            for load, given in self.demand.items()
        }

    @field_validator("start_hour", "profile_hour", mode="before")
    @classmethod
    def _is_an_hour(cls, value: Any, info: Any) -> Any:
        word = "any" if info.field_name == "start_hour" else "start"
        if isinstance(value, bool) or value not in (None, word, *range(24), *map(str, range(24))):
            raise ValueError(f"give a whole hour from 0 to 23, or {word}")
        return value

    @model_validator(mode="before")
    @classmethod
    def _a_file_is_measured_weather(cls, values: Any) -> Any:
        is_renamed = isinstance(values, dict) and values.get("name") == "uncertain"
        return values | {"name": "measured"} if is_renamed and values.get("file") else values

    @field_validator("sites", "demand", mode="before")
    @classmethod
    def _parse_descriptions(cls, sites: Any, info: Any) -> Any:
        """A fault within a description is named, where the union would only ask for text."""
        if not isinstance(sites, dict):
            return sites
        kind = Site if info.field_name == "sites" else DemandColumn
        return {
            unit: kind.parse(site, f"{unit}.") if isinstance(site, dict) else site
            for unit, site in sites.items()
        }

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            return ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            near = get_close_matches(name.title(), available_timezones(), n=1, cutoff=0.5)
            example = next(iter(near), "Europe/Brussels")
            raise ValueError(f"no such zone. Give a name such as {example}") from None

    @field_validator("forecast", mode="before")
    @classmethod
    def _is_a_forecast(cls, value: Any) -> Any:
        is_error = type(value) in (int, float) and 0 <= value <= 1
        if not is_error and value not in (None, "persistence", "exact"):
            raise ValueError("give persistence, exact, or an error from 0 to 1 such as 0.2")
        return value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.bias[0] > self.bias[1] or self.factor[0] > self.factor[1]:
            raise ValueError("bias and factor are ranges, so give the lower figure first")
        if self.name == "measured" and self.file is None:
            raise ValueError("measured weather needs a table; add scenario.file=FILE")
        synthetic, measured = ["shape", "bias", "factor", "lull_probability"], ["sites", "forecast"]
        if not self.demand:
            measured += ["timezone", "split_weeks"]
        for load, meter in self.meters.items():
            if meter.file is None and self.file is None:
                raise ValueError(
                    f"demand.{load} is in no table; add scenario.file=FILE, or name the meter's "
                    f"own, as in {{file: load.csv, actual: {meter.actual}}}"
                )
        for key in measured if self.file is None else synthetic:
            if getattr(self, key) != type(self).model_fields[key].get_default(
                call_default_factory=True
            ):
                kind = "measured" if self.file is None else "synthetic"
                drop = "drop scenario.file (scenario=measured sets no such key)"
                raise ValueError(
                    f"{key} acts on {kind} weather only; leave it out, or "
                    + ("add scenario.file=FILE" if self.file is None else drop)
                )
        return self
