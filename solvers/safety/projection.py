"""The QP: the nearest command that keeps linearised limits.

Moving a set-point by a part u of its rating costs price × rating × u² / 2, so like devices
share a change by their ratings. Shedding a load beyond the leeway also costs price × rating
× |u|, at the score's price. It therefore starts only when the rest is spent, with the loads
of the lowest priority. Where many limits bind, every cut of a load has such a linear cost.
"""

from typing import Any

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.turbine import TRICKLE_KW
from envs.simulation.limits import power_range_kw
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation
from solvers.safety.dual_ascent import dual_ascent
from solvers.safety.margins import MARGIN
from solvers.safety.reserves import sustainable_kw

CHEAP = 0.02  # the price of a kvar, or of a load without priority, where a unit's kW costs 1
EXCESS_PRICE = 30  # of exceeding a limit by its own size, in units of shedding every load
STEEP = 4.0  # with many limits, the linear costs are multiplied by this
BINDING = 0.2  # a tangent with less room than this, as a part of its limit, is worth keeping
MOST_OSQP_ENTRIES = 20_000  # of the rows; dense ones make its factorisation slow
OSQP_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-6,
    "eps_rel": 1e-6,
    "max_iter": 4000,
    "adaptive_rho_interval": 25,  # in iterations, so that no result depends on the clock
}


class Projection:
    """The QPs for one scenario's command. Each starts from the solution of the one before.

    The variables are the changes of: pickups down to their floors, at the square of the change
    or in proportion to it; pickups below their floors; P; and Q.
    """

    def __init__(
        self, plant: Plant, observation: Observation, wanted: Command, running: Mask,
        many_limits: bool = False,
    ) -> None:  # fmt: skip
        """Take the command that was asked for, after saturation, and the units that are to run.

        Args:
            many_limits: Whether every cut of a load has a price in proportion to it. A square
                alone spreads the cuts over all loads, also those that relieve a limit but little.
        """
        feeder = plant.feeder
        loads, units, rules = feeder.loads, feeder.units, feeder.rules
        self._wanted = wanted
        self.fell_short = False  # whether any QP has had to leave some excess
        pickup, p_kw, q_kvar = (field[0] for field in wanted)
        floor = np.minimum(loads.floor(observation.state.pickup[0], rules.leeway), pickup)
        low_kw, high_kw = self._range_kw = set_point_range_kw(plant, observation, running)
        q_min, q_max = units.range_kvar(running[0])

        size_kva = np.hypot(*loads.demand(observation.step, observation.demand)).ravel()
        worth = loads.priority / loads.priority[loads.priority > 0].min()
        worth = np.where(loads.consumes, np.maximum(worth, CHEAP), 1.0) * size_kva
        # Without `many_limits`, the second block of variables has no range, and drops out below.
        cutting, shedding = many_limits * worth, (1 + rules.shed_penalty) * worth
        cut, none = many_limits * (floor - pickup), np.zeros(len(loads))
        cost = np.concatenate([worth, cutting, shedding, units.p_max_kw, CHEAP * units.q_max_kvar])
        rating = np.concatenate([np.ones(3 * len(loads)), units.p_max_kw, units.q_max_kvar])
        low = np.concatenate([floor - pickup - cut, cut, -floor, low_kw - p_kw, q_min - q_kvar])
        high = np.concatenate([1 - pickup, none, none, high_kw - p_kw, q_max - q_kvar])
        steepness = STEEP if many_limits else 1.0
        linear = -steepness * np.concatenate([none, cutting, shedding, np.zeros(2 * len(units))])

        # Scale the variables so that the quadratic cost is half their squared norm.
        total_kw = units.p_max_kw.sum()
        self._free = (cost > 0) & ((low != 0) | (high != 0))
        root = np.sqrt(cost[self._free] / total_kw)
        self._scale = rating[self._free] / root
        self._linear = linear[self._free] / total_kw / root
        self._low, self._high = low[self._free] / self._scale, high[self._free] / self._scale
        self._excess_price = EXCESS_PRICE * max(steepness * shedding.sum() / total_kw, 1.0)
        self._splits = np.cumsum([3 * len(loads), len(units)])
        places = np.arange(len(loads) + 2 * len(units))
        self._columns = np.append(np.tile(places[: len(loads)], 2), places)[self._free]
        self._x, self._y = np.zeros(len(root)), -self._linear
        self._tangents = np.zeros((0, len(root) + 1))  # each row's slopes, then its room

    def __call__(
        self, point: Command, excess: Array, slopes: Command, lasting: Mask, pull: float
    ) -> Command:
        """Return the nearest command with no excess, or else the one with the least.

        Args:
            point: The command at which the rows have this excess and these slopes.
                Rows must keep their places from one call to the next.
            lasting: The rows whose tangents stay in later QPs once they bind. A line's limit is
                a circle in P and Q, and one tangent at a time would zigzag around it.
            pull: The weight of the true cost, from 0 to 1. The rest goes to the distance from
                the last solution, which stands in for the curvature that the rows lack.
        """
        moves = zip(slopes, point, self._wanted, strict=True)
        room = sum(slope @ (at - wanted)[0] for slope, at, wanted in moves) - excess
        rows = np.hstack(slopes).take(self._columns, axis=1)
        rows *= self._scale
        linear = pull * self._linear - (1 - pull) * self._x
        if rows.size > MOST_OSQP_ENTRIES:
            self._solve_large(linear, rows, room, pull * self._excess_price)
        else:
            self._solve_small(linear, rows, room, pull * self._excess_price, lasting)

        change = np.zeros(len(self._free))
        change[self._free] = np.clip(self._x, self._low, self._high) * self._scale
        layers, p_kw, q_kvar = np.split(change, self._splits)
        wanted = self._wanted
        p_kw = np.clip(wanted.p_kw + p_kw, *self._range_kw)  # rounding must not switch a set
        return Command(
            wanted.pickup + layers.reshape(3, -1).sum(axis=0), p_kw, wanted.q_kvar + q_kvar
        )

    def _solve_small(
        self, linear: Array, fresh: Array, fresh_room: Array, price: float, lasting: Mask
    ) -> None:
        """Solve with OSQP, on the fresh tangents and on those that were kept."""
        tangents = np.vstack([np.column_stack([fresh, fresh_room]), self._tangents])
        rows, room, size = tangents[:, :-1], tangents[:, -1], len(self._x)
        y = np.pad(self._y, (0, size + len(rows) - len(self._y)))
        result = _solve(linear, self._low, self._high, rows, room, self._x, y)
        if result.info.status == "solved":
            self._x, self._y = result.x, result.y[: size + len(fresh)]
            binding = rows @ self._x > room - BINDING
            self._tangents = tangents[
                binding & np.pad(lasting, (0, len(self._tangents)), constant_values=1)
            ]
        else:
            self.fell_short = True
            self._tangents = tangents[:0]  # an old tangent may be what left no room
            self._x = self._least_excess(linear, fresh, fresh_room, price)

    def _solve_large(self, linear: Array, rows: Array, room: Array, price: float) -> None:
        """Solve by dual ascent, on the fresh tangents alone."""
        size = len(self._x)
        self._y = np.pad(self._y, (0, size + len(rows) - len(self._y)))
        y = np.clip(self._y[size:], 0, price, out=self._y[size:])
        self._x = dual_ascent(linear, self._low, self._high, rows, room, price, y)
        self.fell_short |= bool((rows @ self._x - room).max() > MARGIN)

    def _least_excess(self, linear: Array, rows: Array, room: Array, price: float) -> Array:
        """Solve with a slack on each row, priced like shedding but far higher."""
        count, root = len(rows), np.sqrt(price)
        result = _solve(
            np.append(linear, np.full(count, root)),
            np.append(self._low, np.zeros(count)),
            np.append(self._high, np.full(count, np.inf)),
            np.hstack([rows, -np.eye(count) / root]),
            room,
            np.append(self._x, np.zeros(count)),
            None,
        )
        # This QP always has a solution, and the exact plant judges even an unfinished one.
        return np.asarray(result.x[:-count])


