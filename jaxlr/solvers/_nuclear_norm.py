"""Nuclear-norm minimisation, the paper's NNM."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxlr._checks import Scalar, check_choice
from jaxlr._linalg import epsilon
from jaxlr.maps._base import Map
from jaxlr.solvers._admm import admm, suits_admm
from jaxlr.solvers._implicit import stationary
from jaxlr.solvers._problem import Request, Solution, conclude, normalise
from jaxlr.solvers._proximal import proximal_gradient

_NOISE_SHARE = 0.5


def nuclear_norm(
    sensing: Map,
    y: ArrayLike,
    weight: Scalar | None = None,
    *,
    noise: ArrayLike | None = None,
    method: str = "auto",
    max_steps: int = 5000,
    tolerance: Scalar = 1e-5,
) -> Solution:
    """Minimise 1/2 ||y - A(L)||^2 + weight ||L||_*: the paper's NNM, with tau = 1 / (2 weight).

    It needs no rank and has no local minima, but needs more readings than the solvers for a known rank.
    The factors of the result have min(M, N) columns and rows, of which `rank` are not zero.

    Args:
        sensing: Any map A.
        y: (p,) readings.
        weight: By default sigma sqrt(P / MN) (sqrt M + sqrt N) / 2, half the spectral norm of
            A^H(noise). At zero, the result is the matrix of least nuclear norm among those that fit best.
        noise: The noise on `y`, which is whitened to its mean variance. None stands for no noise.
        method: "admm", "proximal" (matrix-free accelerated proximal gradient), or "auto": ADMM if the
            map needs no factoring or is small enough to factor.
        max_steps: The most iterations, each of which thresholds one M x N matrix.
        tolerance: Stop once an iteration moves L by less than this share of its size.
    """
    check_choice("method", method, ("auto", "admm", "proximal"))
    return _nuclear_norm(Request(sensing, y, noise, weight, max_steps, tolerance), method)


@functools.partial(jax.jit, static_argnames="method")
def _nuclear_norm(request: Request, method: str) -> Solution:
    problem = normalise(request)
    weight = problem.weight_or(request.weight, _NOISE_SHARE * problem.spectral_norm(problem.deviation))
    solve = (
        admm if method == "admm" or (method == "auto" and suits_admm(problem.sensing)) else proximal_gradient
    )
    # An error e in A(L) adds e^2 to an objective of the size of the weight, so a small one needs more digits.
    tolerance = request.limits.tolerance
    tolerance = jnp.where(weight > 0, jnp.minimum(tolerance, jnp.sqrt(tolerance * weight) / 3), tolerance)
    limits = request.limits._replace(tolerance=jnp.maximum(tolerance, 30 * epsilon(weight)))
    factors, progress = solve(*lax.stop_gradient((problem, weight, limits)))
    return conclude(request, problem, stationary(factors, problem, weight), weight, progress, None)
