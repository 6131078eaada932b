"""The policy's mean: a tanh network, as a list of matrices whose last column is the bias."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from envs.arrays import Array

Weights = list[Tensor]


def initial_weights(sizes: Sequence[int], unused_inputs: int, seed: int) -> list[Array]:
    """Return a network whose output is zero, and which ignores its last `unused_inputs`.

    Those inputs flag outages. If training has none, a real one then disturbs nothing.
    """
    rng = np.random.default_rng(seed)
    layers = [np.zeros((outputs, inputs + 1)) for inputs, outputs in pairwise(sizes)]
    for number, layer in enumerate(layers[:-1]):
        used = layer.shape[1] - 1 - (unused_inputs if number == 0 else 0)
        layer[:, :used] = rng.normal(0, used**-0.5, (len(layer), used))
    return layers


def forward(weights: Weights, features: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return the mean action, and each layer's input."""
    inputs = [features]
    for layer in weights[:-1]:
        inputs.append(torch.addmm(layer[:, -1], inputs[-1], layer[:, :-1].T).tanh_())
    return torch.addmm(weights[-1][:, -1], inputs[-1], weights[-1][:, :-1].T), inputs


def backward(weights: Weights, inputs: list[Tensor], by_mean: Tensor) -> list[Tensor]:
    """Return gradients by the features and then by each layer's output, before its tanh.

    Args:
        by_mean: (rows, scenarios, actions), with one row per scalar of interest.
    """
    gradients = [by_mean]
    for number in reversed(range(len(weights))):
        by_input = gradients[0] @ weights[number][:, :-1]
        gradients.insert(0, by_input * (1 - inputs[number] ** 2) if number else by_input)
    return gradients


def with_bias(inputs: Tensor) -> Tensor:
    """Append the column of ones that a layer's bias multiplies."""
    return torch.nn.functional.pad(inputs, (0, 1), value=1.0)


def weight_gradient(by_output: Tensor, inputs: Tensor) -> Tensor:
    """Return a layer's gradient, (rows, outputs, inputs + 1), summed over the samples."""
    return by_output.mT @ with_bias(inputs)
