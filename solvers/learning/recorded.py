"""Lets torch's autograd pass through functions that are computed outside torch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from envs.arrays import Array, Indices
from envs.autodiff.tape import Tape


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _: Tensor, outputs: Array, pull_back: Any) -> Tensor:
        ctx.pull_back = pull_back
        return torch.from_numpy(outputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return torch.from_numpy(ctx.pull_back(gradient.contiguous().numpy())), None, None


def recorded(inputs: Tensor, outputs: Array, pull_back: Callable[[Array], Array]) -> Tensor:
    """Return `outputs` as a function of `inputs`, whose gradient `pull_back` gives."""
    return _Recorded.apply(inputs, outputs, pull_back)


def traced(
    tape: Tape, inputs: Tensor, steps: int | Indices, outputs: Array | None = None
) -> Tensor:
    """Return the tape's outputs. Give them, if they are known, to save the time."""
    values = inputs.numpy(force=True)
    outputs = tape(values, steps) if outputs is None else outputs
    return recorded(inputs, outputs, partial(tape.pull_back, values, steps))
