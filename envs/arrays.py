"""Array types, and row-wise operations on named tuples of batched arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Phasors = NDArray[np.complex128]

Batch = TypeVar("Batch", bound=tuple[Any, ...])


def check_shape(name: str, values: Any, shape: tuple[int, ...]) -> None:
    """Raise `ValueError` unless `values` has this shape.

    A compiled kernel checks no index, and would read or write past an array of another size. So
    each function that hands a caller's arrays to one calls this first.
    """
    if values.shape != shape:
        raise ValueError(f"{name} has the shape {tuple(values.shape)}, but must have {shape}")


def take(batch: Batch, rows: Any) -> Batch:
    """Index the first axis of every field that is not None."""
    fields: list[Any] = [None if field is None else field[rows] for field in batch]
    return type(batch)(*fields)


def copy(batch: Batch) -> Batch:
    """Copy every field into an array that may be written to."""
    return type(batch)(*(np.array(field) for field in batch))


def stack(batches: Sequence[Batch]) -> Batch:
    """Give every field a new first axis that runs over `batches`."""
    return type(batches[0])(*(np.array(fields) for fields in zip(*batches, strict=True)))


def concatenate(batches: Sequence[Batch], axis: int = 0) -> Batch:
    """Join every field along an axis that it already has."""
    joined = (np.concatenate(fields, axis) for fields in zip(*batches, strict=True))
    return type(batches[0])(*joined)


def merge_leading_axes(batch: Batch) -> Batch:
    """Turn fields of shape (steps, scenarios, ...) into (steps * scenarios, ...)."""
    return type(batch)(*(f.reshape(f.shape[0] * f.shape[1], *f.shape[2:]) for f in batch))
