"""Recover a matrix from the readings of a fixed map."""

from jaxlr.solvers._least_squares import least_squares

__all__ = ["least_squares"]
