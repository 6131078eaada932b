"""Microgrids from the benchmark's generator, with their weather."""

import contextlib
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.microgrids import write_microgrid
from envs.simulation.plant import local_plant
from pipeline.checking.problem import read_source
from pipeline.config.composition import compose
from pipeline.config.schema import Config


@cache
def microgrid(seed):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_microgrid(seed, Path(folder))
        source = read_source(Config.parse(compose(Path("args.txt").read_text().split(), Config)))
    return local_plant(source.feeder), source
