"""The Gaussian policy (17), its network (18) and its Fisher matrix, on any torch device.

The network's outputs alternate between μ and log σ. J is their Jacobian by the parameters θ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Layers = Sequence[tuple[Tensor, Tensor]]  # weights and biases


class Gaussian(NamedTuple):
    """The policy in one state."""

    mean: Tensor
    sigma: Tensor
    movable: Tensor  # per output; false for a σ that rests on its floor, where J is zero
    activations: list[Tensor]  # the input of each layer


def forward(layers: Layers, state: Tensor, sigma_floor: float) -> Gaussian:
    """Evaluate the network in one state."""
    activations = [state]
    for weight, bias in layers[:-1]:
        activations.append(torch.addmv(bias, weight, activations[-1]).tanh())
    weight, bias = layers[-1]
    mean, log_sigma = torch.addmv(bias, weight, activations[-1]).view(-1, 2).unbind(1)
    above = log_sigma > math.log(sigma_floor)
    movable = torch.stack([torch.ones_like(above), above], dim=1).ravel()
    return Gaussian(mean, log_sigma.exp().clamp(min=sigma_floor), movable, activations)


def whitening(policy: Gaussian, stale_sigma: Tensor) -> Tensor:
    """Return W^(−1/2), where Proposition 1's Fisher matrix is F = JᵀWJ with W diagonal.

    Σ⁻¹ comes from `stale_sigma`, as in Remark 1. An output that cannot move gets zero.
    """
    of_log_sigma = (stale_sigma / policy.sigma) ** 2 / math.sqrt(2)
    return torch.stack([stale_sigma, of_log_sigma], dim=1).ravel() * policy.movable


def move_outputs(layers: Layers, policy: Gaussian, change: Tensor) -> None:
    """Add to θ, in place, the shortest Δθ with JΔθ = change, which is Jᵀ(JJᵀ)⁻¹ change.

    JJᵀ = sI + V K Vᵀ, with V the last layer's weights and K the same product for the last
    hidden layer. So the Woodbury identity needs a solve of that layer's size only.
    """
    inputs = policy.activations
    slopes = [1 - hidden**2 for hidden in inputs[1:]]
    own = [values @ values + 1 for values in inputs]  # each layer's s
    kernel = own[0] * slopes[0] ** 2  # diagonal in the first layer
    for (weight, _), slope, square in zip(layers[1:-1], slopes[1:], own[1:-1], strict=True):
        kernel = (weight * kernel if kernel.ndim == 1 else weight @ kernel) @ weight.T
        kernel.diagonal().add_(square)
        kernel *= torch.outer(slope, slope)
    kernel = kernel.diag() if kernel.ndim == 1 else kernel

    last = layers[-1][0] * policy.movable[:, None]
    system = kernel @ (last.T @ last)
    system.diagonal().add_(own[-1])
    signal = (change - last @ torch.linalg.solve(system, kernel @ (change @ last))) / own[-1]

    for depth in reversed(range(len(layers))):
        weight, bias = layers[depth]
        below = (signal @ weight) * slopes[depth - 1] if depth else signal
        weight.addr_(signal, inputs[depth])
        bias.add_(signal)
        signal = below
