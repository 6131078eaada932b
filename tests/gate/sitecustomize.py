"""Python runs this at its start if the folder is on PYTHONPATH. See `tests.gate.Gate`."""

import os
import sys
import time
from importlib.machinery import PathFinder
from pathlib import Path


def _gated(advance):
    def gated(trial):
        folder = Path(os.environ["RELIGHT_TEST_GATE"])
        place = f"{int(Path(trial._assignment.checkpoint).stem)}-{trial.iteration}"
        while (folder / f"closed-{place}").exists():
            (folder / f"reached-{place}").touch()
            time.sleep(0.05)
        advance(trial)

    return gated


class _TrialFinder:
    """Puts the gate before `Trial.advance` when its module is imported."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != "pipeline.training.trial":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_gate(module):
            execute(module)
            module.Trial.advance = _gated(module.Trial.advance)

        spec.loader.exec_module = execute_and_gate
        return spec


sys.meta_path.insert(0, _TrialFinder)
