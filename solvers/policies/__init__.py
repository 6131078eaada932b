"""Stored policies, and how their outputs become commands."""
