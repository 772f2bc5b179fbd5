import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from jaxlr import Status, maps
from jaxlr.optimize import ConstantModulus, Parametrised, PowerCap, design_map
from tests import reference
from tests.optimize.cases import BASIS, COUNT, KEY, NOISE, POWER, M, N, R, least_mse


def find(**options):
    return design_map(KEY, BASIS, N, POWER, NOISE, **options)


def error(matrix):
    return reference.efficient_mse(matrix, BASIS, NOISE)


def test_constant_modulus_beats_random_phases():
    found = find(limit=ConstantModulus())
    matrix, modulus = np.asarray(found.map.matrix), np.sqrt(POWER / (COUNT * M * N))
    assert found.ok
    np.testing.assert_allclose(matrix, modulus * np.exp(1j * np.asarray(found.parameters)), rtol=1e-12)
    assert float(found.mse) == pytest.approx(error(matrix))
    assert float(found.excess_db) == pytest.approx(reference.decibels(error(matrix) / least_mse(NOISE)))
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (200, COUNT, M * N))
    assert least_mse(NOISE) < error(matrix) < 0.5 * min(map(error, modulus * np.exp(1j * phases)))


@pytest.mark.long
@pytest.mark.parametrize(
    "cap",
    [2.0, POWER / COUNT, 3.6, np.linspace(1, 7, COUNT), 100.0],
    ids=["low", "exact", "both", "each", "idle"],
)
def test_a_power_cap_matches_scipy(cap):
    cap = np.broadcast_to(cap, COUNT)
    found = find(limit=PowerCap(cap))
    powers = np.sum(np.asarray(found.map.matrix) ** 2, axis=1)
    assert found.ok
    assert (powers <= cap * (1 + 1e-12)).all()
    assert powers.sum() == pytest.approx(min(POWER, cap.sum()), rel=1e-12)

    precision = np.linalg.inv(NOISE)

    def loss(flat):
        a = flat.reshape(COUNT, -1)
        spread = np.linalg.inv(a.T @ precision @ a)
        return np.log(np.trace(spread)), (-2 * precision @ a @ spread @ spread).ravel() / np.trace(spread)

    def slack(flat):
        return np.append(cap - np.sum(flat.reshape(COUNT, -1) ** 2, axis=1), POWER - flat @ flat)

    best = scipy.optimize.minimize(
        loss,
        reference.normal(0, COUNT * N * R),
        jac=True,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert float(found.mse) == pytest.approx(np.exp(best.fun), rel=1e-6)


def test_a_family_and_an_objective_of_ones_own():
    # Complex weights on fixed rows, pulled towards a target: wrongly conjugated gradients would diverge.
    rows, target = reference.normal(0, (COUNT, M * N)), reference.normal(1, COUNT, complex)[:, None]
    wanted = target * rows * np.sqrt(POWER) / np.linalg.norm(target * rows)
    family = Parametrised(
        draw=lambda key: {"weights": jax.random.normal(key, (COUNT, 1), complex)},
        build=lambda parameters: maps.Dense(parameters["weights"] * rows, (M, N)),
    )
    found = find(
        limit=family,
        objective=lambda sensing: jnp.sum(jnp.abs(sensing.matrix - wanted) ** 2),
        optimizer=optax.adam(0.05),
    )
    assert found.converged
    assert reference.relative_error(found.map.matrix, wanted) < 1e-5
    assert float(found.mse) == pytest.approx(error(wanted), rel=1e-4)


def test_a_search_that_runs_out_of_steps_is_not_ok_but_keeps_its_map():
    found = find(max_steps=2)
    assert (found.status, bool(found.converged)) == (Status.NOT_CONVERGED, False)
    assert float(found.mse) == pytest.approx(error(np.asarray(found.map.matrix)))


def test_a_search_that_meets_a_nan_gradient_is_not_ok():
    def objective(parameter, edge):
        """Least at 0, with a kink. Below the edge its value is still right, but its gradient is NaN."""
        return abs(parameter) + 0 * jnp.sqrt(jnp.maximum(parameter - edge, 0))

    rows = jnp.asarray(reference.normal(0, (COUNT, M * N))).at[0, 0].set(1)

    @jax.jit
    def search(edge):
        family = Parametrised(lambda key: jnp.array(2.0), lambda x: rows.at[0, -1].set(x))
        return find(
            limit=family, objective=lambda s: objective(s.matrix[0, -1] / s.matrix[0, 0], edge), starts=1
        )

    at_once, on_the_way, never = map(search, (3.0, 1.0, -1e9))
    assert at_once.status == Status.BAD_GRADIENT
    assert not any([at_once.converged, on_the_way.converged, on_the_way.ok])
    assert never.converged
    assert abs(never.parameters) < 1e-4


def test_bad_arguments_name_the_remedy():
    with pytest.raises(ValueError, match="cap must be a positive number"):
        PowerCap(0.0)
    with pytest.raises(ValueError, match="give one number, or 9"):
        find(limit=PowerCap(np.ones(3)))
    with pytest.raises(TypeError, match="limit must be"):
        find(limit="constant modulus")
    with pytest.raises(ValueError, match=r"\(count, MN\) is \(9, 12\)"):
        find(limit=Parametrised(lambda key: jnp.ones((2, 2)), lambda matrix: matrix))
    with pytest.raises(TypeError, match="objective must return one real number"):
        find(objective=lambda sensing: sensing.row_powers)
