"""What a feeder's YAML file may say. Device defaults are the paper's Table I."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from envs.grid.outage import MOST_STEPS, SurvivalTarget
from envs.grid.phase_network import UNBALANCE_MAX
from envs.settings import Settings

Efficiency = Annotated[float, Field(gt=0, le=1)]
IMPEDANCE_PU = 0.01, 0.1
GROUPS = ("turbines", "storage", "renewables")  # the lists of units, in the order of commands


class UnitSettings(Settings):
    """What all generating units have."""

    bus: str  # on an OpenDSS circuit, also some of its phases, such as 675.1
    name: str | None = None  # default: the kind and the bus, such as mt_56
    q_max_kvar: NonNegativeFloat = 35


class StoreSettings(UnitSettings):
    """What turbines and storage have: they may form the grid."""

    droop: bool = False
    droop_hz: PositiveFloat = 1.0  # fall in frequency over the rated output
    droop_pu: PositiveFloat = 0.05  # fall in voltage from zero Q to q_max_kvar
    # R and X behind which a droop unit stands on an OpenDSS circuit, on its own kVA.
    impedance_pu: tuple[NonNegativeFloat, NonNegativeFloat] = IMPEDANCE_PU

    @field_validator("impedance_pu", mode="before")
    @classmethod
    def _complex_number_or_pair(cls, value: object) -> object:
        if isinstance(value, str | float | int | complex) and not isinstance(value, bool):
            try:
                number = complex(str(value).replace(" ", ""))
            except ValueError:
                raise ValueError("write it as 0.01+0.1j, or as [0.01, 0.1]") from None
            return number.real, number.imag
        return value

    @field_validator("impedance_pu")
    @classmethod
    def _neither_a_short_nor_open(cls, value: tuple[float, float]) -> tuple[float, float]:
        if not 1e-4 <= abs(complex(*value)) <= 2:
            raise ValueError("its magnitude must lie between 0.0001 and 2")
        return value

    @model_validator(mode="after")
    def _droop_needs_reactive_power(self) -> Self:
        if self.droop and self.q_max_kvar == 0:
            raise ValueError("a droop unit holds the voltage, so it needs q_max_kvar above 0")
        return self


class TurbineSettings(StoreSettings):
    """A microturbine (MT) or a generator set. It starts at zero output."""

    p_max_kw: PositiveFloat = 250
    p_min_kw: NonNegativeFloat = 0  # while it runs
    ramp_up_kw_per_h: PositiveFloat = 25
    ramp_down_kw_per_h: PositiveFloat = 30
    fuel: NonNegativeFloat = 930  # E, in any unit
    fuel_max: NonNegativeFloat | None = None  # what the tank holds; by default, `fuel`
    fuel_per_kwh: PositiveFloat = 0.9  # τ
    idle_fuel_per_h: NonNegativeFloat = 0  # while it runs, on top of that
    cost_per_kwh: NonNegativeFloat = 0.75
    quadratic_cost: NonNegativeFloat = 0  # per kW² and hour

    @model_validator(mode="after")
    def _minimum_within_the_rating(self) -> Self:
        if self.p_min_kw > self.p_max_kw:
            raise ValueError(
                f"p_min_kw ({self.p_min_kw:g}) is above the rating, p_max_kw ({self.p_max_kw:g})"
            )
        if self.fuel_max is not None and self.fuel_max < self.fuel:
            raise ValueError(f"fuel ({self.fuel:g}) is more than fuel_max ({self.fuel_max:g})")
        return self

    @property
    def tank_room(self) -> float:
        """What the tank holds beyond `fuel`."""
        return 0.0 if self.fuel_max is None else self.fuel_max - self.fuel


class StorageSettings(StoreSettings):
    """An energy storage system (ESS)."""

    charge_max_kw: PositiveFloat = 25
    discharge_max_kw: PositiveFloat = 25
    charge_efficiency: Efficiency = 0.9
    discharge_efficiency: Efficiency = 0.9
    energy_min_kwh: NonNegativeFloat = 30
    energy_max_kwh: PositiveFloat = 900
    energy_start_kwh: NonNegativeFloat = 665

    @model_validator(mode="after")
    def _starts_within_its_range(self) -> Self:
        if not self.energy_min_kwh <= self.energy_start_kwh <= self.energy_max_kwh:
            raise ValueError(
                f"energy_start_kwh ({self.energy_start_kwh:g}) must lie between energy_min_kwh "
                f"({self.energy_min_kwh:g}) and energy_max_kwh ({self.energy_max_kwh:g})"
            )
        return self


class RenewableSettings(UnitSettings):
    """A wind or solar unit (RES)."""

    p_max_kw: PositiveFloat = 200
    q_max_kvar: NonNegativeFloat = 70


class Rules(Settings):
    """The horizon, the operating limits and the score's coefficients."""

    steps: int = Field(24, ge=1, le=MOST_STEPS)  # T
    step_hours: float = Field(1.0, gt=0, le=24)  # Δt
    v_min_pu: float = Field(0.95, gt=0, lt=1)
    v_max_pu: float = Field(1.05, gt=1, lt=2)
    no_load_hz: PositiveFloat = 60.5  # where a droop unit with fixed set-points gives nothing
    f_min_hz: PositiveFloat = 59.5
    f_max_hz: PositiveFloat = 60.5
    droop_setpoints: Literal["fixed", "dispatched"] | None = None  # by default, as the devices need
    leeway: float = Field(0.02, ge=0, le=1)  # ε: the fall in pickup that a step allows
    shed_penalty: NonNegativeFloat = 5  # times priority, per kWh dropped beyond the leeway

    @property
    def steps_per_day(self) -> int | None:
        """The steps in a day; None if they do not divide it."""
        steps = 24 / self.step_hours
        return round(steps) if math.isclose(steps, round(steps), rel_tol=1e-3) else None

    def steps_before(self, hours: float) -> int:
        """Return how many steps begin before this hour."""
        return math.ceil(hours / self.step_hours * (1 - 1e-9))

    @model_validator(mode="after")
    def _starts_within_the_frequency_band(self) -> Self:
        if not self.f_min_hz < self.no_load_hz <= self.f_max_hz:
            raise ValueError(
                "turbines start at zero, so no_load_hz must lie above f_min_hz and not above "
                "f_max_hz; for 50 Hz, set them to 50.5, 49.5 and 50.5"
            )
        return self


