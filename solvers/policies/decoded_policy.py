"""Controllers that run through a decoder: a trained network, or none."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from envs.arrays import Array
from envs.compiling import compiled, dot
from envs.grid.feeder import Feeder
from envs.grid.horizon import with_steps
from envs.simulation.plant import Plant
from envs.simulation.signals import Controller, Decision, Observation
from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.dispatch.prices import sigmoid
from solvers.policies.policy import Policy


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that decodes the policy's mean action, as its format prescribes."""
    if policy.format_version == 1:
        from solvers.policies.version_1.decode import Decoder as FirstDecoder

        first = FirstDecoder(plant)
        return lambda seen: Decision(first(seen, policy.forward(first.features(seen))))
    plant = _as_trained(plant, policy.feeder)
    switches = (policy.options.get(key, False) for key in ("many_limits", "merit_order"))
    decoder = decoder_for(plant, policy.options["margin"], *switches)
    features = decoder.features
    widths = [features.size, *(len(layer.bias) for layer in policy.layers[:-1]), decoder.size]
    shapes = [(layer.weight.shape, layer.bias.shape) for layer in policy.layers]
    if shapes != [((outputs, inputs), (outputs,)) for inputs, outputs in pairwise(widths)]:
        raise ValueError("the policy's network does not fit this feeder")

    fields = zip(*policy.layers, strict=True)
    layers = [tuple(np.array(each, float, order="C") for each in field) for field in fields]

    def decide(observation: Observation) -> Decision:
        readings = features.read(observation)
        inputs = features.tape(readings, min(observation.step, features.last_row))
        action = _forward_one(*layers, inputs) if len(inputs) == 1 else policy.forward(inputs)
        return decoder.decode(observation, readings, action).decision

    return decide


def _as_trained(plant: Plant, trained: Feeder) -> Plant:
    """Return the plant with the odds and the target of training, which a policy keeps to."""
    feeder = plant.feeder
    if _beliefs(feeder) == _beliefs(trained):
        return plant
    if trained.open_ended:
        feeder = with_steps(feeder, trained.rules.steps)
    return Plant(
        replace(feeder, outage=trained.outage, critical=trained.critical), plant.power_flow
    )


def _beliefs(feeder: Feeder) -> tuple[object, ...]:
    outage, steps = feeder.outage, feeder.open_ended and feeder.rules.steps
    return outage.duration, outage.deliveries, feeder.target_steps and feeder.critical, steps


def untrained(plant: Plant) -> Controller:
    """Return the decoder with a zero action."""
    decoder = decoder_for(plant, MARGIN)

    def decide(observation: Observation) -> Decision:
        zero = np.zeros((len(observation.online), decoder.size))
        return decoder.decode(observation, decoder.features.read(observation), zero).decision

    return decide


@compiled(error_model="numpy")
def _forward_one(weights: tuple[Array, ...], biases: tuple[Array, ...], values: Array) -> Array:
    """`Policy.forward` for one scenario, where numpy's calls take longer than the arithmetic."""
    for layer in range(len(weights)):
        weight, bias, inputs = weights[layer], biases[layer], values[0]
        values = np.empty((1, len(bias)))
        for i in range(len(bias)):
            values[0, i] = dot(weight[i], inputs) + bias[i]
        for i in range(len(bias) if layer < len(weights) - 1 else 0):
            values[0, i] = 2 * sigmoid(2 * values[0, i]) - 1  # tanh
    return values
