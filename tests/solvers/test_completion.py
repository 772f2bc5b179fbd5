"""Masks that are large enough to be packed, sparse enough to be hard, or far from random."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import jaxlr
from jaxlr import Factored, Status, maps, solvers
from jaxlr._linalg import invert_stack, picked_dots
from jaxlr.solvers import _verdict
from jaxlr.solvers._altmin import _alternate
from jaxlr.solvers._factors import spectral_start
from jaxlr.solvers._linearised import reduced
from jaxlr.solvers._problem import Request, normalise
from jaxlr.solvers._tangent import Tangent
from tests.reference import covariance, low_rank, normal, relative_error, with_spectrum
from tests.solvers.cases import COUNT, RANK, dense, gaussian_case, mask_of

SHAPE, SPARSE_RANK, SPARSE_COUNT = (420, 380), 4, 4776  # 1.5 dof


def sparse_mask(seed, crowding=0.0):
    """More than the rank in every line. `crowding` gives the first rows most of the rest."""
    random, lines = np.random.default_rng(seed), np.arange(SHAPE[0])
    priority = random.exponential(size=SHAPE) * (1.0 + lines[:, None]) ** crowding
    for _ in range(SPARSE_RANK + 1):
        columns = random.permutation(SHAPE[0]) % SHAPE[1]
        priority[lines, columns] = -1
    flat = random.permutation(np.argsort(priority, axis=None)[:SPARSE_COUNT])
    return maps.Entries(flat // SHAPE[1], flat % SHAPE[1], SHAPE)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(70, 30), (30, 70)])
def test_the_reduced_system_solves_the_dense_one_on_a_crowded_mask_with_repeats(shape):
    random, count, rank = np.random.default_rng(0), 4100, 3
    rows, columns = (np.int32(side * random.random(count) ** 4) for side in shape)
    gains = normal(1, count, complex)
    halves = [maps.Entries(rows[part], columns[part], shape) for part in (np.s_[:99], np.s_[99:])]
    sensing = maps.Weighted(maps.Stack(halves), gains)
    at = Factored(normal(2, (shape[0], rank), complex), normal(3, (rank, shape[1]), complex))
    target, damping = normal(4, (sum(shape), rank), complex), np.array([[0.1, 1.0, 10.0]])

    @jax.jit
    def solve(sensing):
        problem = normalise(sensing, gains, np.zeros(()))
        system = reduced(problem.sensing, at, damping)
        return system.solve(target, 1e-12, 1000), system.times(target), problem.gain

    found, product, gain = solve(sensing)
    jacobian = np.zeros((count, sum(shape), rank), complex)
    jacobian[np.arange(count), rows] = at.right.T[columns]
    jacobian[np.arange(count), shape[0] + columns] = at.left[rows]
    jacobian = (gains / gain)[:, None] * jacobian.reshape(count, -1)
    system = jacobian.conj().T @ jacobian + np.diag(np.tile(damping[0], sum(shape)))
    assert relative_error(product.ravel(), jacobian.conj().T @ (jacobian @ target.ravel())) < 1e-12
    assert relative_error(found.ravel(), np.linalg.solve(system, target.ravel())) < 1e-8


@pytest.mark.parametrize("width", [1, 13, 50])
def test_picked_dots_are_those_of_numpy(width):
    first, second = normal(0, (9, width), complex), normal(1, (7, width))
    owners, others = np.arange(301) % 9, np.arange(301 * 4).reshape(301, 4) ** 2 % 7
    wanted = (first @ second.T)[owners[:, None], others]
    assert relative_error(picked_dots(first, second, owners, others), wanted) < 1e-14


def test_a_stack_is_inverted_and_an_unknown_that_nothing_sees_stays_zero():
    grams = np.stack([covariance(seed, 5, complex) for seed in range(700)])
    wanted = np.linalg.inv(grams)
    grams[3, 4], grams[3, :, 4], wanted[3] = 0, 0, np.pad(np.linalg.inv(grams[3, :4, :4]), (0, 1))
    assert relative_error(invert_stack(grams), wanted) < 1e-11


def test_many_entries_read_as_few_do_and_a_traced_index_out_of_range_reads_nan():
    sensing, factors = sparse_mask(0), Factored(normal(0, (SHAPE[0], 2)), normal(1, (2, SHAPE[1])))
    read = jax.jit(lambda rows: maps.Entries(rows, sensing.columns, SHAPE, gain=2.0)(factors))
    rows = sensing.rows.at[:2].set(np.int32([-1, SHAPE[0]]))
    wanted = (
        2
        * np.vstack([factors.matrix, np.full(SHAPE[1], np.nan)])[
            rows % np.where(rows < 0, SHAPE[0], 999), sensing.columns
        ]
    )
    np.testing.assert_allclose(read(rows), wanted)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize("condition", [10, 1e5])
def test_irls_completes_most_matrices_from_half_as_many_entries_again_as_unknowns(condition):
    right = []
    for seed in range(5):
        sensing, truth = (
            sparse_mask(seed),
            with_spectrum(seed, SHAPE, np.geomspace(condition, 1, SPARSE_RANK)),
        )
        solution = solvers.irls(sensing, sensing(truth), SPARSE_RANK)
        right.append(relative_error(solution.matrix, truth) < 1e-4)
        assert right[-1] or not solution.ok
    assert np.median(right)


@pytest.mark.long
def test_irls_stops_while_components_of_noise_come_and_go():
    """Most of these go round a cycle that no single step shows to be one, and would take 400 steps."""
    shape, rank, noise, count = (60, 60), 4, 1e-3, 840

    def trial(key):
        truth_key, mask_key, noise_key = jax.random.split(key, 3)
        truth, sensing = (
            jaxlr.synthetic.low_rank(truth_key, shape, rank),
            maps.entries(mask_key, shape, count),
        )
        y = sensing(truth) + noise**0.5 * jax.random.normal(noise_key, (count,))
        solution = solvers.irls(sensing, y, rank)
        return solution.steps, jaxlr.nmse(solution, truth)

    steps, errors = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 8))
    assert steps.max() < 100
    assert np.median(errors) < 1e-3


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_quick_verdict_on_a_large_mask_passes_only_what_the_thorough_one_does(dtype):
    shape, rank, count = (240, 160), 3, 15_000
    truth, noise = normal(0, (240, rank), dtype) @ normal(1, (rank, 160), dtype), normal(2, count, dtype)
    down, across = np.indices(shape)

    def drawn(allowed):
        return np.sort(np.random.default_rng(0).choice(np.flatnonzero(allowed), count, replace=False))

    @jax.jit
    def verdicts(flat, y, variance, steps):
        sensing = maps.Entries(*jax.numpy.divmod(flat, shape[1]), shape, gain=y.real.dtype.type(1))
        request = Request(sensing, y, variance, None, 1, 1e-3)._replace(knows_noise=variance > 0)
        problem = normalise(sensing, y, request.noise)
        start = spectral_start(problem.sensing, problem.y, rank)
        found = _alternate(problem, start, None, request.limits._replace(max_steps=steps))[0]
        tangent = Tangent(problem.sensing, found, jax.numpy.ones(rank, bool))
        evidence = request, problem, tangent, problem.residual(found), 0 * problem.unit
        return _verdict._is_plainly_sound(*evidence), _verdict._judge_thoroughly(*evidence)

    def judged(matrix=truth, allowed=down >= 0, added=0.1 * noise, variance=0.0, steps=100):
        y = (matrix.ravel()[flat := drawn(allowed)] + added).astype(dtype)
        is_sound, code = verdicts(flat, y, y.real.dtype.type(variance), steps)
        assert not is_sound or code == Status.OK.value
        return bool(is_sound), Status(int(code))

    assert judged() == judged(variance=0.01) == judged(added=0) == (True, Status.OK)
    extra = normal(3, (240, 1), dtype) @ normal(4, (1, 160), dtype)
    flagged = [
        judged(steps=0),
        judged(variance=1e-3),
        judged(truth + 0.1 * extra),
        judged(added=0.1 * noise * np.where(np.arange(count) % 500, 1, 30)),
        judged(allowed=((down < 120) == (across < 80)) | (across < 2)),
        judged(allowed=(down > 0) | (across < 2), added=0),
    ]
    assert Status.OK not in [status for _, status in flagged]
    for size in np.geomspace(0.01, 0.1, 8):  # across each threshold
        judged(truth + size * extra), judged(variance=size / 8), judged(added=40 * size * noise)


@pytest.mark.long
def test_thin_lines_do_not_run_away_from_altmin():
    shape, rank, errors = (1000, 1000), 5, []
    for seed in range(5):
        sensing = maps.entries(jax.random.key(seed), shape, 3 * rank * (sum(shape) - rank))
        truth = with_spectrum(seed, shape, np.geomspace(10, 1, rank))
        errors.append(relative_error(solvers.altmin(sensing, sensing(truth), rank).matrix, truth))
    assert max(errors) < 1e-6


def crowded_case():
    """A tenth of the rows are whole, and hold most of the entries."""
    known = np.random.default_rng(0).random(SHAPE) < np.where(np.arange(SHAPE[0]) % 10, 0.06, 1)[:, None]
    sensing, truth = mask_of(known), low_rank(1, SHAPE, SPARSE_RANK)
    return sensing, truth, sensing(truth) + 0.1 * normal(2, sensing.count)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("name", ["altmin", "variable_projection", "gauss_newton"])
def test_a_crowded_mask_gives_the_least_squares_fit_of_every_line(name):
    sensing, truth, y = crowded_case()
    solution = getattr(solvers, name)(sensing, y, SPARSE_RANK, tolerance=1e-10)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 0.03
    residual = np.asarray(sensing.adjoint(y - sensing(solution)))
    assert max(abs(residual @ solution.right.T).max(), abs(solution.left.T @ residual).max()) < 1e-6


@pytest.mark.long
def test_two_large_blocks_that_one_row_ties_together_are_flagged():
    sensing, truth, _ = crowded_case()
    rows, columns = np.indices(SHAPE)
    priority = np.random.default_rng(0).random(SHAPE) + ((rows < 210) != (columns < 190)) - 2 * (rows == 0)
    tied = mask_of(priority <= np.sort(priority, axis=None)[sensing.count - 1])
    with pytest.warns(UserWarning, match="too few independent"):
        assert solvers.altmin(tied, tied(truth), SPARSE_RANK).status is Status.UNDERDETERMINED


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize("seed", range(4))
def test_a_component_that_some_columns_never_meet_is_flagged(seed):
    sensing, left = crowded_case()[0], normal(seed, (SHAPE[0], SPARSE_RANK))
    left[:, -1] = np.isin(np.arange(SHAPE[0]), [*range(1, 10), *range(11, 20)]) * 5 * left[:, -1]
    truth = left @ normal(seed + 9, (SPARSE_RANK, SHAPE[1]))
    solution = solvers.gauss_newton(sensing, sensing(truth), SPARSE_RANK)
    assert solution.residual < 1e-6
    assert solution.status is Status.UNDERDETERMINED


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_variable_projection_polishes_a_start_that_stopped_short():
    """On a band, with the noise of a rough fit, the last steps are slow. SciPy goes on from where it ends."""
    down, across = np.indices((24, 40))
    seen = abs(down - 0.6 * across) < 5
    table = (low_rank(0, seen.shape, 3) / np.std(low_rank(0, seen.shape, 3)) + 0.3 * normal(1, seen.shape))[
        seen
    ]
    sensing = maps.Entries(down[seen], across[seen], seen.shape)
    solution = solvers.variable_projection(sensing, table, 2, tolerance=0.03)

    def residual(flat):
        return (flat[:48].reshape(24, 2) @ flat[48:].reshape(2, 40))[seen] - table

    start = np.append(solution.left, solution.right)
    best = scipy.optimize.least_squares(residual, start, ftol=1e-12, xtol=1e-12)
    assert np.linalg.norm(residual(start)) < (1 + 1e-6) * np.linalg.norm(best.fun)


def test_variable_projection_names_the_solvers_for_what_it_cannot_take():
    matrix, _, y = gaussian_case()
    with pytest.raises(ValueError, match="the map is Dense; use gauss_newton or irls"):
        solvers.variable_projection(dense(matrix), y, RANK)
    with pytest.raises(ValueError, match="full covariance; use gauss_newton or irls"):
        solvers.variable_projection(
            maps.entries(jax.random.key(0), (6, 8), COUNT), y, RANK, noise=np.eye(COUNT)
        )


@pytest.mark.long
@pytest.mark.extra
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_the_dinosaur_reaches_its_best_known_fit_in_single_precision(data_folder):
    tracks = scipy.io.loadmat(data_folder / "raw" / "dino_trimmed.mat")
    sensing, y = maps.observed(np.float32(tracks["M"]), tracks["W"])
    solution = solvers.variable_projection(sensing, y, 4)
    fitted = (np.float64(solution.left) @ np.float64(solution.right))[tracks["W"] > 0]
    assert np.mean((fitted - y) ** 2) ** 0.5 == pytest.approx(1.084673, abs=1e-6)
