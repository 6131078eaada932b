"""Keeps the artifacts of an SQLite store in `mlruns/` beside its file, wherever that is moved.

MLflow would put them below the working folder, and it records their absolute paths.
"""

import contextlib
import re
import sqlite3
from pathlib import Path
from urllib.parse import unquote

FOLDER = "mlruns"
SQLITE_URI = re.compile(r"sqlite(?:\+\w+)?:///([^?]+)(?:\?.*)?")
LOCAL_ARTIFACTS = re.compile(rf"(file://)?/(?:.*/)?{FOLDER}/(.+)")
OURS = "experiment_id in (select experiment_id from experiments where name like 'relight-%')"
# Each table and column that holds a path, its rows that are ours, and those of them whose files
# are still to be written.
PATH_COLUMNS = (
    ("experiments", "artifact_location", OURS, "1"),
    ("runs", "artifact_uri", OURS, "status in ('RUNNING', 'KILLED')"),
    ("model_versions", "source", "1", "0"),
    ("model_versions", "storage_location", "1", "0"),
)


def database_file(tracking_uri: str) -> Path | None:
    """Return the file of an SQLite store, and None for any other."""
    match = SQLITE_URI.fullmatch(tracking_uri)
    return Path(match[1]).absolute() if match else None


def new_location(tracking_uri: str, experiment: str) -> str | None:
    """Return where a new experiment keeps its artifacts. None leaves that to the server."""
    database = database_file(tracking_uri)
    return (database.parent / FOLDER / experiment).as_uri() if database else None


def beside(database: Path, recorded: str) -> Path | None:
    """Return the place beside the database for a recorded path below any local `mlruns/`."""
    match = LOCAL_ARTIFACTS.fullmatch(recorded)
    if match is None:
        return None
    return database.parent / FOLDER / (unquote(match[2]) if match[1] else match[2])


def mend_paths(database: Path) -> None:
    """Point the records at the files beside the database, and send new runs' files there.

    MLflow has no call for this. An ended run whose files are not there keeps its path, and a
    database that cannot be written stays as it is.
    """
    connection = sqlite3.connect(database, timeout=30)
    with contextlib.suppress(sqlite3.OperationalError), contextlib.closing(connection), connection:
        for table, column, ours, regardless in PATH_COLUMNS:
            query = f"select rowid, {column}, {regardless} from {table} where {ours}"
            for row, recorded, even_if_absent in connection.execute(query).fetchall():
                place = beside(database, recorded or "")
                if place is None or recorded in (str(place), place.as_uri()):
                    continue
                if even_if_absent or place.exists():
                    update = f"update {table} set {column} = ? where rowid = ?"
                    connection.execute(update, (place.as_uri(), row))
