"""A `Tracker` in a lab, in a file and under JAX's transformations."""

import functools

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Instrument, Status, Tracker, io, maps
from jaxlr._prior.coefficients import Coefficients
from jaxlr.beams import PhaseShifters
from tests.adaptive.instruments import Recorder, finish
from tests.beams.sounder import Sounder
from tests.reference import assert_gradient_is_right, normal, relative_error
from tests.tracking.sequences import (
    AMPLE,
    KEY,
    POWER,
    SCARCE,
    SHAPE,
    gauss_markov,
    nmse_of,
    paths,
    through,
    tracked,
)

pytestmark = pytest.mark.filterwarnings("ignore:jaxlr. the tracker has not found")

NOISE, FRAMES = 1e-4, paths(0, 2, drift=0.002)


def device(frame):
    def measure(step, sensing):
        return np.asarray(sensing(FRAMES[frame])) + 0.01 * normal(100 * frame + step, sensing.count, complex)

    return measure


@functools.cache
def after(frames):
    if not frames:
        return Tracker(SHAPE, AMPLE, POWER)
    instrument = Instrument(device(frames - 1), SHAPE, NOISE)
    return after(frames - 1).step(jax.random.key(frames - 1), instrument)[0]


def assert_same(first, second, **tolerances):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for pair in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_allclose(*pair, **{"rtol": 0} | tolerances)


def test_reads_of_cells_and_dense_rows_give_the_textbook_posterior():
    places, rows = np.array([3, 0, 3, 7]), normal(0, (3, 10), complex)
    mean, values = normal(1, 10, complex), normal(2, 7, complex)
    variances, shares = np.geomspace(1, 1e-3, 10), np.linspace(0.1, 0.4, 7)
    first, second = (
        Coefficients(places[own], rows[dense], values[taken], shares[taken])
        for own, dense, taken in ((slice(2), slice(1), [0, 1, 4]), (slice(2, 4), slice(1, 3), [2, 3, 5, 6]))
    )
    cells, matrix = Coefficients.joined(first, second), np.vstack([np.eye(10)[places], rows])
    kernel = matrix * variances @ matrix.conj().T + np.diag(0.02 / shares)
    gain = np.linalg.solve(kernel, matrix * variances).conj().T
    found, errors = cells.posterior(mean, variances, np.float64(0.02))
    np.testing.assert_allclose(found, mean + gain @ (values - matrix @ mean))
    np.testing.assert_allclose(errors, variances * (1 - np.diag(gain @ matrix).real))

    seen, left = cells.innovations(variances, np.float64(0.02)), values - matrix @ mean
    white = abs(seen.values - seen.of(mean)) ** 2 / (seen.variances(variances) + seen.noises)
    repeat = abs(values[0] - values[2]) ** 2 / (0.02 / shares[0] + 0.02 / shares[2])
    assert white[seen.is_used].sum() + repeat == pytest.approx(
        np.vdot(left, np.linalg.solve(kernel, left)).real
    )


def test_a_lab_gets_the_budget_and_the_power_in_two_rounds_once_it_has_learned():
    recorder = Recorder(FRAMES[5], 0.01 * normal(0, AMPLE, complex))
    tracker, found = after(5).step(KEY, recorder.instrument(NOISE))
    assert (found.ok, recorder.steps, tracker.frames, after(5).frames) == (True, [1, 2], 6, 5)
    assert recorder.count == found.count == AMPLE
    assert (recorder.power, float(found.power)) == pytest.approx((POWER, POWER))
    assert relative_error(found.matrix, FRAMES[5]) < 0.02
    assert "frames=6, lasts='subspaces'" in repr(tracker)


@pytest.mark.parametrize("frame", [0, 5])
def test_ask_and_tell_is_step_even_through_files(frame, tmp_path):
    io.save(tmp_path / "tracker.npz", after(frame))
    tracker = io.load(tmp_path / "tracker.npz")
    assert_same(tracker, after(frame))
    run = tracker.start(jax.random.key(frame), NOISE)
    while not run.done:
        io.save(tmp_path / "run.npz", run.tell(device(frame)(run.step, run.ask())))
        run = io.load(tmp_path / "run.npz")
    assert_same(tracker.update(run), after(frame + 1), atol=1e-9)


def test_update_takes_only_its_own_finished_run():
    run = after(5).start(KEY, NOISE)
    with pytest.raises(ValueError, match="still asks for step 1"):
        after(5).update(run)
    done = finish(run, device(5))
    with pytest.raises(ValueError, match="another tracker, of 5 frames"):
        after(5).update(done).update(done)
    with pytest.raises(TypeError, match=r"the run that tracker\.start gave"):
        after(5).update(done.estimate())


def test_a_device_that_applied_another_map_is_fitted_to_that():
    run = after(5).start(KEY, NOISE)
    while not run.done:
        applied = maps.Weighted(run.ask(), 1 + 0.2 * normal(run.step, run.ask().count))
        run = run.tell(device(5)(run.step, applied), applied=applied)
    assert relative_error(run.estimate().matrix, FRAMES[5]) < 0.03
    found = after(5).update(run).step(KEY, Instrument(device(6), SHAPE, NOISE))[1]
    assert relative_error(found.matrix, FRAMES[6]) < 0.03


