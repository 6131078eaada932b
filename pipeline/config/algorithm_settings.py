"""The settings of the training algorithms, by name."""

from collections.abc import Mapping
from typing import Any

from envs.errors import InputError, suggestion
from pipeline.ppo.settings import PpoSettings
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import LearnerSettings
from solvers.learning.paper.settings import PaperSettings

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
