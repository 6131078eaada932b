"""What a sweep goes on with: its stored config and feeder, whatever today's release would give."""

import contextlib
from collections.abc import Mapping
from typing import Any

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.readers.feeder_builder import build_feeder
from envs.readers.network_file import circuit_path
from envs.scenarios.settings import ScenarioSettings
from pipeline.config.schema import flatten
from pipeline.config.search import Search, declared_space, trial_config
from pipeline.config.sweep_config import FEEDER_DIGEST, SweepConfig
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState, had_earlier_readers

MAY_CHANGE = ("cluster", "tracking", "resume", "promote")
WHOLE_GROUPS = ("feeder", "scenario", "experiment")  # no release changes their bundled files


def resumed_config(typed: SweepConfig) -> SweepConfig:
    """Return the stored config of the sweep to resume; refuse what `typed` states differently."""
    store = Store(typed.cluster.storage)
    with store.first_use():
        sweep_state = SweepState.locate(store, typed)
        sweep = sweep_state.description()
    now = typed.model_dump(mode="json")
    # It is parsed again, so that keys which a later release has added take their defaults.
    values = sweep["config"] | {key: now[key] for key in MAY_CHANGE} | {"name": sweep_state.name}
    earlier = _earlier_defaults(values["scenario"])
    values["scenario"] = values["scenario"] | earlier
    kept = {key: value for key, value in earlier.items() if now["scenario"][key] is None}
    if values["warm_start"] and typed.scenario.split_weeks is None:  # it took them from the policy
        kept["split_weeks"] = values["scenario"].get("split_weeks")
    if "scenario" not in typed.chosen and "scenario.name" not in typed.stated:
        kept["name"] = values["scenario"]["name"]  # a user's file counts by its keys, not its name
    typed = typed.model_copy(update={"scenario": typed.scenario.model_copy(update=kept)})
    if had_earlier_readers(sweep) and circuit_path(values["feeder"]["network"]):
        banks_on = {"capacitors": {"all": "as_solved"}}  # as before the key existed
        values["feeder"] = values["feeder"] | banks_on
        if not typed.feeder.capacitors:
            typed = typed.model_copy(update={"feeder": typed.feeder.model_copy(update=banks_on)})
    stored = SweepConfig.parse(values | {"given": [*sweep["given"], *typed.given]})

    keys = _stated_keys(typed, stored)
    before, after = (_pick(keys, each.model_dump(mode="json")) for each in (stored, typed))
    if "sweep" in typed.chosen:  # a bundled search changes between releases: only its name counts
        before["sweep"], after["sweep"] = sweep["chosen"].get("sweep"), typed.chosen["sweep"]
    sweep_state.refuse_changes(before, after)
    return stored


def stored_feeder(config: SweepConfig) -> Feeder | None:
    """Return the feeder that an earlier release read from a circuit, if its files give another.

    No digest of the files themselves is stored, so a corrected reading looks like an edit.
    """
    sweep_state = SweepState.locate(Store(config.cluster.storage), config)
    sweep = sweep_state.description()
    if not (had_earlier_readers(sweep) and circuit_path(config.feeder.network)):
        return None
    digest = sweep["inputs"][FEEDER_DIGEST]
    with contextlib.suppress(InputError):  # today's readers may refuse the files
        if fingerprint(build_feeder(trial_config(config, Search(config).fixed).feeder)) == digest:
            return None
    return next((each for each in sweep_state.feeders() if fingerprint(each) == digest), None)


def _earlier_defaults(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that give a sweep on measured weather the episodes that it began with."""
    if not scenario["file"]:
        return {}
    earlier: dict[str, Any] = {"split_weeks": 1}
    if scenario["start_hour"] is None:
        earlier["profile_hour"] = "start"
    added = ScenarioSettings.model_fields.keys() - scenario.keys()
    return {key: value for key, value in earlier.items() if key in added}


def _stated_keys(typed: SweepConfig, stored: SweepConfig) -> set[str]:
    """Return the keys, and whole groups, whose values are the user's and not a default's."""
    groups = set(typed.given) & set(WHOLE_GROUPS)
    if "experiment" in typed.chosen:
        groups |= set(WHOLE_GROUPS)
    keys = {key for key in typed.stated if key.partition(".")[0] not in (*MAY_CHANGE, "name")}
    keys -= declared_space(vars(stored.sweep), stored.algo.name).keys() - set(typed.given)
    return keys | groups | ({"algo.name"} if "algo" in typed.chosen else set())


def _pick(keys: set[str], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values at, below or above any of `keys`: a list is one value."""
    return {
        path: value
        for path, value in flatten(values)
        if any(f"{path}.".startswith(f"{key}.") or key.startswith(f"{path}.") for key in keys)
    }