class FeederSettings(Rules):
    """A network file and the devices on it."""

    name: str = Field(min_length=1, max_length=100)
    network: str  # a bundled network's name, or a path
    base_kv: PositiveFloat | None = None  # for tables that do not give it
    load_scale: PositiveFloat = 1
    device_scale: PositiveFloat = 1  # multiplies every power, energy and fuel figure
    # The network file's own generators and storage: part of the loads, controlled, or left off.
    network_units: Literal["firm", "devices", "off"] = "firm"
    turbines: tuple[TurbineSettings, ...] = ()
    storage: tuple[StorageSettings, ...] = ()
    renewables: tuple[RenewableSettings, ...] = ()
    priority_cycle: tuple[NonNegativeFloat, ...] = ()  # repeats over loaded buses, ascending
    priorities: dict[str, NonNegativeFloat] = Field(default_factory=dict)  # by bus or load
    critical: SurvivalTarget | None = None
    load_profile: str | None = None  # a table of demand multipliers, by step or over a day
    # On an OpenDSS circuit: the island's taps, and the limit of negative over positive sequence.
    regulators: Literal["neutral", "as_solved"] = "neutral"
    unbalance_max: float = Field(UNBALANCE_MAX, gt=0, le=1)
    # Its capacitor banks in the island, by name or as `all`. One word stands for {all: word}.
    capacitors: dict[str, Literal["off", "as_solved"]] = Field(default_factory=dict)

    @field_validator("network_units", mode="before")
    @classmethod
    def _yaml_reads_off_as_false(cls, value: object) -> object:
        return "off" if value is False else value

    @field_validator("capacitors", mode="before")
    @classmethod
    def _one_word_or_one_by_name(cls, value: object) -> object:
        by_name = value if isinstance(value, Mapping) else {} if value is None else {"all": value}
        states = {name: "off" if state is False else state for name, state in by_name.items()}
        if any(state not in ("off", "as_solved") for state in states.values()):
            raise ValueError("give off or as_solved, for all banks or by name, as in {c1: off}")
        return states
