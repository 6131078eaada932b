"""The decoder's backward pass. Gradients have a first axis of rows: one per scalar of interest."""

import numpy as np

from envs.arrays import Array
from envs.simulation.signals import Command, State
from solvers.policies.version_1.balance import ALL_LOADS, EMBEDDED, HIGH, LOW, RENEWABLE, WISH
from solvers.policies.version_1.decode import Decoder, Slopes


def decoder_adjoint(
    decoder: Decoder, step: int, slopes: Slopes, by_command: Command, loss_gradient: Command
) -> tuple[Array, State]:
    """Carry gradients by the command back to the action and the state.

    The loss is a fixed point: it moves the command, which moves the loss. The implicit
    function theorem adds that loop as a multiple of the loss's own gradient.

    Args:
        by_command: Fields of shape (rows, scenarios, ...).
        loss_gradient: The network loss's gradient by the command, without the axis of rows.
    """
    pairs = zip(by_command, loss_gradient, strict=True)
    seeds = Command(*(np.concatenate([rows, of_loss[None]]) for rows, of_loss in pairs))
    by_power, by_spread, by_tilt = _sharing_adjoint(decoder, step, slopes, seeds)
    by_loss = (by_power * slopes.power_by_loss).sum(axis=-1, keepdims=True)
    by_power -= by_loss
    loop = by_loss[:-1] / (1 - by_loss[-1])
    by_power, by_spread, by_tilt = (g[:-1] + loop * g[-1] for g in (by_power, by_spread, by_tilt))

    by_levels = by_power[:, :, None] * slopes.weights
    by_wish = by_levels[:, :, WISH].copy()
    loads_follow = slopes.wish_origin[:, ALL_LOADS, None] == WISH
    by_wish -= by_wish[..., ALL_LOADS, None] * (loads_follow & (decoder.kind < RENEWABLE))
    by_levels[:, :, WISH] = 0
    for row in (LOW, HIGH, WISH):
        by_levels[:, :, row] += by_wish * (slopes.wish_origin == row)

    by_preference = by_spread * (slopes.free * decoder.preference_scale)
    by_action = np.concatenate([by_wish * slopes.wish_by_action, by_tilt, by_preference], axis=-1)
    by_floor = by_spread * slopes.on_floor
    by_floor -= by_levels[:, :, HIGH, ALL_LOADS, None] * decoder.demand_kw[step]
    by_floor *= slopes.floor > 0
    return by_action, _state_gradient(decoder, slopes, by_levels, by_floor)


def _sharing_adjoint(
    decoder: Decoder, step: int, slopes: Slopes, seeds: Command
) -> tuple[Array, Array, Array]:
    """Return gradients by the slots' power, by each pickup at a fixed total, and by Q's action."""
    feeder, demand_kw = decoder.plant.feeder, decoder.demand_kw[step]
    by_need = (seeds.q_kvar * slopes.q_by_need).sum(axis=-1, keepdims=True)
    by_pickup = seeds.pickup + by_need * feeder.loads.demand_kvar[step]
    free_kw = slopes.free @ demand_kw
    by_total = np.einsum(
        "rsl,sl->rs", by_pickup, slopes.free / np.where(free_kw, free_kw, np.inf)[:, None]
    )

    by_power = np.zeros((*by_total.shape, len(decoder.kind)))
    by_power[..., :EMBEDDED] = seeds.p_kw
    by_droop = (seeds.p_kw[..., feeder.droop.units] * slopes.droop_shares).sum(axis=-1)
    by_power[..., feeder.droop.units] = 0
    by_power[..., decoder.sources.droop_slot] = by_droop
    if decoder.embedded_kw[step] > 0:
        by_power[..., EMBEDDED] = by_pickup @ (~feeder.loads.consumes / decoder.embedded_kw[step])
    by_power[..., ALL_LOADS] = -by_total
    by_pickup -= by_total[..., None] * demand_kw
    return by_power, by_pickup, seeds.q_kvar * slopes.q_by_action


def _state_gradient(decoder: Decoder, slopes: Slopes, by_levels: Array, by_floor: Array) -> State:
    """Add each level's gradient to the one entry of the state that it depends on."""
    feeder, (rows, count) = decoder.plant.feeder, by_levels.shape[:2]
    turbines = len(feeder.turbines)
    width = 2 * turbines + len(feeder.storage)
    place = slopes.level_entry + width * np.arange(rows * count).reshape(rows, count, 1, 1)
    sums = np.bincount(
        place.ravel(), (by_levels * slopes.level_slope).ravel(), rows * count * width
    )
    flat = sums.reshape(rows, count, width).astype(float, copy=False)
    return State(
        flat[..., :turbines],
        flat[..., turbines : 2 * turbines],
        flat[..., 2 * turbines :],
        by_floor,
    )
