"""Readers of the files that users bring. docs/files.md describes the formats."""

from envs.readers.load_profile import read_load_profile
from envs.readers.network_file import read_network

__all__ = ["read_load_profile", "read_network"]
