"""Hydra config groups, packaged so that the commands work from any folder."""
