"""Two-step and three-step in batched NumPy, as the baseline of `trials.py` and `start_up.py`.

They are jaxlr's estimators, less the status and the prediction. A matrix stays as two factors, L = A B^H, and
is scored by their Gram matrices. Its lines are exchangeable, so NumPy is spared choosing or ordering them.
"""

import dataclasses

import numpy as np

Stack = np.ndarray  # (batch, ., .)
Factors = list[Stack]


def h(stack: Stack) -> Stack:
    return stack.mT.conj()


def inner(first: Stack, second: Stack) -> Stack:
    """(batch, 1, 1) real inner products."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1)).real[:, None, None]


@dataclasses.dataclass
class Batch:
    """Draws `size` trials. `by_gram` takes each SVD from a Gram matrix: quicker, at half the digits."""

    random: np.random.Generator
    size: int
    shape: tuple[int, int]
    rank: int
    is_complex: bool
    noise: float
    power: float
    by_gram: bool

    def normal(self, rows: int, columns: int, deviation: float | Stack = 1.0) -> Stack:
        drawn = self.random.standard_normal((self.size, rows, columns * (1 + self.is_complex)))
        return drawn.view(complex) * (deviation * 0.5**0.5) if self.is_complex else drawn * deviation

    def truth(self) -> Factors:
        return [self.normal(side, self.rank) for side in self.shape]

    def basis(self, stack: Stack) -> Stack:
        """The leading left singular vectors."""
        if not self.by_gram:
            return np.linalg.svd(stack, full_matrices=False)[0][..., : self.rank]
        values, vectors = (part[..., ::-1][..., : self.rank] for part in np.linalg.eigh(h(stack) @ stack))
        return stack @ (vectors / np.sqrt(values[:, None, :]))

    def qr(self, stack: Stack) -> tuple[Stack, Stack]:
        if not self.by_gram:
            return np.linalg.qr(stack)
        triangle = h(np.linalg.cholesky(h(stack) @ stack))
        return stack @ np.linalg.inv(triangle), triangle


def nmse(found: Factors, truth: Factors) -> np.ndarray:
    def product(first: Factors, second: Factors) -> Stack:
        return inner(h(first[1]) @ second[1], h(first[0]) @ second[0])

    return ((product(found, found) - 2 * product(found, truth)) / product(truth, truth) + 1).ravel()


def _two_rounds(batch: Batch, truth: Factors, pilots: int, first: float, second: float) -> list[Stack]:
    """The pilots, their basis and every column's coefficients, given the two rounds' noise variances."""
    (rows, columns), (left, right) = batch.shape, truth
    block = left @ h(right[:, :pilots]) + batch.normal(rows, pilots, first**0.5)
    basis = batch.basis(block)
    others = right[:, pilots:] @ (h(left) @ basis) + batch.normal(columns - pilots, batch.rank, second**0.5)
    return [block, basis, np.concatenate([h(block) @ basis, others], axis=1)]


def two_step(batch: Batch, pilots: int) -> np.ndarray:
    (rows, columns), truth, unit = batch.shape, batch.truth(), 2 * batch.noise / batch.power
    variances = unit * rows * pilots, unit * batch.rank * (columns - pilots)
    return nmse(_two_rounds(batch, truth, pilots, *variances)[1:], truth)


def three_step(batch: Batch, pilots: int, split: float) -> np.ndarray:
    (rows, columns), rank, truth = batch.shape, batch.rank, batch.truth()
    first = batch.noise * rows * pilots / (batch.power * split)
    later = batch.noise * rank * (columns - pilots + rows - rank) / (batch.power * (1 - split))
    block, basis, coefficients = _two_rounds(batch, truth, pilots, first, later)
    right, triangle = batch.qr(coefficients)
    missed = truth[0] @ (h(truth[1]) @ right) + batch.normal(rows, rank, later**0.5)
    missed -= basis @ (h(basis) @ missed)
    left, on_pilots = basis @ h(triangle) + missed, h(right[:, :pilots])

    # A round of alternating weighted least squares, and then shrinkage.
    residual = block - left @ on_pilots
    change = np.linalg.solve(h(left) @ left, h(left) @ residual)
    residual -= left @ change
    residual -= basis @ (h(basis) @ residual)
    seen, on_pilots = np.eye(rank) + change @ h(on_pilots), on_pilots + change
    gram = later / first * on_pilots @ h(on_pilots) + seen @ h(seen)
    pull = later / first * residual @ h(on_pilots) + (missed - missed @ seen) @ h(seen)
    left += pull @ np.linalg.inv(gram)
    right[:, :pilots] = h(on_pilots)
    ridge = pilots * first + (columns - pilots + rows - rank) * later
    return nmse([left - ridge * left @ np.linalg.inv(h(left) @ left + ridge * np.eye(rank)), right], truth)
