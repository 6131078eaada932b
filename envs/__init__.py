"""Feeders, physics, scenarios and the plant."""
