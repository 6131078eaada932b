"""The feeder and the scenarios on which a stored policy is evaluated.

The length of the outage, its odds and the survival target are the policy's own, but for those that
the user states.
"""

from dataclasses import replace

import yaml

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.grid.horizon import with_steps
from envs.grid.outage import MOST_STEPS, OutageModel, SurvivalTarget
from envs.readers.feeder_builder import build_feeder, settings_as_trained, with_target
from envs.scenarios.demand import covers_a_day
from envs.scenarios.settings import OUTAGE_KEYS, ScenarioSettings
from envs.scenarios.source import ScenarioSource, build_source
from pipeline.checking.feeder_case import feeder_base_case
from pipeline.checking.problem import read_source
from pipeline.config.composition import CONF, choices, compose
from pipeline.config.schema import Config
from solvers.conditions import Conditions
from solvers.policies.policy import Policy, check_feeder

FREE_KEYS = ("feeder.steps", "feeder.critical")  # they change the policy's feeder, and name none
# The policy format with which a feeder came to be bundled. An older policy of that name is for a
# user's own feeder.
BUNDLED_SINCE = {"town": 4}


def policy_problem(
    config: Config, policy: Policy, folder: str, is_played: bool
) -> tuple[ScenarioSource, ScenarioSettings]:
    """Return the source and its settings.

    Args:
        is_played: Whether the policy is among the controllers. If not, it only lends its feeder.
    """
    own, keys = policy.feeder, [key.lstrip("~") for key in config.given]
    names_a_feeder = any(_is_in(k, "feeder") and not _is_in(k, *FREE_KEYS) for k in keys)
    if names_a_feeder and not is_played:
        return read_source(config), config.scenario
    scenario = config.scenario if names_a_feeder else _bundled_scenario(policy, config)
    if is_played and scenario.duration is not None and not own.open_ended:
        raise InputError(
            f"{folder}: this policy was trained for a known end, after {own.rules.steps} steps, "
            "and cannot play an outage of unknown length. Give scenario.duration=null, or train "
            "a policy with scenario.duration."
        )
    if own.open_ended and scenario.duration is None and _is_stated(config, "scenario.duration"):
        raise InputError(
            f"scenario.duration=null: the policy in {folder} is for an outage of unknown length. "
            "To play fewer or more of its steps, give feeder.steps."
        )
    unstated = [key for key in OUTAGE_KEYS if not _is_stated(config, f"scenario.{key}")]
    kept = OutageModel(**{key: getattr(own.outage, key) for key in (*unstated, "climate")})
    scenario = scenario.model_copy(update=dict.fromkeys(unstated))
    feeder = replace(_named_feeder(config, own), outage=own.outage) if names_a_feeder else own
    feeder = with_target(feeder, _target(config, own.critical))
    feeder = _with_length(replace(feeder, outage=scenario.outage_model(kept)), config, own)
    if not is_played:
        return build_source(feeder, scenario), scenario
    check_feeder(policy, feeder, folder)
    trained = Conditions.of(own, policy.origin)
    if "scenario" in policy.origin and covers_a_day(feeder) and scenario.profile_hour is None:
        scenario = scenario.model_copy(update={"profile_hour": trained.profile_hour})
    return build_source(feeder, trained.with_own_splits(scenario)), scenario


def _is_in(key: str, *groups: str) -> bool:
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def _is_stated(config: Config, group: str) -> bool:
    return any(_is_in(key, group) for key in config.stated)


def _bundled_scenario(policy: Policy, config: Config) -> ScenarioSettings:
    """Return the scenario as `+feeder=` would give it, if the policy's is a bundled feeder."""
    scenario, feeder = config.scenario, policy.feeder.name
    if feeder not in choices("feeder") or policy.format_version < BUNDLED_SINCE.get(feeder, 0):
        return scenario
    if "scenario" in config.given or scenario.file:
        path = CONF / "feeder_scenario" / f"{feeder}.yaml"
        values = yaml.safe_load(path.read_text()) if path.exists() else {}
        keys = scenario.model_fields_set
    else:
        values = compose([f"feeder={feeder}"], type(config))["scenario"]
        keys = {key.split(".")[1] for key in config.given if key.startswith("scenario.")}
    unfit = {*OUTAGE_KEYS, *["shape"] * bool(scenario.file)}
    values = {key: value for key, value in values.items() if key not in unfit}
    return scenario.parse(values | scenario.model_dump(include=keys), "scenario.")


def _named_feeder(config: Config, own: Feeder) -> Feeder:
    settings = config.feeder.model_copy(update={"critical": None})
    settings = settings if own.open_ended else settings_as_trained(settings, own)
    feeder = build_feeder(settings, own.open_ended)
    feeder_base_case(feeder, settings.network)
    return feeder


def _target(config: Config, own: SurvivalTarget) -> SurvivalTarget:
    if not _is_stated(config, "feeder.critical"):
        return own
    if (given := config.feeder.critical) is None:
        return SurvivalTarget()
    return own.model_copy(update=given.model_dump(exclude_unset=True))


def _with_length(feeder: Feeder, config: Config, own: Feeder) -> Feeder:
    """Return the feeder with the stated steps, or else with those that its outage needs."""
    duration, steps = feeder.outage.duration, config.feeder.steps
    is_stated = _is_stated(config, "feeder.steps")
    if duration is None:
        if is_stated and steps != feeder.rules.steps:
            raise InputError(
                f"feeder.steps={steps}: this policy was trained for a known end, after "
                f"{own.rules.steps} steps. Only one that was trained with scenario.duration "
                "serves another length."
            )
        return feeder
    if not is_stated:
        is_own = duration == own.outage.duration
        steps = own.rules.steps if is_own else duration.steps_ahead(feeder.rules.step_hours)
        steps = max(steps, min(feeder.target_steps, MOST_STEPS))
    return with_steps(feeder, steps)
