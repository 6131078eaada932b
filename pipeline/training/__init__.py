"""Trials: their learners, validation, checkpoints and stored state."""
