"""A wrong answer is not `ok`."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxlr import Status, maps, solvers
from tests.reference import low_rank, normal, relative_error, vec, with_spectrum
from tests.solvers.cases import COUNT, FIXED_RANK, RANK, SHAPE, SOLVERS, dense, gaussian_case, solve

pytestmark = pytest.mark.filterwarnings("ignore:jaxlr")

SIDE, SEEN = 60, 1860  # one size for every mask, reached by repeats


def mask_of(flat):
    flat = np.resize(flat, SEEN)
    return maps.Entries(flat // SIDE, flat % SIDE, (SIDE, SIDE))


def random_mask(seed, count=SEEN):
    return mask_of(np.random.default_rng(seed).permutation(SIDE**2)[:count])


def blocks(shared):
    known = np.zeros((SIDE, SIDE), bool)
    known[:30, : 30 + shared] = known[30:, 30:] = True
    return mask_of(np.flatnonzero(known))


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("name", ["gauss_newton", "altmin", "nuclear_norm"])
@pytest.mark.parametrize("deviation", [0.0, 0.05])
def test_blocks_tied_by_fewer_lines_than_the_rank_are_flagged(name, deviation):
    truth, sensing = low_rank(0, (SIDE, SIDE), 2), blocks(shared=1)
    y = sensing(truth + deviation * normal(1, truth.shape))
    assert not solve(name, sensing, y, noise=deviation**2).ok


def test_blocks_tied_by_as_many_lines_as_the_rank_are_recovered():
    truth, sensing = low_rank(0, (SIDE, SIDE), 2), blocks(shared=2)
    solution = solvers.gauss_newton(sensing, sensing(truth), 2)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1e-5
    open_ = solvers.gauss_newton(blocks(shared=1), blocks(shared=1)(truth), 2)
    assert open_.status is Status.UNDERDETERMINED


@pytest.mark.long
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e5])
def test_gauss_newton_completes_an_ill_conditioned_matrix(condition):
    for seed in range(8):
        truth, sensing = (
            with_spectrum(seed, (SIDE, SIDE), np.geomspace(1, 1 / condition, 4)),
            random_mask(seed),
        )
        solution = solvers.gauss_newton(sensing, sensing(truth), 4)
        assert solution.ok
        assert relative_error(solution.matrix, truth) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("noise", [None, 0.0])
def test_near_the_limit_a_completion_is_right_or_flagged(noise):
    outcomes = set()
    for seed in range(12):
        truth = with_spectrum(seed, (SIDE, SIDE), np.geomspace(1, 1e-2, 4))
        sensing = random_mask(seed, 640 + 30 * seed)
        solution = solvers.gauss_newton(sensing, sensing(truth), 4, noise=noise)
        outcomes.add((bool(solution.ok), bool(relative_error(solution.matrix, truth) < 1e-5)))
    assert outcomes == {(True, True), (False, False)}


@pytest.mark.long
@pytest.mark.parametrize("name", FIXED_RANK)
def test_zero_noise_means_exact(name):
    matrix, _, y = gaussian_case(deviation=1e-3, solver=name)
    assert solve(name, dense(matrix), y).ok
    assert solve(name, dense(matrix), y, noise=0.0).status is Status.POOR_FIT


def test_steps_that_only_became_small_are_a_stall():
    matrix, truth, y = gaussian_case()
    solution = solvers.svp(dense(matrix), y, RANK, tolerance=0.5)
    assert solution.status is Status.STALLED
    assert relative_error(solution.matrix, truth) > 1e-2


@pytest.mark.parametrize("fault", ["a missing component", "a wild reading"])
def test_a_residual_that_is_not_noise_is_flagged(fault):
    sensing, truth = random_mask(0), low_rank(0, (SIDE, SIDE), 2)
    y = sensing(truth) + 0.01 * normal(1, SEEN)
    assert solvers.gauss_newton(sensing, y, 2).ok
    y += (
        0.1 * sensing(low_rank(5, (SIDE, SIDE), 1))
        if fault == "a missing component"
        else np.arange(SEEN) == 9
    )
    assert solvers.gauss_newton(sensing, y, 2).status is Status.NOT_NOISE


@pytest.mark.long
def test_a_fit_that_runs_away_from_the_measurements_is_never_ok():
    truth, statuses = low_rank(0, (SIDE, SIDE), 2), set()
    for seed in range(8):
        sensing = random_mask(seed, 800)
        solution = solvers.gauss_newton(sensing, sensing(truth + 0.3 * normal(seed, truth.shape)), 4)
        assert not solution.ok or relative_error(solution.matrix, truth) < 0.5
        statuses.add(solution.status)
    assert Status.RUNAWAY in statuses


def test_the_nuclear_norm_is_ok_only_where_its_solution_is_the_matrix():
    for rank, is_enough in ((3, True), (10, False)):  # 5.3 and 1.7 dof
        sensing, truth = random_mask(0), low_rank(0, (SIDE, SIDE), rank)
        solution = solvers.nuclear_norm(sensing, sensing(truth))
        assert solution.ok == (relative_error(solution.matrix, truth) < 1e-3) == is_enough


@pytest.mark.long
@pytest.mark.extra
def test_short_of_measurements_the_nuclear_norm_is_flagged_before_its_error_outgrows_the_bar():
    shape, count, outcomes = (24, 30), 230, set()  # 1.5 dof, where it needs over 2
    sensing = maps.Dense(normal(0, (count, np.prod(shape))) / np.prod(shape) ** 0.5, shape)
    for seed, deviation in enumerate(np.geomspace(0.1, 0.002, 24), start=1):
        truth = low_rank(seed, shape, 3)
        y = sensing(truth) + deviation * normal(100 + seed, count)
        solution = solvers.nuclear_norm(sensing, y, noise=deviation**2)
        bar = solvers.error_bar(sensing, y, solution, noise=deviation**2)
        outcomes.add((bool(solution.ok), bool(np.sum((solution.matrix - truth) ** 2) < 4 * bar < np.inf)))
    assert outcomes == {(True, True), (False, False)}


@pytest.mark.parametrize("name", ["gauss_newton", "nuclear_norm"])
def test_repeated_measurements_are_no_news(name):
    matrix, truth, _ = gaussian_case()
    matrix[COUNT // 2 :] = matrix[: COUNT // 2]
    assert solve(name, dense(matrix), matrix @ vec(truth)).status is Status.UNDERDETERMINED


def test_a_fit_that_rests_on_measurements_under_the_noise_is_flagged():
    matrix, truth, _ = gaussian_case()
    matrix[16:] *= 1e-3
    y = matrix @ vec(truth) + 1e-2 * normal(3, COUNT)
    solution = solve("gauss_newton", dense(matrix), y, noise=1e-4)
    assert relative_error(solution.matrix, truth) > 0.3
    assert solution.status is Status.UNDERDETERMINED


def test_noisy_measurements_that_are_mostly_blank_do_not_make_the_nuclear_norm_ok():
    matrix, truth, _ = gaussian_case()
    matrix[16:] = 0
    y = matrix @ vec(truth) + 1e-2 * normal(3, COUNT)
    solution = solvers.nuclear_norm(dense(matrix), y, noise=1e-4)
    assert solution.status is Status.UNDERDETERMINED
    assert solvers.error_bar(dense(matrix), y, solution, noise=1e-4) == np.inf


@pytest.mark.parametrize("name", ["gauss_newton", "altmin", "nuclear_norm"])
@pytest.mark.parametrize("deviation", [0.0, 1e-2])
def test_a_map_that_is_blind_to_an_offset_cannot_vouch_for_a_fit_with_room_for_one(name, deviation):
    matrix, full, _ = gaussian_case()
    matrix -= matrix.mean(axis=1, keepdims=True)

    def recover(truth):
        y = matrix @ vec(truth) + deviation * normal(3, COUNT)
        return solve(name, dense(matrix), y, noise=deviation**2)

    assert not recover(5 + low_rank(4, full.shape, 1)).ok
    assert recover(full).ok == (name != "nuclear_norm")  # a known rank that is filled leaves no room


@pytest.mark.long
@pytest.mark.parametrize("name", ["gauss_newton", "nuclear_norm"])
def test_under_a_blur_a_result_is_flagged_or_within_its_error_bar(name):
    outcomes = set()
    for width, deviation, seed in itertools.product((0.6, 1, 1.4, 2), (1e-4, 1e-2), range(6)):
        down, across = (scipy.linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2)) for n in SHAPE)
        matrix, truth = np.kron(across, down), low_rank(seed, SHAPE, RANK)
        sensing, y = dense(matrix), matrix @ vec(truth) + deviation * normal(seed, truth.size)
        solution = solve(name, sensing, y, noise=deviation**2)
        bar = solvers.error_bar(sensing, y, solution, noise=deviation**2)
        outcomes.add((bool(solution.ok), bool(np.sum((solution.matrix - truth) ** 2) < 4 * bar)))
    assert (True, True) in outcomes
    assert (True, False) not in outcomes


@pytest.mark.parametrize("name", SOLVERS)
def test_a_bad_status_warns_at_the_call(name):
    matrix, _, y = gaussian_case(solver=name)
    with pytest.warns(UserWarning, match="did not converge") as caught:
        solve(name, dense(matrix), y, max_steps=2)
    assert caught[0].filename.endswith("cases.py")
    with warnings.catch_warnings(action="error"):
        solve(name, dense(matrix), y)
        jax.eval_shape(lambda y: solve(name, dense(matrix), y, max_steps=2), y)


def test_a_local_minimum_on_a_band_is_not_ok():
    index, outcomes = np.arange(SIDE), []
    sensing = mask_of(np.flatnonzero(abs(index[:, None] - index[None, :]) <= 6))
    for seed in range(6):
        truth = low_rank(seed, (SIDE, SIDE), 2)
        solution = solvers.gauss_newton(sensing, sensing(truth) + 0.03 * normal(seed, SEEN), 2, noise=9e-4)
        outcomes.append((bool(solution.ok), bool(relative_error(solution.matrix, truth) > 0.7)))
    assert (False, True) in outcomes
    assert (True, True) not in outcomes
