"""The Fisher matrix of the Gaussian policy, Kronecker-factored, and the QCLP in its metric.

Each entry of the action has the deviation σ × its width, which is not learned. So F = E[JᵀJ] / σ²,
where J is the Jacobian of the mean over the widths. A layer's block is taken as G ⊗ A: A is the
second moment of its inputs, and G that of J by its outputs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array
from solvers.learning.cpo.network import Weights, with_bias
from solvers.learning.qclp import Step, solve_qclp


class Fisher(NamedTuple):
    """The inverses of each layer's damped factors."""

    inputs: list[Tensor]  # σ² A⁻¹
    outputs: list[Tensor]  # G⁻¹ of the hidden layers; the last layer's is the squared widths


def fisher_factors(
    weights: Weights, inputs: list[Tensor], noise: float, widths: Tensor, damping: float
) -> Fisher:
    """Estimate the factors from each layer's inputs over a batch of states."""

    def inverse(factor: Tensor) -> Tensor:
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        return torch.linalg.inv(factor + damping * identity)

    def second_moment(samples: Tensor) -> Tensor:
        return samples.T @ samples / len(samples)

    outputs: list[Tensor] = []
    for layer, activations in zip(weights[:0:-1], inputs[:0:-1], strict=True):
        matrix = layer[:, :-1] if outputs else layer[:, :-1] / widths[:, None]
        pulled = matrix.T @ outputs[0] @ matrix if outputs else matrix.T @ matrix
        outputs.insert(0, pulled * second_moment(1 - activations**2))
    return Fisher(
        inputs=[noise**2 * inverse(second_moment(with_bias(layer))) for layer in inputs],
        outputs=[inverse(factor) for factor in outputs],
    )


def natural_gradients(
    fisher: Fisher, widths: Tensor, gradients: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    """Return F⁻¹g for each row of the gradients, and the matrix of all gᵀF⁻¹g."""
    natural = [layer @ inverse for layer, inverse in zip(gradients, fisher.inputs, strict=True)]
    for number, inverse in enumerate(fisher.outputs):
        natural[number] = inverse @ natural[number]
    natural[-1] *= widths[:, None] ** 2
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


def mean_kl(before: Tensor, after: Tensor, deviations: Tensor) -> Tensor:
    """Return the KL divergence between two policies, averaged over a batch of their means."""
    return ((after - before) / deviations).square().sum(dim=1).mean() / 2
