"""Starts a command from a server that has imported its libraries, which saves it seconds.

Our own modules and Ray are imported anew, and the libraries see the settings that a command gives.
"""

import gc
import importlib
import multiprocessing
import os
import runpy
import signal
import sys
from multiprocessing import forkserver
from unittest import mock

from pipeline.cli import environment

LIBRARIES = """
    aiohttp.web hydra jinja2 matplotlib.backends.backend_agg matplotlib.figure mlflow.pyfunc
    mlflow.store.model_registry.sqlalchemy_store mlflow.store.tracking.sqlalchemy_store
    numba.np.arraymath pyarrow.fs pydantic.main rich.progress scipy.linalg scipy.special
"""


class Forked(multiprocessing.get_context("forkserver").Process):
    """`python -m`, in its own session, with the methods of `subprocess.Popen` that tests use."""

    def __init__(self, arguments, folder, env, log):
        super().__init__(target=_run, args=(arguments, folder, env, log))
        forkserver.set_forkserver_preload(LIBRARIES.split())
        with mock.patch.dict(os.environ, environment.DEFAULTS):
            forkserver.ensure_running()
        self.start()

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        return self.exitcode


def _run(arguments, folder, env, log):
    gc.freeze()
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    with log.open("w") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    importlib.import_module("tests.gate.sitecustomize")
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)
