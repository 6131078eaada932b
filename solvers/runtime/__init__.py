"""A pulled policy at work: measurements in, set-points out, by device name."""

from solvers.runtime.answers import CommandCheck, SetPoints, UnusualInputWarning
from solvers.runtime.loop import ControlLoop
from solvers.runtime.stateless import Runtime

__all__ = ["CommandCheck", "ControlLoop", "Runtime", "SetPoints", "UnusualInputWarning"]
