"""What a sweep works on, read and checked before Ray starts."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.grid.outage import OutageModel
from envs.readers.feeder_builder import build_feeder, settings_as_trained
from envs.scenarios.source import ScenarioSource, build_source
from pipeline.checking.duration import with_fewer_episodes, without_slow_baselines
from pipeline.checking.feeder_case import feeder_base_case
from pipeline.checking.searched_keys import (
    check_deliveries_fit,
    check_networks_fit,
    check_same_splits,
    check_start_fits,
)
from pipeline.config.schema import Config
from pipeline.config.search import Overrides, Search, corners, trial_config
from pipeline.config.sweep_config import FEEDER_DIGEST, WEATHER_DIGEST, SweepConfig
from solvers.conditions import Conditions
from solvers.learning.bfl.settings import BflSettings
from solvers.paper_scope import beyond_the_papers_mpc, check_paper_mpc, check_paper_scope
from solvers.policies.policy import WEIGHTS, Policy, check_feeder, load_policy, policy_files

SURVEY_EPISODES = 512
STORED_FEEDER = (
    "The sweep goes on with the feeder that it began with. Its files give another one, because "
    "this release reads them differently or they were edited. A new sweep would use that one."
)


def read_source(config: Config) -> ScenarioSource:
    """Build the feeder and its scenarios from their files."""
    feeder = build_feeder(config.feeder, config.scenario.duration is not None)
    source = build_source(feeder, config.scenario)
    # A load that not even the substation could carry is a mistake, most likely of units.
    feeder_base_case(source.feeder, config.feeder.network)
    return source


def changes_the_plant(overrides: Overrides) -> bool:
    """Whether a trial trains on another feeder or other weather than it is judged on."""
    return any(key.partition(".")[0] in ("feeder", "scenario") for key in overrides)


@dataclass(frozen=True)
class Problem:
    """A valid sweep."""

    config: SweepConfig
    source: ScenarioSource
    search: Search
    start: Policy | None
    notes: tuple[str, ...] = ()
    _origins: dict[str, dict[str, Any]] = field(default_factory=dict)

    def inputs(self) -> dict[str, Any]:
        """Return what the config alone does not show, and a resumed sweep must find unchanged."""
        space = {
            k: v if isinstance(v, list) else v.model_dump() for k, v in self.search.space.items()
        }
        return {
            "the searched space": space,
            FEEDER_DIGEST: fingerprint(self.source.feeder),
            WEATHER_DIGEST: self._weather_digest() if self.source.measured is not None else None,
            "the digest of warm_start": self.start and _digest(policy_files(self.start)[WEIGHTS]),
        }

    def trial_source(self, overrides: Overrides) -> ScenarioSource:
        """Return what a trial with these values trains on."""
        if not changes_the_plant(overrides):
            return self.source
        return _trial_source(self.source, overrides, trial_config(self.config, overrides))

    def _weather_digest(self) -> str:
        """Digest the output in some training episodes, and then any measured demand in them."""
        weather = replace(self.source, demand=None).draw("train", SURVEY_EPISODES, 0)
        digest = hashlib.sha256(weather.actual_kw.round(3).tobytes())
        if self.config.scenario.demand:
            for part in self.source.draw_in_parts("train", SURVEY_EPISODES, 0):
                assert part.demand is not None
                digest.update(part.demand.round(3).tobytes())
        return digest.hexdigest()[:16]

    def origin(self, overrides: Overrides) -> dict[str, Any]:
        """Return what a trial's card says of its training scenarios; the runtime reads it too."""
        own = {key: value for key, value in overrides.items() if changes_the_plant({key: value})}
        if (key := repr(own)) not in self._origins:
            config = trial_config(self.config, own)
            source = self.trial_source(own)
            drawn = source.draw_in_parts("train", SURVEY_EPISODES, 0)
            conditions = Conditions.survey(
                source.feeder, config.scenario, drawn, source.split_weeks
            )
            self._origins[key] = {"scenario": config.scenario.name, **conditions.card()}
        return self._origins[key]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _trial_source(own: ScenarioSource, overrides: Overrides, trial: Config) -> ScenarioSource:
    if any(key.partition(".")[0] == "feeder" for key in overrides):
        return read_source(trial)
    return build_source(replace(own.feeder, outage=OutageModel()), trial.scenario)


