"""Controllers that need no torch and no training."""

from itertools import pairwise

import numpy as np

from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision
from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.policy import Layer, Policy


def random_policy(plant, hidden=(), size=0.02, inputs=0, outputs=0):
    """Return a `cpo` policy of random layers, with so many `inputs` and `outputs` too many."""
    decoder, rng = decoder_for(plant, MARGIN), np.random.default_rng(0)
    widths = [decoder.features.size + inputs, *hidden, decoder.size + outputs]
    layers = [
        Layer(rng.normal(0, size, (m, n)), rng.normal(0, size, m)) for n, m in pairwise(widths)
    ]
    return Policy("cpo", plant.feeder, tuple(layers), {"margin": MARGIN})


def wild_day(plant, scenarios, seed, scale):
    decoder, rng = decoder_for(plant, MARGIN), np.random.default_rng(seed)
    shape = (scenarios.size, decoder.size)
    return rollout(
        plant, lambda seen: Decision(decoder(seen, rng.normal(0, scale, shape))), scenarios
    )


def jittered(controller, seed, size):
    rng = np.random.default_rng(seed)

    def decide(observation):
        command = controller(observation).command
        return Decision(Command(*(x * (1 + size * rng.normal(size=x.shape)) for x in command)))

    return decide
