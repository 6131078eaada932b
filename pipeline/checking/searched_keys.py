"""A trial may train on another feeder or other weather, and is judged on the sweep's own."""

import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.readers.feeder_builder import build_feeder
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import ScenarioSource, build_source
from pipeline.config.search import Overrides, Search, corners, describe, trial_config
from pipeline.config.sweep_config import MAX_TRIALS, SweepConfig
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import LearnerSettings
from solvers.learning.paper.settings import PaperSettings

MOST_COMBINATIONS = 32  # of searched feeder keys, that are tried beside each value alone


def check_same_splits(source: ScenarioSource, others: Sequence[ScenarioSource]) -> None:
    """Refuse trials whose training weeks would hold the sweep's validation or test weeks."""
    weeks = {each.measured.split_weeks for each in (source, *others) if each.measured is not None}
    if source.measured is not None and len(weeks) > 1:
        raise InputError(
            "sweep.space: the trials split the measured weather into turns of different lengths, "
            f"so some would train on the sweep's test weeks. Add scenario.split_weeks={max(weeks)}."
        )


def check_networks_fit(config: SweepConfig, search: Search, feeder: Feeder) -> None:
    """Refuse searched feeder keys that give a trial's network other inputs or outputs."""
    tried, own = {config.feeder.model_dump_json()}, None
    for overrides in _feeder_overrides(search):
        settings = trial_config(config, overrides).feeder
        if settings.model_dump_json() in tried:
            continue
        tried.add(settings.model_dump_json())
        own = own or _network_size(config.algo, feeder)
        trial = replace(build_feeder(settings, feeder.open_ended), outage=feeder.outage)
        if (size := _network_size(config.algo, trial)) != own:
            raise InputError(
                f"sweep.space: {describe(overrides)} gives the {config.algo.name} network "
                f"{size[0]} inputs and {size[1]} outputs. Every trial is judged on the sweep's own "
                f"feeder, which needs {own[0]} and {own[1]}. Run one sweep per value."
            )


def check_deliveries_fit(algo: LearnerSettings, feeder: Feeder, trials: Sequence[Feeder]) -> None:
    """Refuse searched deliveries that give a trial's network other inputs or outputs."""
    for trial in trials:
        differs = bool(trial.outage.deliveries) != bool(feeder.outage.deliveries)
        if differs and _network_size(algo, trial) != _network_size(algo, feeder):
            raise InputError(
                f"sweep.space.scenario.deliveries: the {algo.name} network has another size with "
                "deliveries than without, and every trial is judged on the sweep's own scenario. "
                "Give deliveries to all of them, or run one sweep per value."
            )


def check_start_fits(config: SweepConfig, trained: Feeder, feeder: Feeder) -> None:
    """Refuse a warm start whose target or deliveries gave its network another size."""
    differences = {
        "feeder.critical": trained.critical != feeder.critical,
        "scenario.deliveries": bool(trained.outage.deliveries) != bool(feeder.outage.deliveries),
    }
    keys = " and ".join(key for key, differs in differences.items() if differs)
    if keys and _network_size(config.algo, trained) != _network_size(config.algo, feeder):
        raise InputError(
            f"warm_start={config.warm_start}: this policy's network does not fit, because it was "
            f"trained with another {keys}. Give what its card shows, or leave out warm_start."
        )


def _feeder_overrides(search: Search) -> Iterator[Overrides]:
    """Yield each value of the searched feeder keys alone, and then some that trials combine."""
    space = {key: values for key, values in search.space.items() if key.startswith("feeder.")}
    yield from corners(space)
    lists = [values for values in space.values() if isinstance(values, list)]
    if len(lists) < len(space):  # a range's inner values can differ in kind from its ends
        for number in range(min(search.size, MOST_COMBINATIONS)):
            yield {key: value for key, value in search.propose(number, []).items() if key in space}
    elif len(lists) > 1:
        combinations = list(itertools.islice(itertools.product(*lists), MAX_TRIALS))
        count = min(len(combinations), MOST_COMBINATIONS)
        for values in random.Random(0).sample(combinations, count):
            yield dict(zip(space, values, strict=True))


def _network_size(algo: LearnerSettings, feeder: Feeder) -> tuple[int, int]:
    """Return the inputs and outputs of the algorithm's network. The imports load numba."""
    if isinstance(algo, PaperSettings):
        from solvers.learning.paper.spaces import Spaces

        spaces = Spaces(feeder, algo.window)
        return spaces.inputs, spaces.outputs

    from envs.simulation.plant import local_plant
    from envs.simulation.rollout import black_start

    if isinstance(algo, BflSettings):
        from solvers.learning.bfl.encoding import encode_observation

        source = build_source(feeder, ScenarioSettings())
        seen = black_start(source.feeder, source.draw("train", 1, 0))
        inputs = encode_observation(source.feeder, seen)
        return inputs.shape[1], len(feeder.loads) + 2 * len(feeder.units) + len(feeder.storage)

    from solvers.policies.decoder import Decoder

    decoder = Decoder(local_plant(feeder))
    return decoder.features.size, decoder.size
