"""The base of every validated, frozen group of settings."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

from envs.errors import InputError, suggestion

MAX_EPISODES = 100_000  # under any one key
EpisodeCount = Annotated[int, Field(ge=1, le=MAX_EPISODES)]


class Settings(BaseModel):
    """Frozen settings that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_truth_value_as_number(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation in (int, float):
            raise ValueError("give a number")
        return value

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate `values`; an error names the first bad key, after `prefix`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_describe(cls, error.errors()[0], prefix)) from None


def _describe(model: type[BaseModel], error: ErrorDetails, prefix: str) -> str:
    key = prefix + ".".join(str(part) for part in error["loc"])
    if error["type"] == "extra_forbidden":
        known = _keys_at(model, error["loc"][:-1])
        return f"{key}: unknown key. {suggestion(str(error['loc'][-1]), known)}"
    if error["type"] == "missing":
        return f"{key}: missing. Give it a value."
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(error.get("ctx", {}).get("error"), InputError):  # from settings within these
        return f"{key}.{reason}"
    if isinstance(error["input"], Mapping):
        return f"{key.rstrip('.: ')}: {reason}."
    return f"{key}={error['input']}: {reason}."


def _keys_at(model: type[BaseModel], path: tuple[int | str, ...]) -> list[str]:
    for part in path:
        if isinstance(part, str) and part in model.model_fields:
            annotation = model.model_fields[part].annotation
            for candidate in (annotation, *get_args(annotation)):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return list(model.model_fields)
