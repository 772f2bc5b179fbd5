"""One suite crossed over every kind of map, each beside its dense matrix built in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlr import Factored, maps
from jaxlr.beams import PhaseShifters
from tests.reference import normal, relative_error, tolerance, vec

SHAPE = M, N = 4, 5
KEY = jax.random.key(0)


def dense(dtype):
    matrix = normal(0, (7, M * N), dtype)
    return maps.Dense(matrix, shape=SHAPE), matrix


def pilots(dtype):
    return maps.Bilinear(SHAPE, columns=[3, 0], gain=2.0), 2 * np.kron(np.eye(N)[[3, 0]], np.eye(M))


def two_sided(dtype):
    left, right, gain = normal(1, (M, 3), dtype), normal(2, (3, 2), dtype), normal(3, 1, dtype)[0]
    sensing = maps.Bilinear(SHAPE, left=left, right=right, columns=[4, 1, 2], gain=gain)
    return sensing, gain * np.kron((np.eye(N)[:, [4, 1, 2]] @ right).T, left.conj().T)


def left_only(dtype):
    left = normal(1, (M, 2), dtype)
    return maps.Bilinear(SHAPE, left=left), np.kron(np.eye(N), left.conj().T)


def entries(dtype):
    rows, columns = np.array([0, 3, 3, 1]), np.array([4, 0, 0, 2])
    return maps.Entries(rows, columns, SHAPE, gain=3.0), 3 * np.eye(M * N)[rows + M * columns]


def fast(dtype):
    sensing = maps.fast(KEY, SHAPE, 9, 18.0, dtype=dtype)
    fourier = np.kron(np.fft.fft(np.eye(N)), np.fft.fft(np.eye(M))) / np.sqrt(M * N)
    rows = np.asarray(sensing.sampling.rows + M * sensing.sampling.columns)
    return sensing, np.sqrt(2) * (fourier.real - fourier.imag)[rows] * vec(sensing.signs)


def stack(dtype):
    parts, matrices = zip(dense(dtype), pilots(dtype), entries(dtype), strict=True)
    return maps.Stack(parts), np.concatenate(matrices)


def weighted(dtype):
    (inner, matrix), weights = left_only(dtype), normal(4, 3, dtype)
    return maps.Weighted(inner, weights, [7, 0, 7]), weights[:, None] * matrix[[7, 0, 7]]


def mixed(dtype):
    (inner, matrix), mixing = two_sided(dtype), normal(4, (8, 6), dtype)
    return maps.Mixed(inner, mixing), mixing @ matrix


def pairs(dtype):
    receive, send = normal(1, (M, 6), dtype), normal(2, (N, 6), dtype)
    rows = [np.kron(f, w.conj()) for w, f in zip(receive.T, send.T, strict=True)]
    return maps.Beams(receive, send), np.array(rows)


@jax.jit
def exercise(sensing, factors, readings):
    gradients = sensing._adjoint_factored(readings, factors)
    images = sensing(factors.matrix), sensing(factors), sensing.adjoint(readings), sensing._gram(readings)
    return *images, gradients.left, gradients.right, sensing.to_dense(), sensing.row_powers, sensing.power


@pytest.mark.parametrize(
    ("map_dtype", "dtype"),
    [(np.float64, np.float64), (np.complex128, np.complex128), (np.float32, np.complex64)],
)
@pytest.mark.parametrize(
    "build", [dense, pilots, two_sided, left_only, entries, fast, stack, weighted, mixed, pairs]
)
def test_a_map_equals_its_dense_formula(build, map_dtype, dtype):
    sensing, matrix = build(map_dtype)
    left, right, readings = normal(5, (M, 2), dtype), normal(6, (2, N), dtype), normal(7, len(matrix), dtype)
    forward, back = matrix @ vec(left @ right), (matrix.conj().T @ readings).reshape(SHAPE, order="F")
    powers = np.sum(abs(matrix) ** 2, axis=1)
    expected = forward, forward, back, matrix @ vec(back), back @ right.conj().T, left.conj().T @ back
    found = exercise(sensing, Factored(left, right), readings)
    for value, wanted in zip(found, (*expected, matrix, powers, powers.sum()), strict=True):
        assert relative_error(value, wanted) < tolerance(dtype)
    assert np.vdot(readings, found[0]) == pytest.approx(np.vdot(found[2], left @ right), rel=tolerance(dtype))
    assert (sensing.count, sensing.shape) == (len(matrix), SHAPE)
    assert np.finfo(found[0].dtype).bits == np.finfo(found[2].dtype).bits == np.finfo(dtype).bits


def test_beams_give_the_rows_of_every_map_that_has_them():
    parts, matrices = zip(
        *(build(complex) for build in (pilots, two_sided, entries, weighted, pairs)), strict=True
    )
    matrix = np.concatenate(matrices)
    for receive, send in (jax.jit(lambda: maps.Stack(parts).beams())(), maps.Dense(matrix, SHAPE).beams()):
        assert (
            relative_error(np.einsum("mp,np->pnm", receive.conj(), send).reshape(-1, M * N), matrix) < 1e-14
        )


def test_beams_need_no_dense_map():
    receive, send = maps.Bilinear((10**5, 10**6), left=np.ones((10**5, 2)), columns=[7], gain=3.0).beams()
    assert (receive.shape, send.shape, send[7, 1]) == ((10**5, 2), (10**6, 2), 3)


@settings(max_examples=4)
@given(st.integers(1, 5), st.integers(1, 6))
def test_a_full_fast_map_is_orthogonal_at_any_shape(rows, columns):
    matrix = jax.jit(lambda: maps.fast(KEY, (rows, columns), rows * columns).to_dense())()
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(rows * columns), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("draw", [maps.gaussian, maps.entries, maps.fast])
def test_random_maps_spend_exactly_their_power(draw, dtype):
    sensing = jax.jit(lambda power: draw(KEY, SHAPE, 11, power, dtype=dtype))(7.0)
    matrix = np.asarray(sensing.to_dense())
    assert np.sum(abs(matrix) ** 2) == pytest.approx(7.0, rel=tolerance(dtype))
    assert np.linalg.matrix_rank(matrix) == 11
    assert np.finfo(matrix.dtype).bits == np.finfo(dtype).bits


def test_entries_are_drawn_from_a_matrix_that_no_memory_could_hold():
    sensing = maps.entries(KEY, (10**6, 10**7), 1000)
    flat = np.int64(sensing.rows) * 10**7 + np.int64(sensing.columns)
    assert (np.diff(flat) > 0).all()
    assert 0.45 < flat.mean() / 1e13 < 0.55


def test_gaps_are_nan_masked_or_false_and_never_leak():
    values = np.arange(6.0).reshape(2, 3)
    keep = np.array([[True, False, True], [True, True, False]])
    hidden = np.where(keep, values, np.inf)
    for arguments in [(np.where(keep, values, np.nan),), (np.ma.array(hidden, mask=~keep),), (hidden, keep)]:
        sensing, readings = maps.observed(*arguments)
        np.testing.assert_array_equal(readings, [0, 2, 3, 4])
        np.testing.assert_array_equal(sensing(values), readings)


def test_integers_and_lists_equal_floats():
    sensing, matrix = dense(np.float64)
    counts = np.arange(235, 255, dtype=np.uint8).reshape(SHAPE)
    for value in (counts, counts.tolist(), np.ma.array(counts)):
        assert relative_error(sensing(value), matrix @ vec(counts)) < 1e-14


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: maps.Dense(np.ones((3, 19)), SHAPE), "needs 20 columns"),
        (lambda: maps.Dense(np.full((3, 20), np.nan), SHAPE), "NaN"),
        (lambda: dense(np.float64)[0](np.ones((N, M))), r"takes \(4, 5\)"),
        (lambda: dense(np.float64)[0].adjoint(np.ones(6)), "7 measurements"),
        (lambda: maps.gaussian(KEY, SHAPE, 3, power=0.0), "power must be positive"),
        (lambda: maps.gaussian(KEY, (3000, 3000), 10**5), "maps.fast"),
        (lambda: maps.gaussian(0, SHAPE, 3), "jax.random.key"),
        (lambda: maps.entries(KEY, SHAPE, 21), "20 entries"),
        (lambda: maps.fast(KEY, (10**6, 10**6), 21), "indices of your own"),
        (lambda: maps.Entries([4], [0], SHAPE), "rows holds 4"),
        (lambda: maps.Bilinear(SHAPE, columns=[1, 1]), "repeats"),
        (lambda: maps.Bilinear(SHAPE, left=np.ones((N, 2))), "4 rows"),
        (lambda: maps.Stack([dense(np.float64)[0], maps.Bilinear((2, 2))]), "one shape"),
        (lambda: dense(np.float64)[0].beams(), "reading 0 is not of the form"),
        (lambda: maps.Beams(np.ones((M, 2)), np.ones((N, 3))), "use Bilinear"),
        (
            lambda: maps.Beams(np.ones((M, 2)), np.eye(N, 2), hardware=PhaseShifters(2, 2)),
            "share a precoder",
        ),
        (lambda: maps.observed(np.full(SHAPE, np.nan)), "no observed entry"),
        (lambda: maps.observed([[1, np.inf]]), r"first at \(0, 1\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("by_gradient", [False, True])
def test_a_fast_maps_adjoint_can_feed_an_svd_under_jit(by_gradient):
    sensing, y = maps.fast(jax.random.key(0), (4, 6), 12), np.arange(12.0)

    def pull(y):
        if by_gradient:
            return jax.grad(lambda matrix: sensing(matrix) @ y)(np.zeros((4, 6)))
        return sensing.adjoint(y)

    values = jax.jit(lambda y: jax.numpy.linalg.svd(pull(y))[1])(y)
    expected = np.linalg.svd((y @ sensing.to_dense()).reshape(6, 4), compute_uv=False)
    np.testing.assert_allclose(values, expected)
