from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision
from solvers.policies.version_1.decode import Decoder
from solvers.policies.version_1.limits import sustainable_output
from tests.feeders import BUNDLED, awkward_plant, bundled_plant, make_source


@given(st.floats(0, 1000), st.floats(1, 50), st.integers(1, 30))
def test_sustainable_output_uses_exactly_the_fuel_on_its_way_down(energy, ramp, steps):
    top, _ = sustainable_output(energy, ramp, steps)
    assert np.maximum(top - ramp * np.arange(steps), 0).sum() == pytest.approx(energy, abs=1e-9)


@given(st.sampled_from([*BUNDLED, "awkward"]), st.integers(0, 2**32), st.sampled_from([0.1, 1, 10]))
def test_any_action_decodes_to_a_command_that_the_plant_follows(name, seed, scale):
    plant = awkward_plant() if name == "awkward" else bundled_plant(name)
    decoder, rng = Decoder(plant), np.random.default_rng(seed)
    scenarios = make_source(plant, "stress", outages=[{"probability": 0.5}]).draw("train", 4, seed)

    def decide(observation):
        action = rng.normal(0, scale, (4, decoder.size))
        action[:, decoder.reactive] *= 0.1 / scale  # wild Q can need more losses than there is fuel
        return Decision(decoder(observation, action)[0])

    path = rollout(plant, decide, scenarios)
    margin = decoder.sources.margin_kw
    supplied = path.applied.pickup.any(axis=2)  # with nothing left, protection has the last word
    np.testing.assert_allclose(
        path.applied.p_kw[supplied], path.requested.p_kw[supplied], atol=2 * margin
    )
    kinds = [VIOLATION_KINDS.index(kind) for kind in ("ramp", "frequency")]
    assert not path.outcomes.violations[..., kinds].any()


def test_the_zero_action_knows_nothing_of_priorities():
    def pickups(plant):
        decoder, scenarios = Decoder(plant), make_source(plant).draw("test", 2, 0)
        zero = np.zeros((2, decoder.size))
        return rollout(
            plant, lambda seen: Decision(decoder(seen, zero)[0]), scenarios
        ).applied.pickup

    plain = bundled_plant("141")
    ranked = replace(plain, feeder=bundled_plant("141_priority").feeder)
    np.testing.assert_array_equal(pickups(plain), pickups(ranked))
