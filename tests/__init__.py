"""Tests, in the same layout as the three packages."""
