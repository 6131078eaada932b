"""Ends a local Ray's processes and removes its folder if the driver is killed.

Most of them follow the driver by themselves, but Ray's two agents spend a minute trying to
report the loss first.
"""

import contextlib
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil


@contextlib.contextmanager
def watching(processes: Iterable[psutil.Process], folder: Path) -> Iterator[None]:
    """Have a small process clean up when this context ends, or when this process dies."""
    arguments = [sys.executable, "-P", __file__, str(folder), *(str(p.pid) for p in processes)]
    # Its own process group keeps Ctrl-C from it; its input closes however we end.
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, process_group=0):
        yield


def _clean_up_once_input_closes(folder: str, *pids: str) -> None:
    processes = []  # psutil notes when each began, and will not kill a later holder of its id
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            processes.append(psutil.Process(int(pid)))
    sys.stdin.read()
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clean_up_once_input_closes(*sys.argv[1:])
