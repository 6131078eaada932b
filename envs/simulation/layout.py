"""Named fields that lie end to end in the rows of one array."""

from itertools import pairwise
from typing import Any, Generic

import numpy as np

from envs.arrays import Array, Batch, check_shape


class Layout(Generic[Batch]):
    """Packs a named tuple of arrays into one array, along their last axis, and unpacks it again."""

    width: int

    def __init__(self, kind: type[Batch], **widths: "int | Layout[Any]") -> None:
        """Take the width of each field of `kind`, or the layout of a field that is a flat tuple."""
        if tuple(widths) != kind._fields:  # type: ignore[attr-defined]
            raise TypeError(f"give the widths of {kind.__name__}'s fields, in their order")
        self._kind = kind
        self._inner = [w if isinstance(w, Layout) else None for w in widths.values()]
        sizes = [w.width if isinstance(w, Layout) else w for w in widths.values()]
        self.edges = np.cumsum([0, *sizes])  # of the fields, for compiled kernels
        ends = pairwise(self.edges.tolist())
        self.columns = {name: slice(*pair) for name, pair in zip(widths, ends, strict=True)}
        self._parts = [
            ((..., at), i) for at, i in zip(self.columns.values(), self._inner, strict=True)
        ]
        self._nested = [(place, inner) for place, inner in enumerate(self._inner) if inner][::-1]
        self._sizes, self.width = sizes, sum(sizes)

    def pack(self, fields: Batch) -> Array:
        """Join the fields. Raise `ValueError` if any has another width than the layout's.

        A field that has a layout of its own may come packed already.
        """
        parts, sizes = list(fields), self._sizes.copy()
        for place, inner in self._nested:
            if isinstance(fields[place], tuple):
                parts[place : place + 1], sizes[place : place + 1] = fields[place], inner._sizes
        if [part.shape[-1] for part in parts] != sizes:
            self.check(fields, parts[0].shape[:-1])
        return np.concatenate(parts, axis=-1)

    def check(self, fields: Batch, leading: tuple[int, ...]) -> None:
        """Raise `ValueError` unless every field has these leading axes, and then its width."""
        for (name, at), inner, field in zip(self.columns.items(), self._inner, fields, strict=True):
            if inner and isinstance(field, tuple):
                inner.check(field, leading)
            else:
                check_shape(name, field, (*leading, at.stop - at.start))

    def unpack(self, values: Any) -> Batch:
        """Return views of the fields in an array or a tensor."""
        if values.shape[-1] != self.width:
            check_shape(self._kind.__name__, values, (*values.shape[:-1], self.width))
        return self._kind(*[i.unpack(values[at]) if i else values[at] for at, i in self._parts])
