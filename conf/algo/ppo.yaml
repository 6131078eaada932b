# RLlib's PPO through the decoder. pipeline/ppo/settings.py has the other keys.
name: ppo
gamma: 0.95
learning_rate: 0.0005
noise: 0.05
violation_penalty: 0.1
