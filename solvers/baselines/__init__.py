"""The controllers that need no training."""
