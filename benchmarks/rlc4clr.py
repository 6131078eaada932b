"""The load restoration problem of NREL's rlc4clr, with a perfect forecast, in its own units.

    python -m benchmarks.rlc4clr MAIN_DSS WEATHER_CSV [--iterations N]

MAIN_DSS is that project's 13-bus circuit. WEATHER_CSV has a row for every five minutes of July and
August 2019, with the columns Time, pv_gen and wind_gen, as parts of the rating.
"""

import argparse
import csv
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.stats import truncnorm

from benchmarks.measuring import problem
from envs.arrays import Array, Indices
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.scenarios.weather.splits import Split
from envs.simulation.limits import advance
from envs.simulation.plant import Plant, observe
from envs.simulation.signals import Controller, initial_state
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained

FEEDER = Path(__file__).with_name("circuits") / "rlc4clr.yaml"
STRIDE = 17  # steps between the starts that are scored; it shares no factor with a day's 288
ITERATIONS = 300
STARTING_KWH = truncnorm(-1, 1, loc=1000, scale=250)


@dataclass(frozen=True, eq=False)
class July:
    """A `Weather` whose episodes start at any step of July."""

    windows: Array  # (starts, steps, renewables)

    def draw(self, split: Split, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Weather`."""
        drawn = self.windows[rng.integers(len(self.windows), size=count)]
        return drawn, drawn

    def start_hours(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """See `Weather`. The demand is constant, so the hour does not matter."""
        return np.zeros(count, np.int64)

    def weeks(self, split: Split, count: int, rng: np.random.Generator) -> None:
        """See `Weather`."""

    def demand(self, split: Split, count: int, rng: np.random.Generator) -> None:
        """See `Weather`."""


def windows_by_month(path: Path, sites: tuple[str, ...], steps: int) -> dict[str, Array]:
    """Return the episodes that lie within each month, as (starts, steps, sites)."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    found = {}
    for name, month in (("July", "2019-07"), ("August", "2019-08")):
        output = [[float(row[site]) for site in sites] for row in rows if month in row["Time"]]
        windows = np.lib.stride_tricks.sliding_window_view(np.clip(output, 0, 1), steps, axis=0)
        found[name] = windows.swapaxes(1, 2)
    return found


def reward(plant: Plant, controller: Controller, windows: Array) -> tuple[float, int]:
    """Return the mean reward, and the violations. The battery starts as it does in rlc4clr."""
    feeder, count = plant.feeder, len(windows)
    output_kw = windows * feeder.renewables.p_max_kw
    online = np.ones((count, feeder.rules.steps, len(feeder.units)), bool)
    days, score, violations = Scenarios(output_kw, output_kw, online), 0.0, 0
    charge_kwh = STARTING_KWH.rvs((count, 1), random_state=0)
    state = initial_state(feeder, count)._replace(energy_kwh=charge_kwh)
    for step in range(feeder.rules.steps):
        seen = observe(feeder, days, step, state)
        response = plant.respond(seen, controller(seen).command)
        state = advance(feeder, state, response.applied)
        score += response.outcome.score.mean()
        violations += int(response.outcome.violations.sum())
    return 0.001 * score / feeder.rules.step_hours, violations


def measure(circuit: Path, weather: Path, iterations: int = ITERATIONS) -> dict[str, float]:
    """Train one policy on July. Return the mean rewards by month, and the policy's violations."""
    torch.set_num_threads(1)
    plant, _ = problem(str(FEEDER), f"feeder.network={circuit.resolve()}")
    feeder = plant.feeder
    months = windows_by_month(weather, feeder.renewables.names, feeder.rules.steps)

    started = time.process_time()
    training = Training(plant, ScenarioSource(feeder, July(months["July"])), seed=0)
    learner = CpoLearner(CpoSettings(iterations=iterations), training)
    for _ in range(iterations):
        learner.iterate()
    figures = {"CPU seconds of training": time.process_time() - started, "violations": 0.0}
    policy = learner.policy().controller(plant)
    for month, windows in months.items():
        figures[f"{month}, policy"], violations = reward(plant, policy, windows[::STRIDE])
        figures[f"{month}, untrained"], _ = reward(plant, untrained(plant), windows[::STRIDE])
        figures["violations"] += violations
    return figures


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("circuit", type=Path)
    parser.add_argument("weather", type=Path)
    parser.add_argument("--iterations", type=int, default=ITERATIONS)
    options = parser.parse_args()
    for name, value in measure(options.circuit, options.weather, options.iterations).items():
        print(f"{name}: {value:.4g}")


if __name__ == "__main__":
    main()
