"""Controllers that run through the decoder: a trained network, or none."""

import numpy as np

from envs.simulation.plant import Plant
from envs.simulation.signals import Controller, Decision, Observation
from solvers.policies.policy import Policy
from solvers.policies.version_1.decode import Decoder
from solvers.policies.version_1.features import Features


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
