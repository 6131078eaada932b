"""Proposition 1: the QCLP's coefficients, by the network's outputs instead of its parameters.

With u = μ + σε, a mean over the samples has the derivative mean(∂/∂u) by μ and mean(σε ∂/∂u) by
log σ.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from envs.arrays import Array, Indices
from envs.flow.power_flow import PowerFlow
from envs.simulation.signals import Observation
from solvers.learning.paper.device_limits import FAMILIES, DeviceLimits
from solvers.learning.paper.spaces import Spaces
from solvers.learning.paper.window_flows import WindowFlows, solve_window


class Samples(NamedTuple):
    """Draws from the policy."""

    mean: Array  # μ, (window, width)
    noise: Array  # σε, (window, samples, width)


class TrustRegion(NamedTuple):
    """The outputs may change by scale × z, for any z with ‖z‖ ≤ radius."""

    scale: Array  # W^(−1/2), (outputs,)
    radius: float
    staleness: float  # the largest ratio of `scale` to that of a fresh Fisher matrix


class Coefficients(NamedTuple):
    """The QCLP (20) in z. Of the network's rows, it holds only those within reach."""

    objective: Array  # a = Jᵀ(objective / scale)
    rows: sparse.csr_array  # B likewise
    offsets: Array  # c
    family: Indices  # of each row, in `FAMILIES`
    reward: float  # the mean of R


class _Rows(NamedTuple):
    derivatives: sparse.csr_array  # by the outputs
    offsets: Array
    family: Indices


