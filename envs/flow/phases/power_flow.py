"""The multi-phase back end behind `PowerFlow`."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from envs.arrays import Array, Indices, Mask, Phasors
from envs.flow.phases import injection
from envs.flow.phases.adjoint import adjoint
from envs.flow.phases.elimination import Factor, factorise, packed
from envs.flow.phases.sweep_steps import Formers, Model
from envs.flow.power_flow import TOLERANCE, Demand, Flow, Seeds
from envs.grid.feeder import Feeder
from envs.grid.phase_network import ROTATION, PhaseNetwork

FLOAT = np.dtype(float)
KEPT_SETUPS = 1024  # patterns of units online; many units have too many to keep them all


class PhasePowerFlow:
    """Solves an unbalanced island in this process.

    Active demand at a forming unit's own connection point is its set-point, with the sign of a
    load. `Flow.voltage_pu` is by `network.pairs`, and `unbalance` by `network.three_phase_nodes`.
    """

    def __init__(self, feeder: Feeder, tolerance: float = TOLERANCE) -> None:
        network, units, droop = feeder.network, feeder.units, feeder.droop
        assert isinstance(network, PhaseNetwork)
        point = units.bus[droop.units]
        rating_kva = np.hypot(units.p_max_kw, units.q_max_kvar)[droop.units]
        self._points, self._kw_per_hz = len(network.buses), droop.kw_per_hz
        self._pairs, self._tolerance = len(network.pairs), tolerance
        nodes = network.three_phase_nodes_at(point)
        ports, unit_ports = np.unique(nodes, return_inverse=True)
        positive = network.no_load[nodes] @ ROTATION.conj()
        self._units = Formers(
            point=point,
            ports=unit_ports.reshape(-1, 3),
            rotation=np.outer(positive / np.abs(positive), ROTATION),
            admittance=rating_kva / 3 / network.impedance_pu,
            slope=droop.pu_per_kvar,
            per_rated=3 / rating_kva,
        )
        self._factor, self._model = _model(
            network, ports, np.zeros(len(ports), complex), self._units
        )
        self._known: dict[bytes, Array] = {}
        self._all_online = self._setup(np.ones(len(point), bool))[None]

    def solve(self, demand: Demand, online: Mask) -> Flow:
        """See `PowerFlow`."""
        demand.check(len(online), self._points)
        return _solve(self._model, self._setups(online), demand, self._tolerance)

    def adjoint(self, flow: Flow, online: Mask, seeds: Seeds) -> Demand:
        """See `PowerFlow`."""
        seeds.check(flow, self._pairs)
        given = tuple(map(_plain, (*seeds[:2], seeds.droop_kw[:, None], *seeds[3:])))
        setups, solution = self._setups(online), _plain(flow.solution)
        return Demand(*adjoint(self._model, setups, solution, given, self._points, self._tolerance))

    def node_voltages(self, flow: Flow) -> Phasors:
        """Return every node's voltage to ground, (..., nodes). It is zero in a blackout."""
        return _node_voltages(self._factor, self._model, flow)

    def _setups(self, online: Mask) -> Array:
        if np.count_nonzero(online) == online.size:
            return self._all_online
        if len(self._known) > KEPT_SETUPS:
            self._known.clear()
        return np.array([self._setup(pattern) for pattern in online])

    def _setup(self, online: Mask) -> Array:
        key = online.tobytes()
        if key not in self._known:
            stiffness = self._kw_per_hz * online
            share = stiffness / max(stiffness.sum(), 1e-300)
            self._known[key] = _island_setup(self._factor.ports, self._units, share)
        return self._known[key]


def solve_source_fed(
    network: PhaseNetwork, admittance: csr_array, current: Phasors, demand: Demand
) -> tuple[Flow, Phasors]:
    """Solve with the circuit's own sources, given as the Norton equivalent at every node.

    Returns:
        The flow, in which there are no forming units, and the nodes' voltages.
    """
    ports = np.unique(admittance.nonzero()[0])
    none, whole, phasors = np.empty(0), np.empty(0, np.int64), np.empty(0, complex)
    units = Formers(whole, whole.reshape(0, 3), phasors.reshape(0, 3), phasors, none, none)
    factor, model = _model(network, ports, current[ports], units)
    impedance = np.linalg.inv(factor.ports + admittance[ports][:, ports].toarray())
    flow = _solve(model, np.append(impedance.ravel().view(float), 0.0)[None], demand, 1e-10)
    return flow, _node_voltages(factor, model, flow)


