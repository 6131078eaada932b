"""The config of `pipeline.sweep`."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, NonNegativeInt, SerializeAsAny, model_validator

from envs.errors import InputError, suggestion
from envs.settings import EpisodeCount, Settings
from pipeline.config import open_end
from pipeline.config.algorithm_settings import SETTINGS, parse_algorithm
from pipeline.config.schema import Config
from solvers.baselines.catalogue import BaselineSettings
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import LearnerSettings

MAX_TRIALS = 100_000
SURVIVAL_EPISODES = 2000
# Keys of the inputs that a sweep stores beside its config.
FEEDER_DIGEST, WEATHER_DIGEST = "the digest of the feeder's files", "the digest of the weather"

Baseline = Literal["greedy", "critical_only", "mpc", "mpc_budget", "mpc_full", "bfl"]


class SweepSettings(Settings):
    """Which trials to run, and how to judge them."""

    space: dict[str, Any] = Field(default_factory=dict)  # config key -> values or a range
    algo_space: dict[str, dict[str, Any]] = Field(default_factory=dict)  # more, per algorithm
    search: Literal["grid", "random", "optuna"] = "grid"
    trials: int = Field(32, ge=1, le=MAX_TRIALS)  # of a random or Optuna search
    # ASHA: a third go on after 1/9 and after 1/3 of the iterations. A config may list the
    # algorithms for which this is true.
    early_stopping: bool = False
    finalists: int = Field(0, ge=0, le=1000)  # the best settings, trained again on fresh seeds
    finalist_seeds: int = Field(3, ge=1, le=100)
    longer: int = Field(1, ge=1, le=100)  # times the iterations, for a winner that still learns

    scenario_seed: NonNegativeInt = 0  # of the validation and test episodes
    validation_episodes: EpisodeCount = 16  # for the score ratio; each needs a bound
    screening_episodes: EpisodeCount = 256  # validation episodes searched for violations
    test_episodes: EpisodeCount = 64
    survival_episodes: EpisodeCount | None = None  # of the test; default: 2,000 at most
    baselines: tuple[Baseline, ...] = ("greedy", "mpc", "mpc_budget", "mpc_full", "bfl")
    mpc_episodes: EpisodeCount = 8  # the first test episodes, on which the MPCs run
    bfl: BflSettings = Field(default_factory=BflSettings)  # of the BFL baseline


class StudySettings(Settings):
    """The paper's comparison, run after the sweep."""

    shortfalls: tuple[Annotated[float, Field(gt=0, le=1)], ...] = (0.15, 0.3)  # below the forecast


class SweepConfig(Config):
    """See `python -m pipeline.sweep --help`."""

    primary: ClassVar[str] = "training"

    algo: SerializeAsAny[LearnerSettings]
    sweep: SweepSettings
    mpc: BaselineSettings = Field(default_factory=BaselineSettings)
    experiment: StudySettings | None = None
    seed: NonNegativeInt = 0  # of a trial, unless searched; also seeds a random search
    name: str | None = Field(None, min_length=1, max_length=80)
    resume: bool = False
    promote: bool = False  # take the alias `best` from a holder that cannot be compared
    warm_start: str | None = None  # a pulled policy's folder

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate `algo` as the algorithm that it names, then the rest."""
        if not isinstance(values.get("algo"), Mapping):
            raise InputError("algo: missing. Name one, such as algo=cpo.")
        algo, sweep = parse_algorithm(values["algo"]), values.get("sweep")
        if isinstance(sweep, Mapping) and isinstance(sweep.get("early_stopping"), list):
            stops = _lists_algorithm(sweep["early_stopping"], algo.name)
            values = {**values, "sweep": {**sweep, "early_stopping": stops}}
        config = super().parse({**values, "algo": algo}, prefix)
        # Only a command line has `stated`. A stored config, or a trial's, has its defaults already.
        if config.scenario.duration is None or "stated" not in values:
            return config
        algo = algo.model_copy(update=open_end.algorithm_defaults(algo.name, config.stated))
        changed = open_end.sweep_defaults(config.sweep, config.feeder.steps, config.stated)
        return config.model_copy(
            update={"algo": algo, "sweep": config.sweep.model_copy(update=changed)}
        )

    @property
    def may_train_longer(self) -> bool:
        """Whether a winner that still learns is trained again, with more iterations."""
        fixed = "algo.iterations" in self.given and "sweep.longer" not in self.given
        return self.sweep.longer > 1 and self.algo.name == "cpo" and not fixed

    @model_validator(mode="after")
    def _name_is_a_folder_name(self) -> Self:
        if self.name in (".", ".."):
            raise ValueError(f"name={self.name}: give the sweep another name")
        return self


def _lists_algorithm(names: list[Any], algorithm: str) -> bool:
    for name in map(str, names):
        if name not in SETTINGS:
            hint = suggestion(name, SETTINGS)
            raise InputError(f"sweep.early_stopping: there is no algorithm {name}. {hint}")
    return algorithm in names
