"""Renewable output: synthetic or measured, with its forecasts and its splits."""
