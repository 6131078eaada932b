"""The search space, and the settings that each trial gets from it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import yaml
from pydantic import model_validator

from envs.errors import InputError
from envs.scenarios.settings import OUTAGE_KEYS
from envs.settings import Settings
from pipeline.config.composition import CONF, choices
from pipeline.config.device_keys import by_index
from pipeline.config.schema import flatten
from pipeline.config.sweep_config import MAX_TRIALS, SweepConfig

Overrides = dict[str, Any]
# One sweep has one leaderboard, one cluster and one record, so these cannot differ by trial.
WHOLE_SWEEP = (
    "sweep",
    "cluster",
    "tracking",
    "experiment",
    "name",
    "resume",
    "promote",
    "warm_start",
)


class Range(Settings):
    """An interval to draw from; whole numbers if both ends are."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _is_an_interval(self) -> Self:
        if self.low > self.high or (self.log and self.low <= 0):
            raise ValueError("low must not exceed high, and must be positive on a log scale")
        return self


Space = dict[str, list[Any] | Range]


def declared_space(sweep: Mapping[str, Any], algorithm: str) -> dict[str, Any]:
    """Return what the values of the config group `sweep` list for an algorithm, by dotted key."""
    trees = (sweep["algo_space"].get(algorithm, {}), sweep["space"])
    return dict(pair for tree in trees for pair in flatten(tree, leaf_keys={"low", "high"}))


def search_space(config: SweepConfig) -> Space:
    """Return the space by dotted key. A key set on the command line is not searched."""
    sweep = config.sweep
    feeder = config.feeder.model_dump()
    # A device may go by its name or its index. Of two spellings of one key, the later holds.
    declared = declared_space(vars(sweep), config.algo.name).items()
    space = {by_index(key, feeder): (key, values) for key, values in declared}
    given = {_by_index_if_known(key, feeder) for key in config.given}
    named = {
        _by_index_if_known(key.removeprefix("sweep.space."), feeder)
        for key in config.given
        if ".space." in key
    }
    dimensions: Space = {}
    for place, (key, values) in space.items():
        if values is None or place in given - named:
            continue
        where = f"sweep.space.{key}"
        if key.partition(".")[0] in WHOLE_SWEEP or key in ("feeder", "algo", "algo.name"):
            raise InputError(f"{where}: this key holds for a whole sweep. Run one sweep per value.")
        if _sets_the_steps(key, config):
            raise InputError(
                f"{where}: this key decides how long episodes are and how trials are judged, so "
                "it holds for a whole sweep. Run one sweep per value."
            )
        if isinstance(values, Mapping):
            if sweep.search == "grid":
                raise InputError(f"{where}: a grid needs a list. Or use sweep.search=random.")
            dimensions[key] = Range.parse(values, f"{where}.")
        elif values == []:
            raise InputError(f"{where}: the list is empty. Give values, or null to leave it out.")
        else:
            dimensions[key] = values if isinstance(values, list) else [values]
    return dimensions


def _sets_the_steps(key: str, config: SweepConfig) -> bool:
    """Tell whether the default of `feeder.steps` follows from the key, or from one beside it."""
    if key == "feeder.step_hours":
        return config.scenario.duration is not None
    inside = f"{key}.".startswith(("scenario.duration.", "feeder.critical."))
    return inside and key != "feeder.critical.probability"


def _by_index_if_known(key: str, feeder: Mapping[str, Any]) -> str:
    """A key on the command line may have moved or renamed the very device that it names."""
    try:
        return by_index(key, feeder)
    except InputError:
        return key


def describe(overrides: Overrides) -> str:
    """Return settings in short, for people."""
    values = (f"{v:.3g}" if isinstance(v, float) else str(v) for v in overrides.values())
    return " ".join(
        f"{k.removeprefix('algo.')}={v}" for k, v in zip(overrides, values, strict=True)
    )


def corners(space: Space) -> Iterator[Overrides]:
    """Yield each listed value and each end of a range, alone: what to validate up front."""
    for key, values in space.items():
        for value in values if isinstance(values, list) else (values.low, values.high):
            yield {key: value}


def trial_config(config: SweepConfig, overrides: Overrides) -> SweepConfig:
    """Return the sweep's config with one trial's settings in it."""
    values = config.model_dump(mode="json")
    places = {key: by_index(key, values["feeder"]) for key in overrides}
    for key, value in sorted(overrides.items()):
        if key == "scenario":
            if value not in choices("scenario"):
                raise InputError(f"sweep.space.scenario: choose from {choices('scenario')}.")
            value = yaml.safe_load((CONF / "scenario" / f"{value}.yaml").read_text())
            value |= {name: values["scenario"][name] for name in OUTAGE_KEYS}
        *path, leaf = places[key].split(".")
        try:
            node = values
            for part in path:
                node = node[int(part) if isinstance(node, list) else part]
            node[int(leaf) if isinstance(node, list) else leaf] = value
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"sweep.space.{key}: the config has no such key.") from None
    return SweepConfig.parse(values | {"given": config.given, "chosen": config.chosen})


class Search:
    """Proposes the settings of trial 0, 1, 2 and so on. Keys with one value are `fixed`."""

    def __init__(self, config: SweepConfig) -> None:
        space, self._config = search_space(config), config
        self.fixed = {k: v[0] for k, v in space.items() if isinstance(v, list) and len(v) == 1}
        self.space = {key: values for key, values in space.items() if key not in self.fixed}
        self._grid: list[tuple[Any, ...]] = []
        self.size = config.sweep.trials
        if config.sweep.search == "grid":
            lists = [values for values in self.space.values() if isinstance(values, list)]
            self._grid = list(itertools.islice(itertools.product(*lists), MAX_TRIALS + 1))
            self.size = len(self._grid)
        if self.size > MAX_TRIALS:
            raise InputError(f"sweep: a sweep may have {MAX_TRIALS} trials. Search fewer values.")

    def propose(self, number: int, finished: Sequence[tuple[Overrides, float]]) -> Overrides:
        """Return a trial's settings. Only Optuna looks at the `finished` trials' objectives."""
        if self._config.sweep.search == "grid":
            return dict(zip(self.space, self._grid[number], strict=True))
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        informed = self._config.sweep.search == "optuna"
        sampler = optuna.samplers.TPESampler if informed else optuna.samplers.RandomSampler
        seed = (self._config.seed * MAX_TRIALS + number) % 2**32
        # A new study each time keeps the sweep's own records as the only state to resume.
        study = optuna.create_study(direction="maximize", sampler=sampler(seed=seed))
        distributions = {key: _distribution(values) for key, values in self.space.items()}
        for overrides, objective in finished if informed else ():
            drawn = {k: v.index(overrides[k]) if isinstance(v, list) else overrides[k]
                     for k, v in self.space.items()}  # fmt: skip
            study.add_trial(
                optuna.trial.create_trial(
                    params=drawn, distributions=distributions, value=objective
                )
            )
        drawn = study.ask(distributions).params
        return {k: v[drawn[k]] if isinstance(v, list) else drawn[k] for k, v in self.space.items()}


def _distribution(values: list[Any] | Range) -> Any:
    """Lists are drawn by position, since Optuna's choices must be plain numbers or text."""
    from optuna import distributions

    if isinstance(values, list):
        return distributions.CategoricalDistribution(range(len(values)))
    if isinstance(values.low, int) and isinstance(values.high, int):
        return distributions.IntDistribution(values.low, values.high, log=values.log)
    return distributions.FloatDistribution(values.low, values.high, log=values.log)
