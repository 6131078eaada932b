import pytest
import torch
from ray import exceptions

from envs.errors import InputError
from pipeline.cluster.failures import is_passing


def from_a_worker(error):
    return exceptions.RayTaskError("solve", "its traceback", error).as_instanceof_cause()


@pytest.mark.parametrize(
    "error",
    [
        exceptions.OutOfMemoryError("the node is low on memory"),
        exceptions.ObjectLostError("ab", b"", ""),
        exceptions.OwnerDiedError("ab", b"", ""),
        exceptions.NodeDiedError("the node has gone"),
        exceptions.WorkerCrashedError(),
        exceptions.ActorDiedError(),
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate"),
        MemoryError(),
        OSError("a stale file handle"),
        from_a_worker(MemoryError()),
    ],
    ids=lambda error: type(error).__name__,
)
def test_a_failure_of_memory_storage_or_the_cluster_is_passing(error):
    assert is_passing(error)


@pytest.mark.parametrize(
    "error",
    [InputError("a"), FloatingPointError(), RuntimeError("shapes"), from_a_worker(ValueError())],
    ids=lambda error: type(error).__name__,
)
def test_a_failure_of_the_work_itself_is_not(error):
    assert not is_passing(error)
