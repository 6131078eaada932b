"""`algo=ppo`: RLlib's PPO on the Gymnasium environment, with violations as a penalty."""
