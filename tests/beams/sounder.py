"""An analog array in plain NumPy, which refuses any beam that it could not make."""

import numpy as np
import scipy.linalg

import jaxlr


def assert_can_be_made(beams, bits):
    beams = np.asarray(beams)
    assert abs(beams).min() > 0
    np.testing.assert_allclose(abs(beams) / abs(beams[:1]), 1, rtol=1e-5)
    if bits is not None:
        np.testing.assert_allclose((beams / abs(beams)) ** 2**bits, 1, atol=1e-4)


class Sounder:
    """It counts the channel `uses` and the `power` itself."""

    def __init__(self, channel, hardware, noise, seed=0):
        self.channel, self.hardware, self.noise = np.asarray(channel), hardware, noise
        self.random, self.record, self.power = np.random.default_rng(seed), [], 0

    def __call__(self, receive, send):
        chains, readings = self.hardware.chains, []
        for start in range(0, send.shape[1], chains):
            combiner, beams = (np.asarray(part)[:, start : start + chains] for part in (receive, send))
            assert_can_be_made(combiner, self.hardware.bits)
            assert_can_be_made(beams, self.hardware.bits)
            np.testing.assert_allclose(np.linalg.norm(combiner, axis=0), np.ones(chains), rtol=1e-5)
            np.testing.assert_array_equal(beams, np.repeat(beams[:, :1], chains, axis=1))
            mixing = combiner.conj().T if self.hardware.noise_before_combiner else np.eye(chains)
            noise = self.random.normal(scale=(self.noise / 2) ** 0.5, size=(mixing.shape[1], 2)) @ [1, 1j]
            readings.append(combiner.conj().T @ self.channel @ beams[:, 0] + mixing @ noise)
            self.power += np.sum(abs(beams[:, : 1 if self.hardware.noise_before_combiner else None]) ** 2)
            self.record.append((combiner, beams[:, :1], mixing @ mixing.conj().T, readings[-1]))
        return np.concatenate(readings)

    @property
    def uses(self):
        return len(self.record)

    def instrument(self):
        return jaxlr.Instrument(lambda step, sensing: self(*sensing.beams()), self.channel.shape, self.noise)

    def whitened(self):
        """The dense S of all that it has measured, and the measurements, both as if in white noise."""
        combiners, beams, covariances, readings = zip(*self.record, strict=True)
        rows = np.vstack([np.kron(f.T, w.conj().T) for w, f in zip(combiners, beams, strict=True)])
        root = np.linalg.cholesky(scipy.linalg.block_diag(*covariances))
        return np.linalg.solve(root, rows), np.linalg.solve(root, np.concatenate(readings))