def _plain(values: Array) -> Array:
    """Return an array of the one type for which the kernels are compiled."""
    plain = values.flags.carray and values.dtype is FLOAT
    return values if plain else np.array(values, np.float64, order="C")


def _solve(model: tuple[Any, ...], setups: Array, demand: Demand, tolerance: float) -> Flow:
    found = injection.solve(model, setups, _plain(demand.kw), _plain(demand.kvar), tolerance)
    voltage_pu, loading, droop_kw, *readings, sweeps, solution = found
    sweeps = sweeps[:, 0].astype(np.int64)
    return Flow._make((voltage_pu, loading, droop_kw[:, 0], *readings, sweeps, solution))


def _node_voltages(factor: Factor, model: tuple[Any, ...], flow: Flow) -> Phasors:
    *shape, width = flow.solution.shape
    found = injection.node_voltages(model, _plain(flow.solution.reshape(-1, width)))
    return np.asarray(found.view(complex)[:, factor.place[:-1]].reshape(*shape, -1))


def _model(
    network: PhaseNetwork, ports: Indices, source: Phasors, units: Formers
) -> tuple[Factor, tuple[Any, ...]]:
    nodes = len(network.node_bus)
    factor = factorise(network.admittance, np.isin(np.arange(nodes), network.pairs), ports)

    def placed(matrix: csr_array) -> tuple[Any, ...]:
        parts = matrix.data.astype(complex), factor.place[matrix.indices], matrix.indptr
        return packed(csr_array(parts, shape=matrix.shape))

    shares = network.pair_shares.copy()
    shares.data[np.isin(shares.indices, units.point)] = 0
    shares.eliminate_zeros()
    phases = network.three_phase_nodes
    weights = np.tile(np.append(ROTATION.conj(), ROTATION), len(phases))
    entries = weights, np.tile(phases, 2).ravel(), 3 * np.arange(2 * len(phases) + 1)
    start = network.across(network.no_load)
    model = Model(
        columns=packed(factor.columns),
        inverse_pivots=factor.inverse_pivots,
        passive=factor.passive,
        source=source,
        pairs=np.ascontiguousarray(factor.place[network.pairs], np.uint32),
        start=start / np.abs(start) * network.spans,
        per_span=1 / network.spans,
        shares=packed(shares),
        loading=placed(network.loading),
        sequences=placed(csr_array(entries, shape=(2 * len(phases), nodes))),
        units=tuple(units),
    )
    return factor, tuple(model)


def _island_setup(network: Phasors, units: Formers, share: Array) -> Array:
    """Return a row of `injection.solve`'s setups, given the ports' admittance.

    The gain inverts the residuals' Jacobian at 1 p.u. and no current.
    """
    count, online = len(share), share > 0
    if not online.any():  # nothing holds the island: a blackout
        return np.full(2 * network.size + (2 * count + 1) ** 2 + 2 * count, np.nan)
    phases = np.zeros((len(network), count), complex)
    phases[units.ports, np.arange(count)[:, None]] = units.rotation
    y = units.admittance * online
    impedance = np.linalg.inv(network + np.diag(np.abs(phases) ** 2 @ y))
    by_parts = np.kron(np.eye(count), [1, 1j])  # each E by its real and imaginary part
    positive = phases.conj().T @ impedance @ (phases * y) @ by_parts / 3
    power = 3 * np.conj(y[:, None] * (by_parts - positive))
    jacobian = np.zeros((2 * count + 1, 2 * count + 1))
    jacobian[0:-1:2, :-1], jacobian[0:-1:2, -1] = power.real, -share
    jacobian[1:-1:2, :-1] = positive.real + units.slope[:, None] * power.imag
    jacobian[-1, :-1] = share @ positive.imag
    live = np.ix_(*[np.append(np.repeat(online, 2), True)] * 2)
    gain = np.zeros_like(jacobian)
    gain[live] = np.linalg.inv(jacobian[live])
    roles = np.column_stack([share, online])
    return np.concatenate([impedance.ravel().view(float), gain.ravel(), roles.ravel()])
