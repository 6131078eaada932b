"""Recorded renewable output, and its times."""
