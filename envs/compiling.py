"""The one way to compile a kernel with numba, and the inner product that kernels share."""

from collections.abc import Callable
from typing import Any

from numba import njit

from envs.arrays import Array

# numba's cache outlives an upgrade, and sees only that a kernel's own file has changed. Raise this
# when a kernel, a constant or a type that another file's kernel uses is changed or moved.
CACHE_VERSION = 2


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return numba's `njit` with these options, and with its cache wherever one can be written.

    In a read-only install with no writable home, `cache=True` raises on import. There, each
    process compiles the kernels that it calls.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_v{CACHE_VERSION}"  # it names the cache's files
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


@compiled(fastmath={"contract", "reassoc"})
def dot(first: Array, second: Array) -> float:
    """Return the inner product. On short vectors, a call to BLAS costs more than this loop."""
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total
