"""What the paper's model lacks. Its learner, its MPC and version 1's decoder refuse these."""

import numpy as np

from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.grid.phase_network import PhaseNetwork
from envs.readers.text import listing
from envs.scenarios.source import ScenarioSource

THREE_PHASES = "an unbalanced network (feeder.network is an OpenDSS circuit)"
UNKNOWN_LENGTH = "an outage of unknown length (scenario.duration)"


def devices_beyond_the_paper(feeder: Feeder) -> list[str]:
    """Name each feature of the feeder that the paper does not model."""
    mt, ess = feeder.turbines, feeder.storage
    features = {
        "a battery that forms the grid (droop": (ess.names, ess.droop),
        "a minimum load (p_min_kw": (mt.names, mt.p_min_kw > 0),
        "idle fuel (idle_fuel_per_h": (mt.names, mt.idle_fuel_per_h > 0),
    }
    found = [
        f"{feature} of {listing([names[unit] for unit in np.flatnonzero(has)])})"
        for feature, (names, has) in features.items()
        if has.any()
    ]
    found += [THREE_PHASES] * isinstance(feeder.network, PhaseNetwork)
    return found + ["dispatched set-points (feeder.droop_setpoints)"] * feeder.droop.dispatched


def outage_beyond_the_paper(feeder: Feeder) -> list[str]:
    """Name what eq. (1) and (6) lack. A start state is no such thing, since it is observed."""
    found = [UNKNOWN_LENGTH] * feeder.open_ended
    found += ["fuel deliveries (scenario.deliveries)"] * bool(feeder.outage.deliveries)
    return found + ["a survival target (feeder.critical)"] * bool(feeder.target_steps)


def beyond_the_papers_mpc(feeder: Feeder) -> list[str]:
    """Name what the baseline `mpc` cannot plan for. It sees a failure as it sees any trip."""
    circuit = isinstance(feeder.network, PhaseNetwork)
    return [THREE_PHASES] * circuit + outage_beyond_the_paper(feeder)


def check_paper_scope(source: ScenarioSource, who: str, instead: str) -> None:
    """Refuse, in the name of `who`, devices, outages and demand that the paper does not model."""
    feeder, demand = source.feeder, source.demand
    found = devices_beyond_the_paper(feeder) + outage_beyond_the_paper(feeder)
    # The paper's state (15) does not show which units work, and its island is never dark.
    found += ["units that fail (scenario.failures)"] * bool(feeder.outage.failures)
    if demand is not None:
        found += ["uncertain demand (scenario.demand_error)"] * bool(demand.error)
        found += ["measured demand (scenario.demand)"] * bool(demand.meters)
        clock = "a load profile that follows the clock (scenario.profile_hour=start stops that)"
        found += [clock] * (demand.profile_hour is not None)
    refuse(found, who, instead)


def check_paper_mpc(feeder: Feeder, who: str) -> None:
    """Refuse, in the name of `who`, a feeder on which the paper's MPC cannot plan."""
    refuse(beyond_the_papers_mpc(feeder), who, "mpc_budget or mpc_full")


def refuse(features: list[str], who: str, instead: str) -> None:
    """Raise `InputError` if there are any `features`."""
    if features:
        raise InputError(f"{who} cannot model {'; '.join(features)}. Use {instead}.")
