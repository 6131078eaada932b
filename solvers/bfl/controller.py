"""Plays a BFL policy, with numpy alone."""

from envs.plant import Plant
from envs.signals import Controller, Decision, Observation
from solvers.bfl.encoding import decode_action, encode_observation
from solvers.policy import Policy


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that sends the network's output as it is."""

    def decide(observation: Observation, /) -> Decision:
        inputs = encode_observation(plant.feeder, observation)
        return decode_action(plant.feeder, policy.forward(inputs))

    return decide