def set_point_range_kw(
    plant: Plant, observation: Observation, running: Mask
) -> tuple[Array, Array]:
    """Return each unit's range for one scenario. A dispatched droop unit's has a margin."""
    feeder, mt, droop = plant.feeder, plant.feeder.turbines, plant.feeder.droop
    low, high = (limit[0] for limit in power_range_kw(feeder, observation))
    stores = slice(feeder.units.storage.stop)
    low[: len(mt)] = np.maximum(low[: len(mt)], TRICKLE_KW * mt.switched)
    high[stores] = np.clip(
        sustainable_kw(plant, observation, running)[0], low[stores], high[stores]
    )
    if droop.dispatched:
        margin = np.minimum(MARGIN * feeder.units.p_max_kw, (high - low) / 2) * droop.ignores_q
        # No margin crosses zero: there may be nothing to charge from, or to give to.
        low = np.where(low > 0, low + margin, np.minimum(low + margin, 0))
        high = np.maximum(high - margin, np.maximum(low, 0))
    return low * running[0], high * running[0]


def compile_solvers() -> None:
    """Solve the smallest QP with each solver, so that no later one waits for it to load."""
    problem = np.zeros(1), np.zeros(1), np.ones(1), np.ones((1, 1)), np.ones(1)
    _solve(*problem, np.zeros(1), None)
    dual_ascent(*problem, 1.0, np.zeros(1))


def _solve(
    linear: Array, low: Array, high: Array, rows: Array, room: Array, x: Array, y: Array | None
) -> Any:
    """Minimise |x|² / 2 + linear · x, with low ≤ x ≤ high and rows @ x ≤ room, from (x, y)."""
    import osqp  # slow to import, and most evaluations never need it
    from scipy.sparse import csc_matrix

    size, count = len(x), len(rows)
    columns = np.arange(size + 1, dtype=np.int32)
    identity = csc_matrix((np.ones(size), columns[:-1], columns), (size, size))
    # The identity above the dense rows, column by column: scipy's vstack takes longer than OSQP.
    places = np.tile(np.arange(size - 1, size + count, dtype=np.int32), (size, 1))
    places[:, 0] = columns[:-1]
    entries = np.column_stack([np.ones(size), rows.T])
    matrix = csc_matrix(
        (entries.ravel(), places.ravel(), columns * (count + 1)), (size + count, size)
    )
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(
        identity, linear, matrix, np.append(low, np.full(count, -np.inf)), np.append(high, room),
        **OSQP_SETTINGS,
    )  # fmt: skip
    solver.warm_start(x, y)
    return solver.solve(raise_error=False)
