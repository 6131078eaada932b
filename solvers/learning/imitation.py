"""Where training starts: a network whose targets are close to someone else's commands.

A target far beyond a limit of the network changes nothing, so its gradient cannot show that less
load now would save shedding at the peak. Plans that know the weather start on the right side.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from envs.arrays import Array, stack, take
from envs.grid.feeder_record import fingerprint
from envs.scenarios.distinct import digest
from envs.scenarios.source import Scenarios
from envs.simulation.limits import advance
from envs.simulation.plant import Plant, observe
from envs.simulation.rollout import refuelled, rollout, start_state
from envs.simulation.signals import Command
from solvers.learning import network
from solvers.learning.learner import Training
from solvers.learning.recorded import traced
from solvers.learning.start_search import better_start, with_best_offsets
from solvers.policies.decoder import Decoder

BATCH = 2**31  # of training scenarios, clear of those that updates draw
PLANNED_BUS_STEPS = 30_000  # a large problem gets fewer plans, since each takes long
OLD_POLICY_EPISODES, SEARCH_EPISODES = 32, 64
STEPS, LEARNING_RATE = 150, 0.01
# Beside the pickups' cross-entropy: the units' squared errors over their ratings, and the action's
# square, which keeps the network from learning a few plans by heart.
POWER_WEIGHT, REACTIVE_WEIGHT, ACTION_WEIGHT = 3.0, 0.27, 4e-3

_last_fit: dict[tuple[object, ...], list[Array]] = {}  # a sweep's trials mostly share their start


def starting_weights(
    decoder: Decoder, training: Training, hidden: Sequence[int], plans: int
) -> list[Array]:
    """Return the warm start's weights; else fit an old one's commands, or those of `plans`."""
    start, feeder = training.start, decoder.plant.feeder
    if start is not None and start.format_version > 1:
        return [np.column_stack(layer) for layer in start.layers]
    if start is not None:
        hidden = [len(layer.bias) for layer in start.layers[:-1]]
    sizes = (decoder.features.size, *hidden, decoder.size)
    weights = network.initial_weights(sizes, len(feeder.units), training.seed)
    if start is not None:
        days = training.source.draw("train", OLD_POLICY_EPISODES, training.seed, BATCH)
        played = rollout(decoder.plant, start.controller(decoder.plant), days)
        return imitate(decoder, weights, days, played.applied, schedule_only=False)
    if not plans:
        return weights

    affordable = PLANNED_BUS_STEPS // (len(feeder.network.buses) * feeder.rules.steps)
    days = training.source.draw("train", min(plans, max(affordable, 1)), training.seed, BATCH)
    days = days._replace(forecast_kw=days.actual_kw, demand_forecast=days.demand)  # as plans know
    searched = SEARCH_EPISODES // 2 if feeder.open_ended else SEARCH_EPISODES
    trial_days = training.source.draw("train", searched, training.seed, BATCH + 1)
    problem = (fingerprint(feeder), digest(days), digest(trial_days))
    key = (*problem, sizes, training.seed, *decoder.options.values())
    if key not in _last_fit:
        fit = partial(_fitted_to_plans, decoder, weights, days, trial_days)
        _last_fit.clear()
        _last_fit[key] = training.stored_start(key, fit) if training.stored_start else fit()
    return _last_fit[key]


def _fitted_to_plans(
    decoder: Decoder, weights: list[Array], days: Scenarios, trial_days: Scenarios
) -> list[Array]:
    """Imitate plans for `days`, and keep what plays best on `trial_days`.

    With an open end no schedule suits all outages, so there is nothing to imitate.
    """
    commands = None
    if not decoder.plant.feeder.open_ended:
        days, commands = _planned(decoder.plant, days)
    if commands is not None:
        fitted = imitate(decoder, weights, days, commands, schedule_only=True)
        weights = better_start(decoder, fitted, weights, trial_days)
    if decoder.plant.feeder.turbines.any_switched:
        weights = with_best_offsets(decoder, weights, trial_days)
    return weights


def _planned(plant: Plant, days: Scenarios) -> tuple[Scenarios, Command | None]:
    """Return the scenarios that have a plan, and the plans as (steps, scenarios, ...)."""
    from solvers.bound import foresight
    from solvers.relaxed.choice import network_planner
    from solvers.relaxed.model import Formulation  # CVXPY takes a second to import

    planner = network_planner(plant, Formulation(secant=True))
    plans = [planner.solve(foresight(plant.feeder, days, day)).plan for day in range(days.size)]
    found = [plan.command for plan in plans if plan is not None]
    commands = Command(*(field.swapaxes(0, 1) for field in stack(found))) if found else None
    return take(days, [plan is not None for plan in plans]), commands


def imitate(
    decoder: Decoder, weights: list[Array], days: Scenarios, commands: Command, schedule_only: bool
) -> list[Array]:
    """Fit the weights, by Adam on the CPU, to commands of shape (steps, scenarios, ...).

    Args:
        schedule_only: Learn from the time, and leave the tiers' rations alone. A few plans made
            with hindsight say nothing of how to answer the weather.
    """
    feeder, features = decoder.plant.feeder, decoder.features
    state, by_step = start_state(feeder, days), []
    for step in range(feeder.rules.steps):
        by_step.append(features.read(observe(feeder, days, step, state)))
        state = advance(feeder, state, take(commands, step))
        state = refuelled(feeder, days, min(step + 1, feeder.rules.steps - 1), state)
    steps, readings = np.arange(feeder.rules.steps).repeat(days.size), np.concatenate(by_step)
    inputs, seen = map(torch.from_numpy, (features.tape(readings, steps), readings))
    planned = torch.from_numpy(decoder.targets.set_points.pack(commands)).flatten(0, 1)

    layers = [torch.from_numpy(layer.copy()).requires_grad_() for layer in weights]
    if schedule_only:
        free_inputs = torch.from_numpy(np.arange(features.size + 1) >= features.calendar_start)
        first_free = decoder.targets.actions.columns["shift"].start  # all before it rations
        free_outputs = torch.from_numpy(np.arange(decoder.size) >= first_free)
        layers[0].register_hook(lambda gradient: gradient * free_inputs)
        layers[-1].register_hook(lambda gradient: gradient * free_outputs[:, None])
    # Adam as a function, because its class loads torch's compiler, which takes as long as the fit.
    means, squares = ([torch.zeros_like(layer) for layer in layers] for _ in range(2))
    counts = [torch.tensor(0.0) for _ in layers]
    for done in range(STEPS):
        rate = LEARNING_RATE * min(1, (done + 1) / 10, 2 - 2 * done / STEPS)
        action = network.mean_action(layers, inputs)
        targets = traced(decoder.targets.tape, torch.cat([seen, action], 1), steps)
        loss = _errors(decoder, targets, planned) + ACTION_WEIGHT * action.square().sum(dim=1)
        gradients = list(torch.autograd.grad(loss.mean(), layers))
        with torch.no_grad():
            adam(
                layers, gradients, means, squares, [], counts, lr=rate, beta1=0.8, beta2=0.95,
                eps=1e-8, weight_decay=0, amsgrad=False, maximize=False,
            )  # fmt: skip
    return [layer.numpy(force=True) for layer in layers]


def _errors(decoder: Decoder, packed_targets: Tensor, packed_plan: Tensor) -> Tensor:
    """Return how far each sample's targets, at no price, are from its planned set-points."""
    feeder, units, layout = decoder.plant.feeder, decoder.plant.feeder.units, decoder.targets
    targets: Any = layout.layout.unpack(packed_targets)  # these hold tensors
    parts = targets.low, targets.span * targets.logit.sigmoid(), packed_plan
    commands: list[Any] = [layout.set_points.unpack(part) for part in parts]
    low, above, plan = commands
    pickup = (above.pickup + low.pickup * targets.kept.sigmoid()).clamp(0, 1) * 0.998 + 0.001
    entropy = torch.nn.functional.binary_cross_entropy(pickup, plan.pickup, reduction="none")
    size_kw = np.abs(feeder.loads.demand_kw).mean(axis=0)

    by_kvar = REACTIVE_WEIGHT * (units.q_max_kvar > 0) / np.maximum(units.q_max_kvar, 1e-9) ** 2
    by_kvar[feeder.droop.units] = 0
    by_kw = POWER_WEIGHT / units.p_max_kw**2
    if feeder.turbines.any_switched:  # a relaxed plan runs sets in part, which no policy can
        by_kw[: units.storage.stop] = by_kvar[units.turbines] = 0
    by_units = (low.p_kw + above.p_kw - plan.p_kw).square() @ torch.from_numpy(by_kw)
    by_units += (low.q_kvar + above.q_kvar - plan.q_kvar).square() @ torch.from_numpy(by_kvar)
    return entropy @ torch.from_numpy(size_kw / size_kw.sum()) + by_units / len(units)
