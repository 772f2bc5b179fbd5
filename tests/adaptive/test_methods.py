"""The adaptive methods, one run at a time."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxlr
from jaxlr import Status, simulate, theory, three_step, two_step
from jaxlr.adaptive import subspace_aware, subspace_pursuit
from tests import reference
from tests.adaptive.instruments import KEY, Recorder
from tests.reference import low_rank, normal, relative_error, tolerance

M, N, R, PILOTS, POWER = 7, 10, 2, 4, 140.0
COLUMNS = [7, 1, 4, 2]
OTHERS = [0, 3, 5, 6, 8, 9]
FIRST, SECOND, THIRD = PILOTS * M, R * (N - PILOTS), R * (M - R)
TRUTH = low_rank(0, (M, N), R, np.complex128)


def test_two_step_is_algorithm_1():
    recorder = Recorder(TRUTH, 0.1 * normal(1, FIRST + SECOND, np.complex128))
    estimate = two_step(KEY, recorder.instrument(0.01), rank=R, pilots=COLUMNS, power=POWER, split=0.3)
    assert (recorder.steps, recorder.count, estimate.count) == (
        [1, 2],
        FIRST + SECOND,
        theory.count((M, N), R, PILOTS),
    )
    assert recorder.power == pytest.approx(POWER) == estimate.power

    gains = np.sqrt(0.3 * POWER / FIRST), np.sqrt(0.7 * POWER / SECOND)
    pilots = recorder.readings[0].reshape((M, PILOTS), order="F") / gains[0]
    basis, leading = np.asarray(estimate.left), np.linalg.svd(pilots)[0][:, :R]
    assert relative_error(abs(leading.conj().T @ basis), np.eye(R)) < 1e-12
    assert relative_error(recorder.matrices[0], gains[0] * np.kron(np.eye(N)[COLUMNS], np.eye(M))) < 1e-12
    assert relative_error(recorder.matrices[1], gains[1] * np.kron(np.eye(N)[OTHERS], basis.conj().T)) < 1e-12
    coefficients = np.hstack(
        [basis.conj().T @ pilots, recorder.readings[1].reshape((R, -1), order="F") / gains[1]]
    )
    assert relative_error(estimate.matrix, basis @ coefficients @ np.eye(N)[COLUMNS + OTHERS]) < 1e-12


def test_plain_three_step_is_u_q_plus_b_v():
    recorder = Recorder(TRUTH, 0.1 * normal(1, FIRST + SECOND + THIRD, np.complex128))
    two = two_step(
        KEY,
        Recorder(TRUTH, recorder.draws).instrument(0.01),
        R,
        pilots=COLUMNS,
        power=2 * (FIRST + SECOND),
        split=FIRST / (FIRST + SECOND),
    )
    count = FIRST + SECOND + THIRD
    three = three_step(
        KEY, recorder.instrument(0.01), R, pilots=COLUMNS, power=2 * count, split=FIRST / count, refine=False
    )
    assert (recorder.steps, recorder.count, three.count) == ([1, 2, 3], count, count)
    assert recorder.power == pytest.approx(2 * count) == three.power
    basis, rows = np.asarray(two.left), scipy.linalg.orth(np.asarray(two.right).conj().T)
    last = recorder.matrices[2]
    projector = np.kron((rows @ rows.conj().T).T, np.eye(M) - basis @ basis.conj().T)
    assert relative_error(last.conj().T @ last, 2 * projector) < 1e-12
    missed = (last.conj().T @ recorder.readings[2] / 2).reshape((M, N), order="F")
    assert relative_error(three.matrix, two.matrix + missed) < 1e-12


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_step_2_meets_lemma_2_in_coloured_noise(kind):
    noise = 1e-4 * reference.covariance(0, FIRST + SECOND, np.complex128)
    noise = noise if kind == "full" else np.diag(noise).real
    recorder = Recorder(TRUTH)
    estimate = two_step(KEY, recorder.instrument(noise), rank=R, pilots=COLUMNS, power=POWER)
    own = reference.as_covariance(noise, FIRST + SECOND)[FIRST:, FIRST:]
    second = recorder.matrices[1].reshape(SECOND, N, M)[:, OTHERS].reshape(SECOND, -1)
    least = np.sqrt(np.linalg.eigvalsh(own)).sum() ** 2 / (POWER / 2)
    assert reference.efficient_mse(second, np.asarray(estimate.left), own) == pytest.approx(least)
    assert recorder.power == pytest.approx(POWER)
    assert relative_error(estimate.matrix, TRUTH) < 1e-12


@pytest.mark.long
def test_an_estimated_rank_gives_one_answer_padded_or_not():
    noise = 1e-4 * reference.covariance(0, 70)
    truth, settings = low_rank(3, (M, N), R), {"pilots": COLUMNS, "power": POWER}
    draws = 0.3 * simulate(KEY, np.zeros((M, N)), noise).measure(1, jaxlr.maps.Bilinear((M, N)))
    recorder = Recorder(truth, np.asarray(draws))
    compact = three_step(KEY, recorder.instrument(noise), **settings)

    def measure(step, sensing):
        start, active = (0, FIRST, FIRST + SECOND)[step - 1], sensing.row_powers > 0
        return sensing(truth) + draws[start + active.cumsum() - 1]

    padded = jax.jit(
        lambda: three_step(KEY, jaxlr.Instrument(measure, (M, N), noise, traceable=True), **settings)
    )()
    assert (compact.rank, padded.rank, compact.left.shape, padded.left.shape) == (R, R, (M, R), (M, PILOTS))
    assert recorder.count == compact.count == padded.count == FIRST + SECOND + THIRD
    assert recorder.power == pytest.approx(POWER) == padded.power
    assert relative_error(padded.matrix, compact.matrix) < 1e-10
    assert padded.predicted_mse == pytest.approx(compact.predicted_mse)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize(
    ("shape", "rank", "pilots"),
    [((20, 10), 3, 5), ((1, 6), 1, 2), ((6, 1), 1, 1), ((4, 6), 4, 5), ((6, 4), 2, 4), ((4, 6), 0, 2)],
)
def test_edge_shapes_are_exact_and_spend_the_power(shape, rank, pilots):
    truth = low_rank(0, shape, rank)
    both = jax.jit(
        lambda: [
            f(KEY, simulate(KEY, truth, 0.0), rank, pilots=pilots, power=9.0) for f in (two_step, three_step)
        ]
    )
    for method, estimate in zip(("two-step", "three-step"), both(), strict=True):
        np.testing.assert_allclose(estimate.matrix, truth, atol=1e-11)
        assert (estimate.status, estimate.count) == (
            Status.OK,
            theory.count(shape, rank, pilots, method=method),
        )
        assert estimate.power == pytest.approx(9.0)


@pytest.mark.parametrize(("method", "dtype"), [(two_step, np.complex64), (three_step, np.float32)])
class TestAwkwardData:
    def run(self, method, truth, noise):
        return method(KEY, simulate(KEY, truth, noise), 3, pilots=6, power=POWER)

    @pytest.mark.long
    def test_scale_does_not_matter(self, method, dtype):
        truth = low_rank(0, (M, N), 3, dtype)
        unit = self.run(method, truth, 1e-3)
        assert (unit.dtype, unit.predicted_mse.dtype) == (dtype, np.float32)
        for scale in (1e-15, 1e15):
            scaled = self.run(method, truth * dtype(scale), 1e-3 * scale**2)
            assert scaled.ok
            assert relative_error(np.asarray(scaled.matrix, complex) / scale, unit.matrix) < tolerance(dtype)
            assert float(scaled.predicted_mse) / scale**2 == pytest.approx(
                float(unit.predicted_mse), rel=1e-2
            )

    def test_more_rank_than_the_data_has(self, method, dtype):
        for truth in (low_rank(0, (M, N), 1, dtype), np.ones((M, N), dtype), np.zeros((M, N), dtype)):
            estimate = self.run(method, truth, 0.0)
            assert estimate.ok
            assert estimate.predicted_mse == 0
            np.testing.assert_allclose(estimate.matrix, truth, atol=tolerance(dtype))

    def test_too_little_rank_warns(self, method, dtype):
        truth = low_rank(0, (M, N), 5, dtype)
        with pytest.warns(UserWarning, match="rank is too low"):
            estimate = self.run(method, truth, 1e-3)
        assert estimate.status is Status.RANK_TOO_LOW
        assert 0.2 < estimate.predicted_mse / np.linalg.norm(estimate.matrix - truth) ** 2 < 5


def test_an_estimated_rank_that_fills_the_pilots_is_flagged():
    def run(rank):
        return two_step(KEY, simulate(KEY, low_rank(0, (M, N), rank), 0.0), pilots=PILOTS, power=POWER)

    with warnings.catch_warnings(action="error"):
        assert [(run(rank).rank, run(rank).count) for rank in (0, 3)] == [(0, FIRST), (3, FIRST + 18)]
    with pytest.warns(UserWarning, match="may be too low"):
        assert run(5).status is Status.RANK_FILLS_PILOTS


@pytest.mark.long
@pytest.mark.parametrize("method", [two_step, three_step])
def test_mixed_pilots_find_a_direction_that_lives_in_one_column(method):
    truth = low_rank(0, (M, N), 1, np.complex128)
    truth[:, 0] = 3 * normal(1, M)
    missed = method(KEY, Recorder(truth).instrument(0.01), R, pilots=COLUMNS, power=POWER)
    recorder = Recorder(truth)
    found = method(KEY, recorder.instrument(0.0), R, pilots=PILOTS, power=POWER, mixed=True)
    assert relative_error(found.matrix, truth) < 1e-12
    assert (found.count, recorder.power) == (missed.count, pytest.approx(POWER))
    # Without noise, step 2's stray second direction leads three-step to the column as well.
    assert method is three_step or relative_error(missed.matrix, truth) > 0.3


def test_denoised_pilots():
    truth, settings = low_rank(0, (40, 50), R), {"rank": R, "pilots": range(30), "power": 2400.0}
    glitches = np.zeros(2000)
    glitches[np.random.default_rng(0).choice(1200, 20, replace=False)] = 30

    def run(denoise, draws, noise):
        def measure(step, sensing):
            return sensing(truth) + (draws[:1200] if step == 1 else 0)

        instrument = jaxlr.Instrument(measure, truth.shape, noise, traceable=True)
        return jax.jit(lambda: two_step(KEY, instrument, denoise=denoise, **settings).matrix)()

    assert relative_error(run("sparse", glitches, 0.0), truth) < 1e-6
    noise = 0.5 * normal(1, 1200)
    left, values, right = np.linalg.svd(truth[:, :30] + noise.reshape((40, 30), order="F"))
    shrunk = (left[:, :R] * (values[:R] - 0.5 * (40**0.5 + 30**0.5))) @ right[:R]
    assert relative_error(run("gaussian", noise, 0.25)[:, :30], shrunk) < 1e-12


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "settings", "count"),
    [(subspace_pursuit, {"rows": 3}, FIRST + 3 * N), (subspace_aware, {"count": 50}, 50)],
)
def test_the_baselines_are_exact_without_noise_and_keep_to_their_budget(method, settings, count):
    recorder = Recorder(TRUTH)
    estimate = method(KEY, recorder.instrument(0.0), R, pilots=COLUMNS, power=POWER, **settings)
    assert (estimate.status, estimate.count, recorder.count) == (Status.OK, count, count)
    assert recorder.power == pytest.approx(POWER) == estimate.power
    assert relative_error(estimate.matrix, TRUTH) < 1e-11


def test_reuse_reads_r_measurements_a_column():
    earlier = two_step(KEY, Recorder(TRUTH).instrument(0.0), R, pilots=COLUMNS, power=POWER)
    later = TRUTH @ normal(1, (N, 3))
    for source in (earlier, TRUTH[:, :R]):
        recorder = Recorder(later)
        estimate = jaxlr.reuse(recorder.instrument(0.5), source, power=12.0)
        assert (recorder.count, estimate.count, estimate.status) == (3 * R, 3 * R, Status.OK)
        assert recorder.power == pytest.approx(12.0)
        assert estimate.predicted_mse == pytest.approx(6**2 * 0.5 / 12)
        assert relative_error(estimate.matrix, later) < 1e-12


@pytest.mark.long
@pytest.mark.parametrize(("method", "dtype"), [(two_step, np.complex128), (three_step, np.float64)])
def test_gradients_in_the_matrix_noise_power_and_split(method, dtype):
    weights = normal(3, (M, N), dtype)

    def score(truth, noise, power, split):
        estimate = method(KEY, simulate(KEY, truth, noise), R, pilots=COLUMNS, power=power, split=split)
        return (weights.conj() * estimate.matrix).real.sum()

    check = reference.gradient_checker(score)
    # The pilots and the whole matrix both have r equal singular values, and no others.
    blocks = [
        reference.orthonormal(seed, (size, R), dtype) for seed, size in enumerate((M, PILOTS, N - PILOTS))
    ]
    equal = (blocks[0] @ np.vstack(blocks[1:]).conj().T @ np.eye(N)[COLUMNS + OTHERS]) * 4
    check(equal, 0.01, POWER, 0.4, only=[0])
    check(equal, 0.01, POWER, 0.4, only=[1, 2, 3], step=1e-4)  # these slopes are small beside the score
    check(equal, 0.0, POWER, 0.4, only=[0])


def test_a_tall_matrix_builds_nothing_square():
    def run(truth):
        return three_step(KEY, simulate(KEY, truth, 0.1), 3, pilots=6, power=1e6, mixed=True).matrix

    text = jax.jit(run).lower(jax.ShapeDtypeStruct((16384, 32), float)).as_text()
    assert "16384x32x" in text
    assert not any(f"{a}x{b}x" in text for a in (16384, 16381) for b in (16384, 16381))


def test_a_factored_truth_is_recovered_and_scored_without_being_formed():
    @jax.jit
    def run():
        truth = jaxlr.synthetic.low_rank_factors(KEY, (100_000, 100_000), 2)
        return jaxlr.nmse(three_step(KEY, simulate(KEY, truth, 0.0), 2, pilots=4, power=1.0), truth)

    assert run() < 1e-24
