import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlr import _linalg
from jaxlr._core import random
from jaxlr._linalg import batching, gram, householder, jacobi, spectral
from tests import reference
from tests.reference import DTYPES, WIDE_DTYPES, assert_gradient_is_right, normal, relative_error, tolerance


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("shape", "count"), [((20, 9), 8), ((7, 4), 32)])
def test_jacobi_matches_lapack(shape, count, dtype):
    scales = np.array([1e-15, 1, 1e15], dtype).repeat(count)[:, None, None]
    stack = normal(0, (len(scales), *shape), dtype) * scales
    (vectors, values), trusted = jax.jit(jacobi.left_singular)(stack)
    expected_vectors, expected_values, _ = np.linalg.svd(stack.astype(float), full_matrices=False)
    assert trusted
    np.testing.assert_allclose(values, expected_values, rtol=10 * tolerance(dtype))
    np.testing.assert_allclose(abs(np.sum(vectors * expected_vectors, axis=1)), 1, atol=tolerance(dtype))


def _stack(shape, values, dtype):
    return np.stack([reference.with_spectrum(seed, shape, values, dtype) for seed in range(20)])


def _assert_orthonormal(vectors, allowed):
    assert abs(np.conj(vectors.mT) @ vectors - np.eye(vectors.shape[-1])).max() < allowed


