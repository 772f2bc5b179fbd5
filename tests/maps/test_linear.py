"""`maps.linear`, against the dense matrix of each operator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxlr
from jaxlr import io, maps, solvers
from tests.reference import low_rank, normal, relative_error, vec
from tests.solvers.cases import COUNT, RANK, SHAPE, SOLVERS, M, N, solve

KEY, SIZE = jax.random.key(0), M * N
KEPT = np.flatnonzero(np.arange(SIZE) % 7 != 0)[:COUNT]


def sparse(dtype=np.float64, share=0.3):
    return scipy.sparse.csr_array(
        normal(0, (COUNT, SIZE), dtype) * (np.random.default_rng(1).random((COUNT, SIZE)) < share)
    )


def scrambled_transform(dtype=np.float64):
    """Random signs, a transform, and some of its coefficients, all PyLops's own."""
    signs = pylops.Diagonal(np.sign(normal(0, SIZE)), dtype=dtype)
    is_complex = np.dtype(dtype).kind == "c"
    transform = pylops.signalprocessing.FFT(SIZE) if is_complex else pylops.signalprocessing.DCT(SIZE)
    return pylops.Restriction(SIZE, KEPT, dtype=dtype) @ transform @ signs


def cases():
    weights, by_rows = normal(0, (3, M), complex), np.arange(SIZE).reshape(SHAPE).ravel("F")
    yield "sparse", sparse(), {}, sparse().toarray()
    yield "very sparse", sparse(complex, 0.02).tocoo(), {}, sparse(complex, 0.02).toarray()
    yield "sparse by rows", sparse(), {"order": "C"}, sparse().toarray()[:, by_rows]
    yield "array by rows", sparse().toarray(), {"order": "C"}, sparse().toarray()[:, by_rows]
    yield "scipy", aslinearoperator(sparse(complex)), {}, sparse(complex).toarray()
    yield "pylops", scrambled_transform(), {}, scrambled_transform().todense()
    derivative = pylops.FirstDerivative(SHAPE, axis=1)
    yield "pylops by rows", derivative, {"order": "C"}, derivative.todense()[:, by_rows]
    yield "function", lambda matrix: (weights @ matrix).T, {}, np.kron(np.eye(N), weights)
    yield "real function", lambda matrix: jnp.cumsum(matrix.T, axis=1), {}, np.kron(np.eye(N), np.tri(M))


@pytest.mark.parametrize(
    ("name", "operator", "options", "dense"), list(cases()), ids=[case[0] for case in cases()]
)
def test_it_is_the_operators_dense_matrix(name, operator, options, dense, tmp_path):
    sensing = maps.linear(operator, SHAPE, **options)
    at, y = (
        jaxlr.Factored(normal(1, (M, 2), complex), normal(2, (2, N), complex)),
        normal(3, len(dense), complex),
    )
    back = (dense.conj().T @ y).reshape(SHAPE, order="F")

    @jax.jit
    def everything(sensing):
        pulled = sensing._adjoint_factored(y, at).left
        return sensing(at.matrix), sensing(at), sensing.adjoint(y), pulled, sensing._restrict(at.left)

    expected = (
        *[dense @ vec(at.left @ at.right)] * 2,
        back,
        back @ at.right.conj().T,
        dense @ np.kron(np.eye(N), at.left),
    )
    for found, wanted in zip(everything(sensing), expected, strict=True):
        assert relative_error(found, wanted) < 1e-13
    np.testing.assert_allclose(sensing.row_powers, np.sum(abs(dense) ** 2, axis=1), atol=1e-13)
    io.save(tmp_path / "map.npz", sensing)
    np.testing.assert_allclose(io.load(tmp_path / "map.npz").to_dense(), dense, atol=1e-13)


