"""The documented name of DistFlow's adjoint, which lives in `envs.flow.distflow`."""

from envs.flow.distflow import adjoint

__all__ = ["adjoint"]
