"""The wait for `--help` and for a mistake's message, against importing Ray, MLflow and torch."""

import subprocess
import sys
import tempfile
import time

from benchmarks.measuring import spread

ROUNDS = 5
SWEEP = ("-m", "pipeline.sweep")
COMMANDS = {  # the arguments of Python, and the exit code
    "help": ((*SWEEP, "--help"), 0),
    "unknown_key": ((*SWEEP, "+feeder=141", "algo.gama=1"), 2),
    "bad_searched_value": ((*SWEEP, "+feeder=141", "sweep.space.algo.damping=[1,-1]"), 2),
    "libraries": (("-c", "import ray.tune, mlflow, torch"), 0),
}


def measure() -> dict[str, float]:
    """The commands take turns, and are timed by the clock."""
    times: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(ROUNDS):
            for name, (arguments, code) in COMMANDS.items():
                started = time.monotonic()
                ended = subprocess.run(
                    [sys.executable, *arguments], cwd=folder, capture_output=True, check=False
                )
                times[name].append(time.monotonic() - started)
                assert ended.returncode == code, ended.stderr
    figures: dict[str, float] = {}
    for name, seconds in times.items():
        figures |= spread(f"{name}_s", seconds)
    return figures | {
        "unknown_key_over_libraries": figures["unknown_key_s"] / figures["libraries_s"]
    }
