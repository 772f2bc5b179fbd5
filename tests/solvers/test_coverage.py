import jax
import numpy as np
import pytest
import scipy.linalg

from jaxlr import Status, maps, solvers
from jaxlr.solvers._coverage import coverage
from tests.reference import low_rank, normal, relative_error
from tests.solvers.cases import COUNT, RANK, SHAPE, SOLVERS, M, N, dense, mask_of, solve


def without(*places):
    known = np.ones(SHAPE, bool)
    for place in places:
        known[place] = False
    return known


EMPTY_COLUMN = without(np.s_[:, 3])
BLOCKS = scipy.linalg.block_diag(np.ones((3, 4)), np.ones((3, 4))) > 0
CHAIN = np.eye(M, M + 1, dtype=bool) | np.eye(M, M + 1, 1, dtype=bool)


@pytest.mark.long
def test_traced_masks_are_judged():
    patterns = {
        Status.OK: without(np.s_[0, :3], np.s_[4, 2:5]),
        Status.UNOBSERVED: EMPTY_COLUMN,
        Status.DISCONNECTED: BLOCKS,
        Status.UNDERDETERMINED: without(np.s_[2, 1:]),
    }
    # Repeats bring the masks to one length, and must not count as news.
    flat = np.stack([np.resize(np.flatnonzero(known), M * N) for known in patterns.values()])
    truth = low_rank(0, SHAPE, RANK)

    def trial(flat, y):
        return solvers.gauss_newton(maps.Entries(flat // N, flat % N, SHAPE), y, RANK)

    batch = jax.jit(jax.vmap(trial))(flat, truth.ravel()[flat])
    assert batch.status.tolist() == list(patterns)
    assert relative_error(batch.matrix[0], truth) < 1e-8


@pytest.mark.parametrize("name", SOLVERS)
def test_an_empty_row_or_column_is_named(name):
    with pytest.raises(ValueError, match="column 3 has no observed entry"):
        solve(name, *maps.observed(np.ones(SHAPE), EMPTY_COLUMN))
    stack = maps.Stack([mask_of(without(np.s_[1:3]))] * 2)
    with pytest.raises(ValueError, match="rows 1, 2 have no observed entry"):
        jax.jit(lambda y: solve(name, stack, y))(np.ones(stack.count))


@pytest.mark.parametrize(
    ("make", "rank", "status"),
    [
        (lambda: mask_of(CHAIN), 1, Status.OK),
        (lambda: maps.Stack([mask_of(BLOCKS), mask_of(~BLOCKS)]), RANK, Status.OK),
        (lambda: maps.Stack([mask_of(BLOCKS)] * 2), 1, Status.DISCONNECTED),
        (lambda: maps.Weighted(mask_of(without()), EMPTY_COLUMN.ravel()), 1, Status.UNOBSERVED),
        (lambda: maps.Bilinear(SHAPE, columns=np.arange(1, N)), 1, Status.UNOBSERVED),
        (lambda: maps.Bilinear(SHAPE, left=normal(0, (M, M - 1))), 1, Status.UNDERDETERMINED),
        (lambda: dense(normal(0, (COUNT, M * N))), 4, Status.OK),
        (lambda: dense(normal(0, (COUNT, M * N))), 5, Status.UNDERDETERMINED),
    ],
)
def test_any_map_is_judged_by_the_entries_that_it_touches(make, rank, status):
    assert jax.jit(coverage, static_argnums=1)(make(), rank) == status.value
