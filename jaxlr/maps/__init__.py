"""Linear maps from an M x N matrix to p measurements, as small pytrees.

A map stands for the paper's p x MN matrix S, which acts on the stacked columns vec(L).
"""

from jaxlr.maps._base import Map
from jaxlr.maps._beams import Beams
from jaxlr.maps._bilinear import Bilinear
from jaxlr.maps._combined import Mixed, Stack, Weighted
from jaxlr.maps._dense import Dense, gaussian
from jaxlr.maps._entries import Entries, entries, observed
from jaxlr.maps._fast import Fast, fast
from jaxlr.maps._linear import linear

__all__ = [
    "Beams",
    "Bilinear",
    "Dense",
    "Entries",
    "Fast",
    "Map",
    "Mixed",
    "Stack",
    "Weighted",
    "entries",
    "fast",
    "gaussian",
    "linear",
    "observed",
]