@pytest.mark.parametrize("fault", [OSError, ValueError])
def test_a_failed_instrument_loses_not_even_its_frame(fault):
    def failing(step, sensing):
        if step == 2 and fault is OSError:
            raise OSError("unplugged")
        return device(5)(step, sensing) * (np.nan if step == 2 else 1)

    with pytest.raises(fault) as caught:
        after(5).step(jax.random.key(5), Instrument(failing, SHAPE, NOISE))
    run = caught.value.run.finish(Instrument(device(5), SHAPE, NOISE))
    assert_same(after(5).update(run), after(6))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_under_scan_a_void_frame_is_flagged_and_loses_nothing(bad):
    frames = FRAMES.copy()
    frames[[0, 1, 70, 119]] = bad
    tracker, scores = tracked(frames, AMPLE)
    assert (tracker.frames, np.flatnonzero(~scores["ok"]).tolist()) == (116, [0, 1, 70, 119])
    assert scores["code"][70] == Status.NOT_FINITE
    assert nmse_of(scores, slice(71, 74)) < nmse_of(scores, slice(50, 70)) + 3


@pytest.mark.parametrize(
    ("spoiled", "status"),
    [
        (lambda step, y: y * (step != 1), Status.SILENT),
        (lambda step, y: y * (step != 2), Status.SILENT),
        (lambda step, y: np.clip(y.real, -0.02, 0.02) + 1j * y.imag, Status.SATURATED),
    ],
)
def test_a_frame_from_a_faulty_instrument_is_flagged_and_teaches_nothing(spoiled, status):
    instrument = Instrument(lambda step, sensing: spoiled(step, device(5)(step, sensing)), SHAPE, NOISE)
    with pytest.warns(UserWarning, match="jaxlr: "):
        tracker, found = after(5).step(KEY, instrument)
    assert found.status is status
    assert_same(tracker, after(5))


@pytest.mark.long
def test_on_phase_shifters_it_asks_only_for_their_beams():
    hardware = PhaseShifters(2, 2)
    tracker = Tracker(SHAPE, AMPLE, POWER, hardware=hardware)
    for frame in range(6):
        sounder = Sounder(FRAMES[frame], hardware, NOISE, frame)
        tracker, found = tracker.step(jax.random.key(frame), sounder.instrument())
        assert found.uses == sounder.uses <= AMPLE // 2
        assert sounder.power <= POWER * 1.0001
    assert relative_error(found.matrix, FRAMES[5]) < 0.1


@pytest.mark.long
def test_vmap_runs_many_as_scan_and_a_loop_run_one():
    frames, noises = np.stack([FRAMES[:4].real, FRAMES[4:8].imag]), np.full(4, NOISE)
    tracker, keys = Tracker(SHAPE, AMPLE, POWER), jax.random.split(KEY)
    trackers, scores = jax.jit(jax.vmap(through, (None, 0, 0, None)))(tracker, keys, frames, noises)
    errors = jax.jit(through)(tracker, keys[1], frames[1], noises)[1]["error"]
    np.testing.assert_allclose(scores["error"][1, 0], errors[0])
    np.testing.assert_allclose(scores["error"][1], errors, rtol=0.2)  # a batch has another eigensolver
    for frame, key, error in zip(frames[1], jax.random.split(keys[1], 4), errors, strict=True):
        noise_key, own_key = jax.random.split(key)
        tracker, found = tracker.step(own_key, jaxlr.simulate(noise_key, frame, NOISE))
        assert found.matrix.dtype == np.float64
        assert np.sum((found.matrix - frame) ** 2) == pytest.approx(float(error), rel=1e-4)
    assert trackers.frames.tolist() == [4, 4]
    with pytest.raises(ValueError, match="batch of trackers"):
        trackers.step(KEY, jaxlr.simulate(KEY, frames[0, 0], NOISE))


@pytest.mark.long
def test_a_frames_derivatives_agree_with_differences_and_pass_through_the_memory():
    frames, prior = gauss_markov(0, (0.9, 0.9), 0.99, 3)
    tracker = Tracker(SHAPE, SCARCE, POWER, prior)

    def error(frames):
        return jax.jit(through)(tracker, KEY, frames, np.full(len(frames), 0.01))[1]["error"][-1]

    assert_gradient_is_right(error, frames[:1], rtol=1e-3)  # it sees the amended scale as a constant
    gradient = jax.grad(error)(frames)
    assert np.isfinite(gradient).all()
    assert np.all(np.linalg.norm(gradient, axis=(1, 2)) > 0.01)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"budget": 3}, ValueError, "at least 4"),
        ({"power": -1.0}, ValueError, "power must be positive"),
        ({"rounds": 1}, ValueError, "rounds"),
        ({"checks": AMPLE}, ValueError, "part of the budget"),
        ({"prior": FRAMES}, TypeError, "Prior.fit"),
        ({"prior": jaxlr.Prior.kronecker(np.eye(12), np.eye(8))}, ValueError, "transposed"),
        ({"hardware": PhaseShifters(2, 9)}, ValueError, "9 RF chains"),
        ({"shape": (10**6, 10**6)}, ValueError, "Use sense"),
    ],
)
def test_mistakes_are_named(arguments, error, cause):
    with pytest.raises(error, match=cause):
        Tracker(**{"shape": SHAPE, "budget": AMPLE, "power": POWER} | arguments)


def test_a_step_needs_an_instrument_of_its_shape():
    with pytest.raises(ValueError, match=r"tracker is for shape \(8, 12\)"):
        after(0).step(KEY, jaxlr.simulate(KEY, FRAMES[0].T, NOISE))
    with pytest.raises(TypeError, match=r"use jaxlr\.simulate"):
        after(0).step(KEY, FRAMES[0])
