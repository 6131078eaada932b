"""Plays a BFL policy, with numpy alone."""

from envs.simulation.plant import Plant
from envs.simulation.signals import Controller, Decision, Observation
from solvers.learning.bfl.encoding import decode_action, encode_observation
from solvers.policies.policy import Policy


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that sends the network's output as it is."""

    def decide(observation: Observation, /) -> Decision:
        inputs = encode_observation(plant.feeder, observation)
        return decode_action(plant.feeder, policy.forward(inputs))

    return decide