class Linearisation:
    """Linearises the expected reward and constraints of a window around the present policy."""

    def __init__(self, spaces: Spaces, power_flow: PowerFlow, gamma: float) -> None:
        self._spaces, self._power_flow = spaces, power_flow
        self._limits = DeviceLimits(spaces)
        self._discounts = gamma ** np.arange(spaces.window) * spaces.feeder.rules.step_hours
        self._columns = spaces.split(np.arange(spaces.width))
        # The number of each output, by step, by entry of the action, and for μ and log σ.
        self._outputs = np.arange(spaces.outputs).reshape(spaces.window, spaces.width, 2)

    def __call__(
        self, observation: Observation, samples: Samples, region: TrustRegion
    ) -> Coefficients:
        """Return the coefficients for one scenario. Steps past the horizon count for nothing."""
        spaces = self._spaces
        steps = min(spaces.window, spaces.feeder.rules.steps - observation.step)
        noise = samples.noise[:steps]
        actions = samples.mean[:steps, None] + noise
        reach = region.radius * region.staleness
        flows = solve_window(spaces, self._power_flow, observation, actions, reach)

        reward, objective = self._reward(observation, actions, noise, flows)
        groups = [
            self._complementarity_rows(observation, actions, noise),
            self._device_rows(observation, actions, noise, flows),
            self._network_rows(noise, flows),
        ]
        rows = sparse.vstack([group.derivatives for group in groups], format="csr")
        rows.data *= region.scale[rows.indices]
        rows.eliminate_zeros()
        offsets = np.concatenate([group.offsets for group in groups])
        family = np.concatenate([group.family for group in groups])
        return Coefficients(objective.ravel() * region.scale, rows, offsets, family, reward)

    def _sparse(self, values: Array, outputs: Indices) -> sparse.csr_array:
        """Return rows from their derivatives by some outputs, both of shape (rows, n, 2)."""
        count, starts = len(values), 2 * values.shape[1] * np.arange(len(values) + 1)
        parts = (values.ravel(), outputs.ravel(), starts)
        return sparse.csr_array(parts, shape=(count, self._spaces.outputs))

    def _reward(
        self, observation: Observation, actions: Array, noise: Array, flows: WindowFlows
    ) -> tuple[float, Array]:
        """Return the mean of R, which is eq. (1) over the window and discounted, and its slope."""
        spaces, feeder, steps = self._spaces, self._spaces.feeder, len(actions)
        loads, mt, droop = feeder.loads, feeder.turbines, feeder.droop
        action, shares = spaces.split(actions), droop.shares(observation.online[0])
        commanded = observation.online[0, feeder.units.turbines] & ~mt.droop
        worth = (loads.priority * loads.demand_kw[observation.step :][:steps])[:, None]
        turbine_kw = action.turbine * spaces.turbine_unit_kw * commanded
        turbine_kw[..., droop.units] = flows.droop_kw[..., None] * shares
        cost = turbine_kw * (mt.cost_per_kwh + mt.quadratic_cost * turbine_kw)
        rewards = (worth * action.pickup).sum(axis=2) - cost.sum(axis=2)

        marginal_cost = mt.cost_per_kwh + 2 * mt.quadratic_cost * turbine_kw
        gradients = -(marginal_cost[..., droop.units] @ shares)[..., None] * flows.droop_gradients
        direct = spaces.split(gradients)
        direct.pickup[:] += worth
        direct.turbine[:] -= marginal_cost * spaces.turbine_unit_kw * commanded

        weights = flows.weights * self._discounts[:steps, None]
        derivatives = np.zeros(self._outputs.shape)
        derivatives[:steps] = _by_outputs(weights, gradients, noise)
        return float((weights * rewards).sum()), derivatives

    def _complementarity_rows(
        self, observation: Observation, actions: Array, noise: Array
    ) -> _Rows:
        """Return (7b) as charge × discharge ≤ 0; the rows of (7a) keep it from going negative."""
        spaces, columns = self._spaces, self._columns
        running = observation.online[0, spaces.feeder.units.storage]
        step, unit = np.nonzero(np.tile(running, (len(actions), 1)))
        pairs = np.column_stack([columns.charge[unit], columns.discharge[unit]])
        powers, shifts = actions[step[:, None], :, pairs], noise[step[:, None], :, pairs]
        means = np.stack([powers[:, ::-1], powers[:, ::-1] * shifts], axis=3).mean(axis=2)
        derivatives = self._sparse(means, self._outputs[step[:, None], pairs])
        family = np.full(len(step), FAMILIES.index("complementarity"))
        return _Rows(derivatives, powers.prod(axis=1).mean(axis=1), family)

    def _device_rows(
        self, observation: Observation, actions: Array, noise: Array, flows: WindowFlows
    ) -> _Rows:
        """Chain the linear limits to the outputs: directly, or through the droop units' P."""
        spaces, (steps, _, width) = self._spaces, actions.shape
        droop = spaces.feeder.droop
        columns = self._columns.turbine[droop.units]
        shares = droop.shares(observation.online[0]) / spaces.turbine_unit_kw[droop.units]
        happens = np.zeros((spaces.window, width))
        happens[:steps] = actions.mean(axis=1)
        happens[:steps, columns] = np.outer((flows.weights * flows.droop_kw).sum(axis=1), shares)
        by_happens, values, family = self._limits(observation, happens, steps)

        # An entry of `happens` follows its own μ and σ, and a droop unit's all those of its step.
        counts = np.where(np.isin(np.arange(width), columns), width, 1)
        entry = np.repeat(np.arange(width), counts)
        source = entry.copy()
        source[counts[entry] > 1] = np.tile(np.arange(width), len(columns))
        of_droop = _by_outputs(flows.weights, flows.droop_gradients, noise)
        direct = np.stack([np.ones((steps, width)), noise.mean(axis=1)], axis=2)
        slopes = direct[:, source]
        for column, share in zip(columns, shares, strict=True):
            slopes[:, entry == column] = share * of_droop
        starts = np.append(0, np.cumsum(np.tile(2 * counts, steps)))
        parts = (slopes.ravel(), self._outputs[:steps, source].ravel(), starts)
        of_happens = sparse.csr_array(parts, shape=(steps * width, spaces.outputs))
        return _Rows(by_happens @ of_happens, values, family)

    def _network_rows(self, noise: Array, flows: WindowFlows) -> _Rows:
        """Average each row's gradients. With all of the samples, this is Proposition 1 exactly.

        With fewer, their noise is shifted to the mean of all, which keeps a linear row exact.
        """
        family, step, values, samples, gradients = flows.rows
        weights, own_noise = flows.weights[step[:, None], samples], noise[step[:, None], samples]
        weights /= weights.sum(axis=1, keepdims=True)
        own_noise += (flows.weights[:, None] @ noise)[step] - weights[:, None] @ own_noise
        means = _by_outputs(weights, gradients, own_noise)
        return _Rows(self._sparse(means, self._outputs[step]), values, family)


def _by_outputs(weights: Array, gradients: Array, noise: Array) -> Array:
    """Average gradients by u, (n, samples, width), into those by μ and log σ, (n, width, 2)."""
    means = [weights[:, None] @ gradients, weights[:, None] @ (gradients * noise)]
    return np.stack(means, axis=3)[:, 0]
