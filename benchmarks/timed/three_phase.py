"""The multi-phase power flow against the OpenDSS engine, with its adjoint and its scaling."""

import os
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from opendssdirect import dss

from benchmarks.measuring import cpu_seconds, problem, spread
from envs.arrays import Array
from envs.flow.power_flow import TOLERANCE, Seeds
from envs.grid.feeder import Feeder
from envs.grid.feeder_settings import FeederSettings
from envs.grid.phase_network import PhaseNetwork
from envs.readers.feeder_builder import build_feeder
from envs.readers.network_file import BUNDLED_CIRCUITS
from envs.simulation.plant import local_plant
from envs.simulation.signals import Command, net_demand

BATCH = 128
ROUNDS = 21
LARGE = os.environ.get("OPENDSS_8500")


def measure() -> dict[str, float]:
    """Each load is drawn from 40% to 90%. We solve the island; the engine, the source-fed case.

    The figures at 8,500 nodes need that public circuit's master file, named by OPENDSS_8500.
    """
    feeders = {"123": problem("123")[0].feeder}
    if LARGE:
        feeders["8500"] = _large_island()
    clocks = {"engine": _engine(_pickups(feeders["123"]))}
    figures = {}
    for name, feeder in feeders.items():
        solve, adjoint, figures[f"{name}_sweeps"] = _islanded(feeder)
        adjoint()  # so that compiling it is not counted as memory
        clocks |= {name: partial(_warm, solve), f"{name}_adjoint": partial(_warm, adjoint)}
        figures[f"{name}_bytes_per_node"] = _peak_bytes(feeder) / _nodes(feeder)

    rounds = [{name: clock() for name, clock in clocks.items()} for _ in range(ROUNDS + 1)][1:]
    times = {name: np.array([each[name] for each in rounds]) for name in clocks}
    for name, seconds in times.items():
        figures |= spread(f"{name}_us", list(seconds), 1e6 / BATCH)
    figures |= spread("engine_over_ours", list(times["engine"] / times["123"]))
    for name in feeders:
        ratios = times[f"{name}_adjoint"] / times[name]
        figures |= spread(f"{name}_adjoint_over_solve", list(ratios))
    if LARGE:
        size = _nodes(feeders["8500"]) / _nodes(feeders["123"])
        figures |= spread("time_per_node_8500_over_123", list(times["8500"] / times["123"] / size))
        memory = figures["8500_bytes_per_node"] / figures["123_bytes_per_node"]
        figures["memory_per_node_8500_over_123"] = memory
    return figures


def _warm(work: Callable[[], object]) -> float:
    """Time a second call. Like the engine's re-solves, it finds the processor's cache warm."""
    work()
    return cpu_seconds(work)


def _nodes(feeder: Feeder) -> int:
    assert isinstance(feeder.network, PhaseNetwork)
    return len(feeder.network.node_bus)


def _pickups(feeder: Feeder) -> Array:
    return np.random.default_rng(0).uniform(0.4, 0.9, (BATCH, len(feeder.loads)))


def _large_island() -> Feeder:
    rating = {"droop": True, "p_max_kw": 4000, "q_max_kvar": 2000}
    turbines = [{"bus": bus, **rating} for bus in ("_hvmv_sub_lsb", "r42247", "r18242")]
    values = {"name": "8500", "network": LARGE, "turbines": turbines}
    return build_feeder(FeederSettings.parse(values))


def _islanded(feeder: Feeder) -> tuple[Callable[[], object], Callable[[], object], float]:
    """Return a solve, an adjoint and the mean number of sweeps. Set-points are at 70%."""
    solver, ratings = local_plant(feeder).power_flow, np.tile(feeder.units.p_max_kw, (BATCH, 1))
    demand = net_demand(feeder, 0, Command(_pickups(feeder), 0.7 * ratings, 0 * ratings))
    online = np.ones((BATCH, len(feeder.droop.units)), bool)
    flow = solver.solve(demand, online)
    assert flow.converged.all()
    seeds = Seeds.zeros(flow)
    seeds.droop_kw[:] = 1e-3
    seeds.voltage_pu[np.arange(BATCH), flow.voltage_pu.argmin(axis=1)] = 1
    adjoint = partial(solver.adjoint, flow, online, seeds)
    return partial(solver.solve, demand, online), adjoint, float(flow.sweeps.mean())


def _peak_bytes(feeder: Feeder) -> int:
    """Return the most memory that building the solver, a solve and an adjoint take."""
    tracemalloc.start()
    _islanded(feeder)[1]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _engine(pickups: Array) -> Callable[[], float]:
    """Return a clock of the engine's solves alone, each from the last one's voltages and LU."""
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(f'redirect "{BUNDLED_CIRCUITS["ieee123"]}"\nsolve')
    engine(f"set controlmode=off tolerance={TOLERANCE} maxiterations=100")
    engine("batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=9\nsolve")
    rated = [(load.kW(), load.kvar()) for load in engine.Loads]

    def clock() -> float:
        seconds = 0.0
        for pickup in pickups:
            for load, (kw, kvar), part in zip(engine.Loads, rated, pickup, strict=True):
                load.kW(part * kw)
                load.kvar(part * kvar)
            assert not engine.YMatrix.SystemYChanged()
            seconds += cpu_seconds(engine.Solution.Solve) - cpu_seconds(int)  # less the clock's own
            assert engine.Solution.Converged()
        return seconds

    return clock
