"""Shared storage: a folder or an S3 URI, read and written by the driver and the workers alike."""

import contextlib
import hashlib
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from envs.errors import InputError
from envs.files import write_atomically


class Store:
    """Bytes under keys such as `sweeps/a/sweep.json`. Every write is atomic."""

    def __init__(self, location: str) -> None:
        self._remote: Any = None
        if "://" not in location:
            self.location = self._root = str(Path(location).expanduser().absolute())
            return
        from pyarrow import fs

        self.location = location
        try:
            self._remote, self._root = fs.FileSystem.from_uri(location)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cluster.storage={location}: {error}. Give a folder or s3://bucket/prefix."
            ) from None

    def __reduce__(self) -> tuple[type["Store"], tuple[str]]:
        return Store, (self.location,)  # each node uses its own credentials

    def _path(self, key: str) -> str:
        return f"{self._root.rstrip('/')}/{key}"

    def read(self, key: str) -> bytes | None:
        """Return what is stored under `key`, if anything."""
        try:
            if self._remote is None:
                return Path(self._path(key)).read_bytes()
            with self._remote.open_input_file(self._path(key)) as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def write(self, key: str, content: bytes) -> None:
        """Store `content`."""
        if self._remote is None:
            write_atomically(Path(self._path(key)), content)
            return
        self._remote.create_dir(self._path(key).rpartition("/")[0])
        # pyarrow completes an upload when its stream closes, even after Ctrl-C or an error.
        partial = f"{key}.{uuid.uuid4().hex}.partial"
        try:
            with self._remote.open_output_stream(self._path(partial)) as file:
                file.write(content)
            self._remote.move(self._path(partial), self._path(key))
        except BaseException:
            with contextlib.suppress(OSError):
                self.delete(partial)
            raise

    @contextlib.contextmanager
    def first_use(self) -> Iterator[None]:
        """Report a failure in this context as a mistake in `cluster.storage`."""
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cluster.storage={self.location}: {error}. Give a folder or bucket that you can "
                "write to."
            ) from None

    def delete(self, key: str) -> None:
        """Remove `key`, if it exists."""
        if self._remote is None:
            Path(self._path(key)).unlink(missing_ok=True)
        elif self._remote.get_file_info(self._path(key)).is_file:
            self._remote.delete_file(self._path(key))

    def names(self, folder: str) -> list[str]:
        """Return the names directly below `folder`, without writes that were cut short."""
        if self._remote is None:
            found = [path.name for path in Path(self._path(folder)).glob("*")]
        else:
            from pyarrow.fs import FileSelector

            selector = FileSelector(self._path(folder), allow_not_found=True)
            found = [info.base_name for info in self._remote.get_file_info(selector)]
        return sorted(name for name in found if not name.endswith(".partial"))

    def lock(self, key: str) -> FileLock:
        """Return a lock on `key`. For S3 it holds on this machine only."""
        if self._remote is None:
            return FileLock(self._path(f"{key}.lock"))
        return machine_lock(self._path(key))

    def read_tensors(self, key: str) -> bytes | None:
        """Return a safetensors file; one that is damaged counts as absent."""
        from safetensors import SafetensorError, deserialize

        content = self.read(key)
        try:
            return content if content and deserialize(content) else None
        except SafetensorError:
            return None


def machine_lock(subject: str) -> FileLock:
    """Return a lock that all of this machine's processes take for the same `subject`."""
    digest = hashlib.sha256(subject.encode()).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir()) / f"relight-{digest}.lock", mode=0o666)
