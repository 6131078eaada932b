"""The training algorithms, by name. Only their settings are imported up front."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from envs.errors import InputError, suggestion
from pipeline.ppo.settings import PpoSettings
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Learner, LearnerSettings, Training
from solvers.learning.paper.settings import PaperSettings

if TYPE_CHECKING:
    from pipeline.store import Store
    from solvers.baselines.catalogue import BaselineSettings

SETTINGS: dict[str, type[LearnerSettings]] = {
    "cpo": CpoSettings,
    "cpo_paper": PaperSettings,
    "bfl": BflSettings,
    "ppo": PpoSettings,
}


def parse_algorithm(values: Mapping[str, Any]) -> LearnerSettings:
    """Validate the config group `algo`."""
    name = str(values.get("name"))
    if name not in SETTINGS:
        raise InputError(f"algo.name={name}: no such algorithm. {suggestion(name, SETTINGS)}")
    return SETTINGS[name].parse(values, "algo.")


def build_learner(
    settings: LearnerSettings, training: Training, mpc: "BaselineSettings", store: "Store"
) -> Learner:
    """Return a new learner. BFL's shards come from the store, or are made if they are not there."""
    if isinstance(settings, CpoSettings):
        from solvers.learning.cpo.learner import CpoLearner

        return CpoLearner(settings, training)
    if isinstance(settings, PaperSettings):
        from solvers.learning.paper.learner import PaperLearner

        return PaperLearner(settings, training)
    if isinstance(settings, PpoSettings):
        from pipeline.ppo.learner import PpoLearner

        return PpoLearner(settings, training)
    assert isinstance(settings, BflSettings)
    from pipeline.jobs import shard_jobs
    from solvers.learning.bfl.learner import BflLearner

    shards = [job.result(store) for job in shard_jobs(training.source, settings, mpc)]
    return BflLearner(settings, training, shards)
