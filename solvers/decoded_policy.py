"""Controllers that run through the decoder: a trained network, or none."""

import numpy as np

from envs.plant import Plant
from envs.signals import Controller, Decision, Observation
from solvers.decoder.decode import Decoder
from solvers.features import Features
from solvers.policy import Policy


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that decodes the policy's mean action."""
    features, decoder = Features(plant.feeder), Decoder(plant)

    def decide(observation: Observation) -> Decision:
        return Decision(decoder(observation, policy.forward(features(observation)))[0])

    return decide


def untrained(plant: Plant) -> Controller:
    """Return the decoder with a zero action, which is where training starts."""
    decoder = Decoder(plant)

    def decide(observation: Observation) -> Decision:
        action = np.zeros((len(observation.online), decoder.size))
        return Decision(decoder(observation, action)[0])

    return decide