def test_a_sparse_matrix_stays_sparse_and_needs_no_callback(tmp_path):
    places = np.random.default_rng(0).integers(0, 10**10, 3000)
    huge = scipy.sparse.coo_array((np.ones(3000), (np.arange(3000) // 3, places)), shape=(1000, 10**10))
    io.save(tmp_path / "map.npz", maps.linear(huge, (10**5, 10**5)))
    sensing, ones = io.load(tmp_path / "map.npz"), jnp.ones((10**5, 1))
    assert max(leaf.size for leaf in jax.tree.leaves(sensing)) == 3000
    read = jax.jit(lambda sensing: sensing(jaxlr.Factored(ones, ones.T)))
    np.testing.assert_array_equal(read(sensing), 3)
    assert "callback" not in read.lower(sensing).as_text()


@pytest.mark.parametrize(
    "operator",
    [
        scipy.sparse.csr_array(np.diag(np.arange(SIZE) % 7)),
        pylops.Restriction(SIZE, KEPT),
        lambda matrix: 2j * matrix[::2],
    ],
)
def test_measuring_single_entries_gives_a_mask(operator):
    sensing, matrix = maps.linear(operator, SHAPE), normal(0, SHAPE)
    assert sensing._is_mask
    expected = operator @ vec(matrix) if hasattr(operator, "shape") else operator(matrix).ravel()
    np.testing.assert_allclose(sensing(matrix), expected)


def test_the_powers_of_many_rows_are_estimated_closely():
    gains = np.geomspace(1, 100, 40 * 50)
    sensing = maps.linear(lambda matrix: gains * jnp.fft.fft2(matrix, norm="ortho").ravel(), (40, 50))
    np.testing.assert_allclose(sensing.row_powers, gains**2, rtol=0.4)
    assert sensing.power == pytest.approx(np.sum(gains**2), rel=0.02)


@functools.cache
def pylops_case(dtype=np.float64):
    operator, truth = scrambled_transform(dtype), low_rank(1, SHAPE, RANK, dtype)
    return maps.linear(operator, SHAPE), truth, operator @ vec(truth)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_a_pylops_operator(name):
    sensing, truth, y = pylops_case()
    if name == "variable_projection":  # which takes only masks
        operator = pylops.Restriction(SIZE, KEPT)
        sensing, y = maps.linear(operator, SHAPE), operator @ vec(truth)
    found = solve(name, sensing, y)
    assert found.ok
    assert relative_error(found.matrix, truth) < 1e-4


@pytest.mark.long
def test_least_squares_and_the_error_bar_take_a_complex_pylops_operator():
    sensing, truth, clean = pylops_case(np.complex128)
    basis, y = np.linalg.svd(truth)[0][:, :RANK], clean + 0.01 * normal(2, COUNT, complex)
    restricted = scrambled_transform(np.complex128).todense() @ np.kron(np.eye(N), basis)
    expected = basis @ np.linalg.lstsq(restricted, y)[0].reshape((RANK, N), order="F")
    assert relative_error(solvers.least_squares(sensing, y, basis).matrix, expected) < 1e-10
    dense = maps.Dense(sensing.to_dense(), SHAPE)
    found = solvers.gauss_newton(dense, y, RANK, noise=1e-4)
    bars = (float(solvers.error_bar(each, y, found, noise=1e-4)) for each in (sensing, dense))
    assert next(bars) == pytest.approx(next(bars), rel=1e-3)


@pytest.mark.long
def test_a_host_operator_works_under_grad_and_in_trials_at_either_precision():
    sensing, truth, _ = pylops_case(np.complex128)
    dense = maps.Dense(scrambled_transform(np.complex128).todense(), SHAPE)

    def loss(sensing, matrix):
        return jnp.sum(abs(sensing.adjoint(sensing(matrix) ** 2)) ** 2)

    np.testing.assert_allclose(*(jax.grad(loss, 1)(each, truth) for each in (sensing, dense)), rtol=1e-10)

    def trial(sensing, key):
        return loss(sensing, jax.random.normal(key, SHAPE))

    found, expected = (
        jaxlr.monte_carlo(functools.partial(trial, each), KEY, 40) for each in (sensing, dense)
    )
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-10)
    with jax.enable_x64(False):
        single = maps.linear(scrambled_transform(np.complex128), SHAPE)(truth)
    assert (single.dtype, relative_error(single, dense(truth)) < 1e-6) == (np.complex64, True)


def test_grad_and_vmap_reach_what_a_function_closes_over():
    y = normal(0, 3 * N)

    def by_map(weights, key, offset=0.0):
        turned = weights * jnp.exp(1j * weights)
        sensing = maps.linear(
            lambda matrix: abs(turned) @ (matrix * jax.random.rademacher(key, SHAPE)) + offset, SHAPE
        )
        return jnp.sum(sensing.adjoint(y) ** 2) + sensing.power

    def by_hand(weights, key):
        return jnp.sum((abs(weights).T @ y.reshape(3, N)) ** 2) + N * jnp.sum(weights**2)

    weights, keys = normal(1, (2, 3, M)), jax.random.split(KEY)
    np.testing.assert_allclose(
        *(jax.jit(jax.vmap(jax.grad(each)))(weights, keys) for each in (by_map, by_hand))
    )
    assert np.isnan(jax.jit(by_map)(weights[0], KEY, 0.5))


def with_adjoint(adjoint):
    matrix = normal(0, (COUNT, SIZE), complex) * np.geomspace(1, 1e3, COUNT)[:, None]
    return LinearOperator(
        matrix.shape, matrix.dot, adjoint and functools.partial(adjoint, matrix), dtype=complex
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (lambda matrix: matrix + 1e-9, "zero matrix"),
        (jnp.abs, "not linear"),
        (jnp.sqrt, "NaN"),
        (lambda matrix: jnp.clip(matrix, -100, 100), "not linear"),
        (lambda matrix: jnp.where(abs(matrix) > 1e-4, matrix, 0), "not linear"),
        (lambda matrix: jnp.conj(jnp.fft.fft(matrix)), "over the complex numbers"),
        (jnp.fft.rfft2, "takes no complex matrix"),
        (lambda matrix: matrix + jax.lax.stop_gradient(matrix), "wrong adjoint"),
        (lambda matrix: 0 * matrix, "measures nothing"),
        (np.fft.fft2, "cannot trace"),
        (lambda matrix: (matrix, matrix), "one JAX array"),
        (LinearOperator((SIZE, SIZE), np.tanh, np.tanh), "not linear"),
        (with_adjoint(lambda matrix, y: matrix.T @ y), "wrong adjoint"),
        (with_adjoint(lambda matrix, y: matrix[1:].conj().T @ y[1:]), "wrong adjoint"),
        (with_adjoint(lambda matrix, y: (matrix.conj().T @ y).real), "only over the real.*imaginary parts"),
        (with_adjoint(None), "no adjoint"),
        (pylops.signalprocessing.FFT(SIZE, real=True), "over the complex numbers"),
        (scipy.sparse.eye_array(5), r"must be \(p, 48\)"),
        (np.nan * sparse(), "NaN"),
        ("S.mtx", "got str"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using real=True", "ignore::numpy.exceptions.ComplexWarning")
def test_what_is_no_linear_map_is_refused(operator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        maps.linear(operator, SHAPE)


def test_a_function_of_real_matrices_is_not_stretched_to_complex_ones():
    sensing = maps.linear(lambda matrix: jnp.fft.fft(matrix).real, SHAPE)
    np.testing.assert_allclose(
        sensing(normal(0, SHAPE)), np.fft.fft(normal(0, SHAPE)).real.ravel(), atol=1e-13
    )
    with pytest.raises(TypeError, match="map of real matrices"):
        sensing(normal(0, SHAPE, complex))


def test_an_operator_that_flattens_by_rows_is_pointed_out():
    with pytest.warns(UserWarning, match="order='C'"):
        maps.linear(pylops.FirstDerivative(SHAPE), SHAPE)
