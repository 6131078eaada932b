"""Holds a sweep's trials at chosen iterations, so that no test races them, or has them fail."""

import json
from pathlib import Path

from tests.commands import wait_for


class Gate:
    """Give `env` to every process that may run a trial. `sitecustomize.py` is the other side."""

    def __init__(self, folder):
        self._folder = Path(folder) / "gate"
        self._folder.mkdir()
        self.env = {"RELIGHT_TEST_GATE": str(self._folder)}

    def _file(self, kind, trial, iteration):
        return self._folder / f"{kind}-{trial}-{iteration}"

    def close(self, trial, iteration):
        """The trial will wait once it has reported this iteration."""
        self._file("closed", trial, iteration).touch()

    def wait(self, trial, iteration, sweep):
        reached = self._file("reached", trial, iteration)
        wait_for(reached.exists, f"trial {trial} at iteration {iteration}", unless_ended=sweep)

    def open(self, trial, iteration):
        self._file("closed", trial, iteration).unlink()

    def fail_once(self, subject, moment, error, message):
        """Raise in a trial at an iteration, in saving it in a state, or in a baseline at 0."""
        fault = json.dumps([*error.rsplit(".", 1), message])
        self._file("fault", subject, moment).write_text(fault)

    def faults_left(self):
        return sorted(path.name for path in self._folder.glob("fault-*"))