@pytest.mark.parametrize(("shape", "dtype"), [((20, 9), float), ((20, 9), complex), ((9, 20), complex)])
@pytest.mark.parametrize(
    ("smallest", "scale"), [(1e-3, 1), (1e-6, 1), (1e-11, 1), (0.1, 1e-160), (0.1, 1e160)]
)
def test_the_gram_route_never_costs_more_than_half_the_digits(smallest, scale, shape, dtype):
    values = np.geomspace(1, smallest, 9)
    stack = _stack(shape, values, dtype).reshape(4, 5, *shape)
    vectors, found = map(np.asarray, _batched_left_singular(scale * stack))
    np.testing.assert_allclose(found / scale, np.tile(values, (4, 5, 1)), rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(
        np.linalg.norm(np.conj(vectors.mT) @ stack, axis=-1), found / scale, atol=1e-10
    )
    _assert_orthonormal(vectors, 1e-8)


@pytest.mark.parametrize("dtype", WIDE_DTYPES)
@pytest.mark.parametrize("smallest", [0.5, 0.02, 1e-3, 1e-9, 0])
@pytest.mark.parametrize("largest_column", [1, 1e12, 1e170])
def test_a_batch_of_qr_keeps_twelve_digits(smallest, largest_column, dtype):
    scales = np.geomspace(1, largest_column, 4)
    stack = _stack((20, 4), [1, 1, 0.7, smallest], dtype)
    basis, triangle = map(np.asarray, _batched_qr(stack * scales))
    _assert_orthonormal(basis, 1e-12)
    assert relative_error(basis @ (triangle / scales), stack) < 1e-13
    assert not np.tril(triangle, -1).any()


@pytest.mark.parametrize("dtype", WIDE_DTYPES)
@pytest.mark.parametrize("gap", [1, 1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("condition", [1, 1e5])
def test_a_batch_of_distances_keeps_the_digits_of_a_small_one(gap, condition, dtype):
    left, right, change = (
        normal(seed, shape, dtype) for seed, shape in enumerate([(9, 20, 3), (9, 3, 30), (9, 3, 30)])
    )
    mixing = reference.with_spectrum(3, (3, 3), [1, 1, 1 / condition], dtype)
    first = left @ mixing, np.linalg.solve(mixing, right + gap * change)
    error, size = _batched_distance(*first, left, right)
    expected = gap * np.linalg.norm(left @ change, axis=(1, 2))
    np.testing.assert_allclose(error, expected, rtol=1e-10, atol=1e-13 * condition)
    np.testing.assert_allclose(size, np.linalg.norm(left @ right, axis=(1, 2)), rtol=1e-13)


@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_ordinary_stacks_take_the_shortcuts(dtype):
    stack = normal(0, (16, 20, 4), dtype)
    assert gram.suits_qr(stack)
    assert jax.jit(gram.qr)(stack)[1]
    assert jax.jit(gram.left_singular)(stack)[1]
    assert jax.jit(gram.distance)(stack, stack.mT, 1.01 * stack, stack.mT)[1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_a_cpu_takes_the_shortcuts(dtype):
    def everything(matrix):
        return _linalg.left_singular(matrix), _linalg.qr(matrix), _linalg.distance(*[matrix, matrix.T] * 2)

    traced = jax.jit(jax.vmap(everything)).trace(np.ones((32, 20, 9), dtype))
    assert "stablehlo.rsqrt" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.rsqrt" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("dtype", reference.OPPOSITE_DTYPES)
@pytest.mark.parametrize("shape", [(70, 5), (5, 70)])
def test_an_accelerators_factorisations_keep_their_digits(shape, dtype):
    plain = [reference.with_spectrum(0, shape, [1, 1, 0.1, 1e-3, least], dtype) for least in (1e-3, 1e-7, 0)]
    graded = plain[0] * np.geomspace(1, 1e-30, 350).reshape(shape).astype(dtype)
    stack = np.stack([*plain, graded, np.ones(shape), np.eye(*shape), 1e25 * plain[0], 1e-25 * plain[0]])
    stack = stack.astype(dtype)
    left, values, right = map(np.asarray, jax.jit(jax.vmap(spectral._svd_by_qr))(stack))
    tall = stack if shape[0] > shape[1] else stack.mT
    basis, triangle = map(np.asarray, jax.jit(jax.vmap(householder.qr))(tall))
    for vectors in left, right.mT, basis:
        _assert_orthonormal(vectors, tolerance(dtype) / 10)
    assert not np.tril(triangle, -1).any()
    for index, matrix in enumerate(stack):
        expected = np.linalg.svd(matrix.astype(complex), compute_uv=False)
        assert relative_error(values[index], expected) < tolerance(dtype) / 10
        assert relative_error(left[index] * values[index] @ right[index], matrix) < tolerance(dtype) / 10
        assert relative_error(basis[index] @ triangle[index], tall[index]) < tolerance(dtype) / 10
    assert np.isnan(spectral._svd_by_qr(jnp.asarray(stack[0]).at[3, 3].set(np.inf))[1]).all()


def test_a_gpu_gets_no_loop_over_the_batch_no_square_factor_and_no_branch():
    def everything(key):
        matrix = random.normal(key, (1000, 15), np.dtype(np.float32))
        picked = _linalg.picked(matrix, np.arange(3))
        wide = _linalg.svd(matrix.T), _linalg.distance(*[matrix, matrix.T] * 2)
        return _linalg.left_singular(matrix), _linalg.qr(matrix), wide, picked

    keys = jax.random.split(jax.random.key(0), 64)
    text = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda"])(keys).mlir_module()
    calls = re.findall(r"custom_call @(cusolver_\w+).*: \((.*)\) ->", text)
    assert set(calls) == {("cusolver_gesvdj_ffi", "tensor<64x15x15xf32>")}
    assert "1000x1000" not in text
    assert not re.search(r"convert .*\(tensor<i1>\) -> tensor<i32>", text), "a branch on a computed flag"


@pytest.mark.parametrize("fault", ["none", "zero", "singular", "infinite"])
def test_a_batch_gives_each_matrix_its_own_decomposition(fault):
    stack = normal(1, (4, 5, 20, 9))
    stack[0, 0] = {"none": stack[0, 0], "zero": 0, "singular": 1, "infinite": np.inf}[fault]
    vectors, values = _batched_left_singular(stack)
    alone = jax.jit(_linalg.left_singular)(stack[3, 2])
    assert relative_error(vectors[3, 2], alone[0]) < 1e-12
    assert relative_error(values[3, 2], alone[1]) < 1e-13
    assert np.isnan(values[0, 0]).all() == (fault == "infinite")
    assert relative_error(vectors[0, 0].T @ vectors[0, 0], np.eye(9)) < 1e-13


_batched_left_singular = jax.jit(jax.vmap(jax.vmap(_linalg.left_singular)))
_batched_qr, _batched_distance = jax.jit(jax.vmap(_linalg.qr)), jax.jit(jax.vmap(_linalg.distance))


def test_no_lapack_call_is_batched_where_that_could_hang(monkeypatch):
    monkeypatch.setattr(batching, "CAN_BATCH_LAPACK", False)

    def everything(matrix):
        gram = matrix.T @ matrix
        parts = _linalg.qr(matrix), _linalg.svd(matrix), _linalg.left_singular(matrix), _linalg.eigh(gram)
        solved = _linalg.cholesky_solve(_linalg.cholesky(gram), gram)
        return sum(part.sum() for part in jax.tree.leaves((parts, solved)))

    traced = jax.jit(jax.vmap(jax.grad(everything))).trace(np.ones((37, 5, 3)))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"@lapack_.*", text)
    assert len(calls) >= 5
    assert not any("tensor<37x" in call for call in calls)


@pytest.mark.parametrize("dtype", WIDE_DTYPES)
@pytest.mark.parametrize("shared", [True, False])
def test_triangular_solves_under_vmap(dtype, shared):
    triangles = np.tril(normal(0, (3, 5, 5), dtype)) + 4 * np.eye(5)
    triangles[1:] = triangles[0] if shared else triangles[1:]
    sides = normal(1, (3, 5, 2), dtype)
    solve = jax.vmap(lambda t, b: _linalg.solve_triangular(t, b, lower=True), (None if shared else 0, 0))
    found = solve(triangles[0] if shared else triangles, sides)
    assert relative_error(found, np.linalg.solve(triangles, sides)) < 1e-13


@pytest.mark.long
@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_derivatives_of_the_factorisations(dtype):
    weights = normal(5, (7, 4), dtype)

    def score(matrix, covariance):
        vectors, values = _linalg.left_singular(matrix)
        basis, triangle = _linalg.qr(matrix)
        square = triangle + _linalg.cholesky(covariance) + _linalg.fourth_root(covariance)
        eigenvalues, eigenvectors = _linalg.definite_eigh(covariance)
        square += abs(eigenvectors) + jnp.diag(values + eigenvalues)
        square += sum(_linalg.distance(matrix, covariance, weights, weights[:4]))
        return _linalg.inner(weights, vectors + basis) + _linalg.inner(weights[:4], square)

    assert_gradient_is_right(score, normal(0, (7, 4), dtype), reference.covariance(1, 4, dtype))


@pytest.mark.long
@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_derivatives_at_repeated_and_zero_values(dtype):
    weights = normal(5, (7, 7), dtype)

    def score(matrix, covariance):
        top = _linalg.left_singular(matrix)[0][:, :3]
        return _linalg.inner(weights, top @ top.conj().T + _linalg.fourth_root(covariance))

    assert_gradient_is_right(
        score, reference.with_spectrum(0, (7, 5), [2, 2, 2], dtype), np.eye(7, dtype=dtype)
    )


def test_the_second_derivative_of_the_fourth_root():
    dtype = np.complex128
    weights, direction = normal(5, (4, 4), dtype), reference.covariance(1, 4, dtype)
    direction /= np.linalg.norm(direction)

    def score(step, matrix):
        return _linalg.inner(weights, _linalg.fourth_root(matrix + step * direction))

    def by_numpy(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return np.vdot(weights, vectors * values**0.25 @ vectors.conj().T).real

    second, turn = jax.jit(jax.hessian(score)), reference.orthonormal(2, (4, 4), dtype)
    binomial = -3 / 16 * np.vdot(weights, direction @ direction).real
    assert second(0.0, np.eye(4, dtype=dtype)) == pytest.approx(binomial, rel=1e-12)
    for values in [1, 1, 3, 3], [1, 2, 3, 4]:
        matrix = turn * values @ turn.conj().T
        expected = np.diff([by_numpy(matrix + step * direction) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
        assert second(0.0, matrix) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_reflectors_complete_a_basis(dtype):
    basis = reference.orthonormal(0, (7, 3), dtype)
    unitary = _linalg.reflect(
        _linalg.reflectors_of(jnp.asarray(basis)), jnp.eye(7, dtype=dtype), adjoint=False
    )
    unitary = np.asarray(unitary)  # a GPU would round the test's own products
    assert relative_error(unitary.conj().T @ unitary, np.eye(7)) < tolerance(dtype)
    assert relative_error(abs(basis.conj().T @ unitary), np.eye(3, 7)) < tolerance(dtype)


def test_a_singular_semidefinite_system_is_solved_within_its_range():
    factor = normal(0, (5, 3), np.complex128)
    gram = factor @ factor.conj().T
    sides = gram @ normal(1, (5, 2))
    assert relative_error(gram @ _linalg.solve_semidefinite(jnp.asarray(gram), sides), sides) < 1e-12
