"""Gaussian priors on a matrix: their forms, their fit to the past, and their eigenmatrices."""
