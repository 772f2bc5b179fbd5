"""Sequences in NumPy, the Kalman filter that a tracker is held against, and a tracker under `scan`."""

import jax
import numpy as np
import scipy.linalg

import jaxlr
from tests.priors.dense import covariance_of, decaying
from tests.reference import decibels, normal, vec

KEY, SHAPE, POWER = jax.random.key(0), (8, 12), 192.0
AMPLE, SCARCE, FRAMES = 56, 12, 120  # M + N is 20


def _correlated(seed, shape, correlation):
    """Complex entries of unit variance, each a Gauss-Markov process along the first axis."""
    values = normal(seed, shape, complex)
    for frame in range(1, len(values)):
        values[frame] = correlation * values[frame - 1] + (1 - correlation**2) ** 0.5 * values[frame]
    return values


def gauss_markov(seed, sides, correlation, frames=FRAMES):
    """With its prior. Each side is an exponential correlation about some angle."""
    rows, columns = (
        decaying(length, side) * np.exp(0.7j * np.subtract.outer(*[np.arange(length)] * 2))
        for length, side in zip(SHAPE, sides, strict=True)
    )
    white = _correlated(seed, (frames, *SHAPE), correlation)
    coloured = np.linalg.cholesky(rows) @ white @ np.linalg.cholesky(columns).conj().T
    return coloured, jaxlr.Prior.kronecker(rows, columns)


def paths(seed, count, *, is_fresh=True, drift=0.0, frames=FRAMES):
    """Paths of steady power whose phases are fresh or turn slowly, and whose directions `drift`."""
    rng, times = np.random.default_rng(seed), np.arange(frames)[:, None]
    left, right = (
        np.exp(1j * np.arange(side)[:, None] * (rng.uniform(-3, 3, count) + drift * times)[:, None])
        for side in SHAPE
    )
    phases = rng.uniform(0, 7, (frames, count)) if is_fresh else rng.uniform(0.1, 0.15, count) * times
    return left * np.exp(1j * phases)[:, None] @ right.conj().transpose(0, 2, 1) / count**0.5


def turning(seed, correlation, frames=FRAMES):
    """Of rank one, and each factor is a Gauss-Markov process of its own."""
    sides = _correlated(seed, (frames, sum(SHAPE)), correlation)
    return sides[:, : SHAPE[0], None] * sides[:, None, SHAPE[0] :]


def kalman(seed, frames, prior, correlation, budget, noise):
    """Each frame's error. A pilot is the top eigenvector of the covariance that those before it leave."""
    steady, gain = covariance_of(prior), (POWER / budget) ** 0.5
    mean, spread, errors = np.zeros(len(steady), complex), steady, []
    for frame, draws in zip(frames, normal(seed, (len(frames), budget), complex), strict=True):
        for draw in draws:
            pilot = gain * scipy.linalg.eigh(spread, subset_by_index=[len(spread) - 1] * 2)[1][:, 0]
            along = spread @ pilot
            weights = along / (np.vdot(pilot, along).real + noise)
            mean = mean + weights * (np.vdot(pilot, vec(frame) - mean) + noise**0.5 * draw)
            spread = spread - np.outer(weights, along.conj())
        errors.append(np.sum(abs(mean - vec(frame)) ** 2))
        mean, spread = correlation * mean, correlation**2 * spread + (1 - correlation**2) * steady
    return np.array(errors)


def through(tracker, key, frames, noises, hide_noise=False):
    def step(tracker, inputs):
        key, frame, noise = inputs
        noise_key, own_key = jax.random.split(key)
        tracker, found = tracker.step(own_key, jaxlr.simulate(noise_key, frame, noise, hide_noise=hide_noise))
        scores = {name: getattr(found, name) for name in ("ok", "code", "count", "power", "predicted_mse")}
        return tracker, scores | {"error": (abs(found.matrix - frame) ** 2).sum(), "changed": tracker.changed}

    return jax.lax.scan(step, tracker, (jax.random.split(key, len(frames)), frames, noises))


# Unoptimised, as the suite's other programs are, its many frames would take seven times as long.
scanned = jax.jit(
    through, static_argnames="hide_noise", compiler_options={"xla_backend_optimization_level": 1}
)


def tracked(frames, budget, noise=0.01, prior=None, key=KEY, hide_noise=False, **options):
    """In single precision, as users get it."""
    with jax.enable_x64(False):
        frames, prior = jax.tree.map(lambda own: jax.numpy.asarray(np.asarray(own)), (frames, prior))
        shape = frames.shape[1:]
        noises = np.broadcast_to(np.float32(noise), (len(frames), *np.shape(noise)[1:]))
        tracker = jaxlr.Tracker(shape, budget, 2.0 * frames[0].size, prior, dtype=frames.dtype, **options)
        tracker, scores = scanned(tracker, key, frames, noises, hide_noise)
        return tracker, jax.tree.map(np.asarray, scores) | {
            "energy": np.sum(np.abs(frames) ** 2, axis=(1, 2))
        }


def nmse_of(scores, part=None, name="error"):
    """In dB, by default of the second half."""
    part = part or slice(len(scores[name]) // 2, None)
    return decibels(scores[name][part].sum() / scores["energy"][part].sum())


def miss_of(scores, part=None):
    return nmse_of(scores, part, "predicted_mse") - nmse_of(scores, part)
