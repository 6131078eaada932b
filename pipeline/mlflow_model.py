"""A policy as an MLflow model: its folder as data, and this module as the loader."""

import math
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mlflow.pyfunc
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, Array, ColSpec, DataType, Map, Schema

from envs.errors import InputError
from solvers.measurements.reader import trained_output_kw
from solvers.policies.policy import Policy, save_policy
from solvers.runtime import Runtime

DISTRIBUTION = "relight-microgrid"
POLICY_FOLDER = "data/policy"  # inside the model's folder
BY_DEVICE = ("fuel", "turbine_kw", "energy_kwh", "pickup", "available_kw")
OPTIONAL = (
    "forecast_kw", "demand_kw", "demand_forecast_kw", "start_hour", "last_delivery", "locked_out"
)  # fmt: skip

# MLflow would refuse 0 where a map holds doubles, and JSON writers drop the ".0". So the maps
# take any value, and the runtime checks them, with messages that name the device.
SIGNATURE = ModelSignature(
    inputs=Schema(
        [
            ColSpec(DataType.long, "step"),
            *(ColSpec(Map(AnyType()), key) for key in BY_DEVICE),
            # Required, because MLflow drops unknown keys: a misspelt one would hide an outage.
            ColSpec(Array(DataType.string), "tripped"),
            *(ColSpec(AnyType(), key, required=False) for key in OPTIONAL),
        ]
    ),
    outputs=Schema(
        [
            *(ColSpec(Map(DataType.double), key) for key in ("pickup", "p_kw", "q_kvar")),
            *(ColSpec(DataType.boolean, key) for key in ("safe", "filtered")),
            ColSpec(Array(DataType.string), "warnings"),
            ColSpec(Map(AnyType()), "next_state"),
        ]
    ),
)


def save_model(policy: Policy, folder: Path) -> None:
    """Write a pyfunc model, with no pickle, to `folder`, which must be new or empty."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=folder.parent) as scratch:
        data, model = Path(scratch, Path(POLICY_FOLDER).name), Path(scratch, "model")
        save_policy(policy, data)
        mlflow.pyfunc.save_model(
            str(model),
            loader_module=__name__,
            data_path=str(data),
            signature=SIGNATURE,
            input_example=_input_example(policy),
            pip_requirements=[f"{name}=={version(name)}" for name in ("mlflow", DISTRIBUTION)],
        )
        model.replace(folder)


def _input_example(policy: Policy) -> dict[str, Any]:
    """Return the black start, with steady renewables in the middle of their training range."""
    res, steps = policy.feeder.renewables, policy.feeder.forecast_steps
    middle_kw = trained_output_kw(policy).mean(axis=1).round(3)
    output_kw = dict(zip(res.names, middle_kw.tolist(), strict=True))
    loads, demand = policy.feeder.loads, dict[str, Any]()
    if policy.origin.get("demand_error"):
        demand["demand_kw"] = dict(zip(loads.names, loads.demand_kw[0].tolist(), strict=True))
    if policy.origin.get("start_hour") == "any":
        if (first_row := policy.origin["profile_hour"]) != "start":
            demand["start_hour"] = first_row
        elif policy.feeder.open_ended:
            demand["start_hour"] = 0
    return Runtime(policy).initial_state() | {
        "available_kw": output_kw,
        "forecast_kw": {name: [kw] * steps for name, kw in output_kw.items()},
        "tripped": [],
        **demand,
    }


class ServedRuntime:
    """The runtime, behind the interface that MLflow calls."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def predict(self, model_input: Any, params: Any = None) -> list[dict[str, Any]]:
        """Decide each row of the data frame that MLflow makes of a request."""
        try:
            rows = map(_as_sent, model_input.to_dict("records"))
            return [asdict(self._runtime.decide(**row)) for row in rows]
        except InputError as error:
            # The server answers this with status 400 and the message. Others lose their message.
            raise MlflowException.invalid_parameter_value(str(error)) from None


def _as_sent(row: dict[str, Any]) -> dict[str, Any]:
    """A data frame puts NaN where a row lacks a key, and makes that column's integers floats."""
    for key in OPTIONAL:
        if isinstance(value := row.get(key), float):
            row[key] = None if math.isnan(value) else int(value) if value.is_integer() else value
    return {key: value for key, value in row.items() if value is not None or key not in OPTIONAL}


def _load_pyfunc(data_path: str) -> ServedRuntime:
    """MLflow calls this, by this name, with the model's copy of the policy folder."""
    return ServedRuntime(Runtime.load(data_path))
