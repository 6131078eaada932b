"""Runs a `cpo_paper` policy, without torch."""

from envs.simulation.plant import Plant
from envs.simulation.signals import Controller, Decision, Observation
from solvers.learning.paper.spaces import Spaces
from solvers.paper_scope import UNKNOWN_LENGTH, refuse
from solvers.policies.policy import Policy


def controller(policy: Policy, plant: Plant) -> Controller:
    """Return the controller that plays the first step of the mean action, as it is.

    Its notes hold each storage unit's charge and discharge before they are netted.
    """
    refuse([UNKNOWN_LENGTH] * plant.feeder.open_ended, "A cpo_paper policy", "one of algo=cpo")
    spaces, ess = Spaces(plant.feeder, policy.options["window"]), plant.feeder.storage

    def decide(observation: Observation) -> Decision:
        first = policy.forward(spaces.state(observation))[:, : 2 * spaces.width : 2]
        action = spaces.split(first)
        notes = {
            "charge_kw": action.charge * ess.charge_max_kw,
            "discharge_kw": action.discharge * ess.discharge_max_kw,
        }
        return Decision(spaces.command(first, observation.available_kw), notes)

    return decide
