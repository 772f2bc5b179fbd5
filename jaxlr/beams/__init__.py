"""Sensing a MIMO channel through analog arrays: the hardware, the field's baseline, and its score."""

from jaxlr._core.hardware import PhaseShifters
from jaxlr.beams._efficiency import Efficiency, spectral_efficiency
from jaxlr.beams._pursuit import Pursuit, matching_pursuit
from jaxlr.beams._random import random

__all__ = ["Efficiency", "PhaseShifters", "Pursuit", "matching_pursuit", "random", "spectral_efficiency"]
