"""A sweep's defaults for an outage of unknown length, whose episodes are long."""

from collections.abc import Sequence
from typing import Any

from envs.settings import Settings

# Each algorithm's defaults. The score weighs a step by the chance that the outage goes on, which
# is the discount already.
ALGORITHMS: dict[str, dict[str, Any]] = {
    "cpo": {"gamma": 1.0, "iterations": 45, "report_every": 5},
    "ppo": {"gamma": 1.0},
}
# A long episode averages more weather. So the counts are for episodes of `USUAL_STEPS`, and fall
# in proportion for longer ones, down to these.
USUAL_STEPS = 24
FEWEST_EPISODES = {
    "validation_episodes": 16,
    "screening_episodes": 128,
    "test_episodes": 32,
    "mpc_episodes": 4,
}


def algorithm_defaults(name: str, stated: Sequence[str]) -> dict[str, Any]:
    """Return the keys of `algo` that change, given the keys that the user has set."""
    return {k: v for k, v in ALGORITHMS.get(name, {}).items() if f"algo.{k}" not in stated}


def sweep_defaults(sweep: Settings, steps: int, stated: Sequence[str]) -> dict[str, Any]:
    """Return the keys of `sweep` that change: fewer episodes, and no search over γ."""
    values = sweep.model_dump()
    changed: dict[str, Any] = {
        key: min(values[key], max(values[key] * USUAL_STEPS // steps, fewest))
        for key, fewest in FEWEST_EPISODES.items()
        if f"sweep.{key}" not in stated
    }
    for name, space in values["algo_space"].items():
        key = f"sweep.algo_space.{name}.algo.gamma."
        if not any(f"{each}.".startswith(key) or key.startswith(f"{each}.") for each in stated):
            space.get("algo", {}).pop("gamma", None)
    return changed | {"algo_space": values["algo_space"]}
