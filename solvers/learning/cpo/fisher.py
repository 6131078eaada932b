"""The Fisher matrix of the Gaussian policy, Kronecker-factored, and the QCLP in its metric.

The action's noise is σ W z, with z standard normal and W a symmetric matrix of widths that has no
gradient. So F = E[JᵀW⁻²J] / σ², where J is the Jacobian of the mean. A layer's block is taken as
G ⊗ A: A is the second moment of its inputs, and G that of W⁻¹J by its outputs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array
from solvers.learning.network import Weights, with_bias
from solvers.learning.qclp import Step, solve_qclp

# The score is sharply curved along a few directions of the action, such as the total load, and
# nearly flat along others, such as moving load between neighbours. A width falls with this power
# of the gradient's variance in its direction, so flat ones take longer steps within the same KL.
WIDTH_POWER, LEAST_VARIANCE = 0.4, 1e-3


class Widths(NamedTuple):
    """W and its inverse. The steepest direction has a width of 1."""

    matrix: Tensor
    inverse: Tensor


def widths_for(spread: Tensor) -> Widths:
    """Return the widths that suit this second moment of the reward's gradient by the action."""
    values, vectors = torch.linalg.eigh(spread / spread.diagonal().max().clamp(min=1e-35))
    widths = (values / values.max().clamp(min=1)).clamp(min=0).add(LEAST_VARIANCE) ** -WIDTH_POWER
    widths = widths / widths.min()
    return Widths((vectors * widths) @ vectors.T, (vectors / widths) @ vectors.T)


class Fisher(NamedTuple):
    """The inverses of each layer's damped factors, at σ = 1."""

    inputs: list[Tensor]  # A⁻¹
    outputs: list[Tensor]  # G⁻¹ of the hidden layers; the last layer's is W²


def fisher_factors(
    weights: Weights, inputs: list[Tensor], widths: Widths, damping: float
) -> Fisher:
    """Estimate the factors from each layer's inputs over a batch of states."""

    def inverse(factor: Tensor) -> Tensor:
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        return torch.linalg.inv(factor + damping * identity)

    def second_moment(samples: Tensor) -> Tensor:
        return samples.T @ samples / len(samples)

    outputs: list[Tensor] = []
    for layer, activations in zip(weights[:0:-1], inputs[:0:-1], strict=True):
        matrix = layer[:, :-1] if outputs else widths.inverse @ layer[:, :-1]
        pulled = matrix.T @ outputs[0] @ matrix if outputs else matrix.T @ matrix
        outputs.insert(0, pulled * second_moment(1 - activations**2))
    return Fisher(
        inputs=[inverse(second_moment(with_bias(layer))) for layer in inputs],
        outputs=[inverse(factor) for factor in outputs],
    )


def natural_gradients(
    fisher: Fisher, widths: Widths, gradients: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    """Return F⁻¹g for each row of the gradients, and the matrix of all gᵀF⁻¹g."""
    natural = [layer @ inverse for layer, inverse in zip(gradients, fisher.inputs, strict=True)]
    for number, inverse in enumerate(fisher.outputs):
        natural[number] = inverse @ natural[number]
    natural[-1] = widths.matrix @ (widths.matrix @ natural[-1])
    plain, solved = (torch.cat([g.flatten(1) for g in each], 1) for each in (gradients, natural))
    return natural, plain.double() @ solved.double().T


def solve_in_span(gram: Array, offsets: Array, trust_region: float) -> tuple[Array, Step]:
    """Solve the QCLP, eq. (20), whose optimum is a combination of the natural gradients.

    Args:
        gram: From `natural_gradients`; the reward is row 0 and the constraints follow.

    Returns:
        The combination's coefficients, and the step in whitened coordinates.
    """
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(norms, norms))
    kept = values > 1e-6  # smaller ones are the gradients' single-precision rounding
    if not kept.any():
        return np.zeros(len(gram)), Step(np.zeros(0), 0 * offsets, bool((offsets <= 0).all()))
    basis, roots = vectors[:, kept] * (norms > 1e-100)[:, None], np.sqrt(values[kept])
    whitened = norms[:, None] * basis * roots
    step = solve_qclp(whitened[0], whitened[1:], offsets, trust_region)
    return basis @ (step.z / roots) / norms, step


def mean_kl(before: Tensor, after: Tensor, noise: float, widths: Widths) -> Tensor:
    """Return the KL divergence between two policies, averaged over a batch of their means."""
    return ((after - before) @ widths.inverse).square().sum(dim=1).mean() / (2 * noise**2)
