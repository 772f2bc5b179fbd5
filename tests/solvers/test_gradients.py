import jax
import numpy as np
import pytest

from tests.reference import normal
from tests.solvers.cases import SHAPE, dense, gaussian_case, solve

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("name", "dtype", "option", "values"),
    [
        ("nuclear_norm", complex, "weight", [0.5, 8.0]),
        ("gauss_newton", float, "noise", [0.1, 1.0]),
        ("irls", float, "weight", [0.5]),
        ("variable_projection", complex, "noise", [0.1]),
    ],
)
def test_both_modes_match_central_differences(name, dtype, option, values):
    matrix, _, y = gaussian_case(dtype, deviation=0.3, solver=name)
    weights = normal(3, SHAPE, dtype)

    def loss(matrix, y, value):
        return (weights * solve(name, dense(matrix), y, tolerance=1e-12, **{option: value}).matrix).sum().real

    @jax.jit
    def derivatives(point, direction):
        value, forward = jax.linearize(loss, *point)
        return value, forward(*direction), jax.linear_transpose(forward, *point)(np.float64(1))

    for value in values:
        point = matrix, y, np.float64(value)
        for index in range(len(point)):
            direction = [
                normal(4, x.size, x.dtype).reshape(x.shape) * (k == index) * (x != 0)
                for k, x in enumerate(point)
            ]
            ahead, behind = (
                derivatives(tuple(x + step * d for x, d in zip(point, direction, strict=True)), direction)[0]
                for step in (1e-4, -1e-4)
            )
            _, forward, gradients = derivatives(point, direction)
            reverse = np.sum(gradients[index] * direction[index]).real
            np.testing.assert_allclose([forward, reverse], (ahead - behind) / 2e-4, rtol=1e-4)
