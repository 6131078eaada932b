"""A feeder: its network, its settings and its stored form."""
