"""The connection to MLflow."""

import contextlib
import logging
import warnings
from typing import TYPE_CHECKING

from filelock import FileLock

from envs.errors import InputError
from pipeline.cli import environment
from pipeline.config.schema import TrackingSettings
from pipeline.storage.store import machine_lock
from pipeline.tracking.artifact_folder import database_file, mend_paths

if TYPE_CHECKING:
    from mlflow import MlflowClient


def lock(uri: str) -> FileLock:
    """Return the lock that sweeps on this machine take to set up the store or move an alias."""
    return machine_lock(str(database_file(uri) or uri))


def connect(settings: TrackingSettings, create: bool = True) -> "MlflowClient":
    """Return a client that has answered once. Without `create`, an SQLite file must exist."""
    uri, database = settings.uri, database_file(settings.uri)
    if database and not create and not database.exists():
        raise InputError(
            f"{database}: no such file. Run this in the sweep's folder, or give tracking.uri=URI."
        )
    environment.set_defaults()
    warnings.filterwarnings("ignore", module=r"mlflow(\.|$)")
    from mlflow import MlflowClient

    logging.getLogger("alembic").setLevel(logging.ERROR)
    try:
        with lock(uri) if database else contextlib.nullcontext():
            client = MlflowClient(tracking_uri=uri, registry_uri=uri)
            client.search_experiments(max_results=1)
            if database:
                mend_paths(database)
    except Exception as error:  # MLflow, SQLAlchemy and requests share no base class
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f"tracking.uri={uri}: MLflow cannot be used there ({reason}). "
            "Start the server, or give an address such as sqlite:///mlflow.db."
        ) from None
    return client
