"""Requests to a runtime, and the check of its answers."""

import numpy as np


def midday(runtime, **changes):
    """Return a request for feeder 36. A dict among the changes updates the one that is there."""
    request = {
        "step": 9,
        "fuel": {"mt_702": 560, "mt_708": 600},
        "turbine_kw": {"mt_702": 45, "mt_708": 40},
        "energy_kwh": {"ess_704": 420, "ess_710": 450},
        "pickup": dict.fromkeys(runtime.feeder.loads.names, 0.8),
        "available_kw": {"res_707": 50, "res_711": 35},
        "forecast_kw": {"res_707": [80] * 15, "res_711": [60] * 15},
    }
    for key, value in changes.items():
        request[key] = request.get(key, {}) | value if isinstance(value, dict) else value
    return request


def assert_same_day(decisions, trajectory, atol):
    for key, expected in trajectory.applied._asdict().items():
        ours = [list(getattr(decision, key).values()) for decision in decisions]
        np.testing.assert_allclose(ours, expected[:, 0], atol=atol, rtol=0)
