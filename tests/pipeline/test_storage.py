import itertools
import os
import stat
import sys

import pytest

from pipeline.storage.store import Store
from tests.s3 import s3_bucket


def interrupted(write, lines):
    """Raise KeyboardInterrupt after so many lines of our code; say whether it came that far."""
    counter = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(("store.py", "files.py")):
            return None
        if event == "line" and next(counter) == lines:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        write()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path, monkeypatch):
    if request.param == "folder":
        yield Store(str(tmp_path))
        return
    with s3_bucket(tmp_path) as (_, uri, keys):
        for name, value in keys.items():
            monkeypatch.setenv(name, value)
        yield Store(uri)


def test_ctrl_c_at_any_line_of_a_write_leaves_the_old_file_or_the_new(store):
    found = set()
    for lines in itertools.count():
        store.write("a/file", b"old")
        if not interrupted(lambda: store.write("a/file", b"new"), lines):
            break
        found.add(store.read("a/file"))
        assert store.names("a") == ["file"]
    assert lines > 5
    assert found <= {b"old", b"new"}
    assert store.read("a/file") == b"new"


def test_a_local_file_is_synced_before_it_takes_its_name_and_its_folder_after(
    tmp_path, monkeypatch
):
    synced, fsync = [], os.fsync

    def watched(descriptor):
        status = os.fstat(descriptor)
        content = "folder" if stat.S_ISDIR(status.st_mode) else status.st_size
        synced.append((content, (tmp_path / "file").exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    Store(str(tmp_path)).write("file", b"12345")
    assert synced == [(5, False), ("folder", True)]
