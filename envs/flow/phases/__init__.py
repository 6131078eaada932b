"""The multi-phase back end: current injection on the admittance matrix, and its adjoint."""
