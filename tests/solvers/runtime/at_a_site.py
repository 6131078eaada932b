"""Runs pulled folders through hard steps, in a process that can import only the packages named.

usage: python at_a_site.py MODULE,... FOLDER ...

It prints how many decisions the filter changed, and what was compiled or imported after loading.
"""

import json
import sys
import warnings
from datetime import datetime, timedelta
from pathlib import Path


class OnlyNamed:
    allowed = frozenset([*sys.argv[1].split(","), "envs", "solvers", *sys.stdlib_module_names])

    def find_spec(self, name, path=None, target=None):
        if path is None and name not in self.allowed and not name.startswith("_sysconfigdata"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def loaded():
    """Return the modules, and each kernel's compiled signatures."""
    from numba.core.dispatcher import Dispatcher

    ours = [m for name, m in sys.modules.items() if name.split(".")[0] in ("envs", "solvers")]
    kernels = [k for module in ours for k in vars(module).values() if isinstance(k, Dispatcher)]
    return {f"{k.__name__}{each}" for k in kernels for each in k.signatures} | set(sys.modules)


def hard_steps(runtime, loop):
    """Yield decisions on random readings, with each unit locked out in turn."""
    import numpy as np

    feeder, rng = runtime.feeder, np.random.default_rng(0)

    def drawn(names, most):
        return dict(zip(names, rng.random(len(names)) * most, strict=True))

    mt, ess, res, loads = feeder.turbines, feeder.storage, feeder.renewables, feeder.loads
    for number in range(24):
        step, locked = (
            number % feeder.rules.steps,
            [*feeder.units.names, loads.names[0]][number:][:1],
        )
        readings = {
            "fuel": drawn(mt.names, mt.fuel * rng.choice([0.02, 1])),
            "turbine_kw": drawn(mt.names, mt.p_max_kw),
            "energy_kwh": drawn(ess.names, ess.energy_max_kwh),
            "pickup": drawn(loads.names, 1),
            "available_kw": drawn(res.names, res.p_max_kw),
        }
        demand_kw = drawn(loads.names, 4 * loads.peak[0]) if number % 2 else None
        yield runtime.decide(step=step, **readings, demand_kw=demand_kw, locked_out=locked)
        all_on = {"pickup": dict.fromkeys(loads.names, 1)}
        runtime.check(all_on, step=step, **readings)
        time = datetime(2030, 1, 1) + timedelta(hours=step * feeder.rules.step_hours)
        yield loop.decide(time=time, **readings, load_kw=demand_kw)
        loop.check(all_on)


def main():
    sys.meta_path.insert(0, OnlyNamed())
    from solvers.runtime import ControlLoop, Runtime, UnusualInputWarning

    warnings.simplefilter("ignore", UnusualInputWarning)
    for folder in map(Path, sys.argv[2:]):
        runtime, loop = Runtime.load(folder), ControlLoop.load(folder, folder / "state.json")
        before = loaded()
        filtered = sum(decision.filtered for decision in hard_steps(runtime, loop))
        print(json.dumps({"filtered": filtered, "late": sorted(loaded() - before)}))


if __name__ == "__main__":
    main()
