"""Sensing a MIMO channel through analog arrays: phase shifters, OMP and spectral efficiency."""

from jaxlr._core.hardware import PhaseShifters
from jaxlr.beams._efficiency import Efficiency, spectral_efficiency
from jaxlr.beams._pursuit import Pursuit, matching_pursuit
from jaxlr.beams._random import random

__all__ = ["Efficiency", "PhaseShifters", "Pursuit", "matching_pursuit", "random", "spectral_efficiency"]
