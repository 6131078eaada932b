"""RLlib's PPO learner and its default module, built with no Ray running.

RLlib's `Algorithm` cannot be used for this: even with no remote workers it puts its config in
the object store, which starts Ray, and it makes a folder in ~/ray_results.
"""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from gymnasium.vector import VectorEnv
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core import DEFAULT_MODULE_ID, Columns
from ray.rllib.core.models.base import ENCODER_OUT
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from torch import Tensor
from torch.nn import Linear

CLIP = 0.2  # ε of the clipped surrogate


class TwoRateLearner(PPOTorchLearner):
    """RLlib's loss and update, with one Adam for the actor and one for the critic.

    With a hundred narrow Gaussians to move, the actor needs far smaller steps than the critic.
    """

    def _make_module(self) -> Any:
        # RLlib would ask Ray for a GPU, and has no setting that names a device.
        self._device = torch.device(self.config.learner_config_dict["device"])
        return super()._make_module()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        """Register the optimisers `actor` and `critic`, whose rates the caller sets."""
        for name, network in networks(self.module[module_id]).items():
            parameters = list(network.parameters())
            self.register_optimizer(
                module_id=module_id,
                optimizer_name=name,
                optimizer=torch.optim.Adam(parameters, foreach=True),
                params=parameters,
            )


def networks(module: Any) -> dict[str, torch.nn.Module]:
    """Return the two networks in RLlib's module, each from the features to its output."""
    return {
        "actor": torch.nn.ModuleList([module.encoder.actor_encoder, module.pi]),
        "critic": torch.nn.ModuleList([module.encoder.critic_encoder, module.vf]),
    }


def affine_layers(network: torch.nn.Module) -> list[Linear]:
    """Return a network's layers in order. All but the last are followed by tanh."""
    return [part for part in network.modules() if isinstance(part, Linear)]


@torch.no_grad()
def action_logits(module: Any, observations: Tensor) -> Tensor:
    """Return the mean and log σ, side by side. RLlib's own forward pass runs the critic too."""
    encoded = module.encoder.actor_encoder({Columns.OBS: observations})
    logits: Tensor = module.pi(encoded[ENCODER_OUT])
    return logits


def build_learner(env: VectorEnv, hidden: Sequence[int], device: str) -> TwoRateLearner:
    """Return a learner for `env`'s spaces, whose σ does not depend on the state."""
    model = DefaultModelConfig(
        fcnet_hiddens=list(hidden),
        fcnet_activation="tanh",
        free_log_std=True,
        vf_share_layers=False,
    )
    config = (
        PPOConfig()
        .rl_module(model_config=model)
        .training(clip_param=CLIP, use_kl_loss=False, vf_clip_param=float("inf"))
        .learners(learner_class=TwoRateLearner, learner_config_dict={"device": device})
    )
    spaces = {DEFAULT_MODULE_ID: (env.single_observation_space, env.single_action_space)}
    # RLlib's default module calls a constructor that RLlib itself has deprecated.
    logging.getLogger("ray._common.deprecation").setLevel(logging.ERROR)
    learner: TwoRateLearner = config.build_learner(spaces=spaces)
    return learner
