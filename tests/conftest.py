import gc
import os

from hypothesis import settings
from hypothesis.internal.conjecture import providers

# Two test processes share the cores, and nothing here may report to anyone.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true", RAY_USAGE_STATS_ENABLED="0", AWS_EC2_METADATA_DISABLED="true"
)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of a hundred processes compiles our code
gc.set_threshold(100_000)  # at the default of 700, collecting takes a tenth of the time

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# Hypothesis also draws constants from whichever of our modules are loaded. That would make its
# examples depend on the order of the tests and on unrelated edits.
providers._get_local_constants = lambda: providers._local_constants

LONGEST = ("test_recovery.py", "test_sweep.py")


def pytest_collection_modifyitems(items):
    """`make test` deals out whole files in this order, so its two processes end together."""
    items.sort(key=lambda item: item.path.name not in LONGEST)
