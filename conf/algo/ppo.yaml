# RLlib's PPO through the decoder. pipeline/ppo/settings.py has the other keys.
name: ppo
gamma: 0.95
learning_rate: 0.002
noise: 0.2
violation_penalty: 0.1