def _with_fitting_baselines(
    config: SweepConfig, feeder: Feeder
) -> tuple[SweepConfig, tuple[str, ...]]:
    """Return the config with the default baselines for this problem, and a note if one is unfit."""
    names, notes = list(config.sweep.baselines), []
    if feeder.open_ended or feeder.target_steps:
        names.insert(1, "critical_only")
    if lacking := beyond_the_papers_mpc(feeder):
        names.remove("mpc")
        notes.append(
            f"The baseline mpc is left out, as the paper's model lacks {' and '.join(lacking)}."
        )
    sweep = config.sweep.model_copy(update={"baselines": tuple(names)})
    return config.model_copy(update={"sweep": sweep}), tuple(notes)


def read_problem(config: SweepConfig, stored_feeder: Feeder | None = None) -> Problem:
    """Read every file and try every searched value, so that a mistake costs no training.

    Args:
        stored_feeder: The one that a resumed sweep began with, if its files give another.
    """
    named = "baselines" in config.sweep.model_fields_set
    sized = config.resume or "algo.episodes" in config.stated
    search = Search(config)
    config = trial_config(config, search.fixed)
    start = None if config.warm_start is None else load_policy(config.warm_start)
    trained = Conditions() if start is None else Conditions.of(start.feeder, start.origin)
    if not config.resume:
        config = config.model_copy(update={"scenario": trained.with_own_splits(config.scenario)})
    trials = [(overrides, trial_config(config, overrides)) for overrides in corners(search.space)]
    notes: tuple[str, ...] = ()
    if stored_feeder is None:
        source = read_source(config)
    else:
        source, notes = build_source(stored_feeder, config.scenario), (STORED_FEEDER,)
    if leaks := trained.split_warnings(source.split_weeks):
        source = replace(source, warnings=(*source.warnings, f"warm_start: {leaks[0]}"))
    others = [_trial_source(source, own, trial) for own, trial in trials if changes_the_plant(own)]
    if not config.resume:  # a sweep that has begun must be able to end
        check_same_splits(source, others)
        check_networks_fit(config, search, source.feeder)
        check_deliveries_fit(config.algo, source.feeder, [each.feeder for each in others])
    if config.algo.name == "cpo_paper":
        for each in (source, *others):
            check_paper_scope(each, "algo=cpo_paper", "algo=cpo")
    if not sized and "algo.episodes" not in search.fixed | search.space:
        config, notes = with_fewer_episodes(config, source)
    if not named:
        config, unfit = _with_fitting_baselines(config, source.feeder)
        config, left_out = without_slow_baselines(config, source, search.size)
        notes += unfit + left_out
    for algo in (config.algo, *(trial.algo for _, trial in trials)):
        if isinstance(algo, BflSettings) and algo.teacher == "mpc":
            check_paper_mpc(source.feeder, "algo.teacher=mpc")
    if "mpc" in config.sweep.baselines:
        check_paper_mpc(source.feeder, "sweep.baselines: mpc")
    if "bfl" in config.sweep.baselines and config.sweep.bfl.teacher == "mpc":
        check_paper_mpc(source.feeder, "sweep.bfl.teacher=mpc")
    if start is not None:
        differs = fingerprint(start.feeder) != fingerprint(source.feeder)
        if differs and settings_as_trained(config.feeder, start.feeder) != config.feeder:
            raise InputError(
                f"warm_start={config.warm_start}: this policy was trained with the capacitors on, "
                "which hold the island above its voltage limit. Add feeder.capacitors=as_solved "
                "to keep them on, or leave out warm_start."
            )
        check_feeder(start, source.feeder, f"warm_start={config.warm_start}")
        if start.algorithm != config.algo.name:
            raise InputError(
                f"warm_start={config.warm_start}: this is a {start.algorithm} policy. "
                f"Add algo={start.algorithm}, or start from a {config.algo.name} policy."
            )
        if start.format_version > 1:  # the first is imitated, whatever its size
            check_start_fits(config, start.feeder, source.feeder)
    return Problem(config, source, search, start, notes)
