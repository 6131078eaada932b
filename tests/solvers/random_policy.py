import numpy as np

from solvers.policies.decoder import MARGIN, decoder_for
from solvers.policies.policy import Layer, Policy


def random_policy(plant):
    """Return a `cpo` policy of one small random layer, which needs no torch and no training."""
    decoder = decoder_for(plant, MARGIN)
    weight = np.random.default_rng(0).normal(0, 0.02, (decoder.size, decoder.features.size))
    return Policy("cpo", plant.feeder, (Layer(weight, np.zeros(decoder.size)),), {"margin": MARGIN})
