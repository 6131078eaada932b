"""Controllers that run through a decoder: a trained network, or none."""

from typing import Any, Protocol

import numpy as np

from envs.arrays import Array
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Controller, Decision, Observation
from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.policy import Policy


class AnyDecoder(Protocol):
    """Today's decoder, or version 1's."""

    plant: Plant
    size: int  # of an action
    features: Any  # maps an observation to the network's inputs, and has their `size`

    def __call__(self, observation: Observation, action: Array, /) -> Command:
        """Decode actions of shape (scenarios, size)."""


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that decodes the policy's mean action, as its format prescribes."""
    decoder: AnyDecoder
    if policy.format_version == 1:
        from solvers.policies.version_1.decode import Decoder as FirstDecoder

        decoder = FirstDecoder(plant)
    else:
        decoder = decoder_for(plant, policy.options["margin"])

    def decide(observation: Observation) -> Decision:
        return Decision(decoder(observation, policy.forward(decoder.features(observation))))

    return decide


def untrained(plant: Plant) -> Controller:
    """Return the decoder with a zero action."""
    decoder = decoder_for(plant, MARGIN)

    def decide(observation: Observation) -> Decision:
        return Decision(decoder(observation, np.zeros((len(observation.online), decoder.size))))

    return decide
