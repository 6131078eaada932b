"""Brute-force learning (BFL): a plain network, trained to copy an MPC (section V)."""
