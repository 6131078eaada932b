"""A pure function whose result the store keeps, under a key made of all that it depends on."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import envs
from pipeline.storage.store import Store

UNRELATED_CODE = {"cpo", "paper", "readers"}  # packages that no job's result depends on
SOLVER_PACKAGES = ("cvxpy", "clarabel", "scs", "osqp", "highspy")


class Job(NamedTuple):
    """`function(*arguments)` returns a safetensors file, which the store keeps under `key`."""

    key: str
    function: Callable[..., bytes]
    arguments: tuple[Any, ...]

    def result(self, store: Store) -> bytes:
        """Return the stored file, making and storing it first if it is missing or damaged."""
        content = store.read_tensors(self.key)
        if content is None:
            content = self.function(*self.arguments)
            store.write(self.key, content)
        return content


@cache
def _code_digest() -> str:
    """Digest the source and the solvers, so that an edit or an upgrade never meets old results."""
    root = Path(envs.__file__).parents[1]
    paths = [*(root / "envs").rglob("*.py"), *(root / "solvers").rglob("*.py")]
    sources = [
        path.read_bytes()
        for path in sorted(paths)
        if UNRELATED_CODE.isdisjoint(path.relative_to(root).parts)
    ]
    versions = [version(name).encode() for name in SOLVER_PACKAGES]
    return hashlib.sha256(b"".join(sources + versions)).hexdigest()


def cache_key(kind: str, *parts: object) -> str:
    """Return the key of a result that depends on `parts` and on our code."""
    digest = hashlib.sha256(_code_digest().encode())
    for each in parts:
        digest.update(each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode())
    return f"cache/{kind}/{digest.hexdigest()[:32]}.safetensors"
