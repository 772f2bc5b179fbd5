"""A plain NumPy instrument that keeps a record, and simulated runs in the paper's setting."""

import functools

import jax
import numpy as np

import jaxlr
from tests import reference

KEY = jax.random.key(0)


class Recorder:
    """Measures through the dense matrix of each map. `draws` is the noise of the whole run."""

    def __init__(self, truth, draws=None):
        self.truth, self.draws = np.asarray(truth), draws
        self.steps, self.matrices, self.readings = [], [], []

    def __call__(self, step, sensing):
        matrix = np.asarray(sensing.to_dense())
        assert abs(matrix).sum(axis=1).min() > 0
        readings = matrix @ reference.vec(self.truth)
        if self.draws is not None:
            readings = readings + self.draws[self.count : self.count + len(matrix)]
        self.steps.append(step)
        self.matrices.append(matrix)
        self.readings.append(readings)
        return readings

    def instrument(self, noise):
        return jaxlr.Instrument(self, shape=self.truth.shape, noise=noise)

    @property
    def count(self):
        return sum(map(len, self.matrices))

    @property
    def power(self):
        return sum(np.sum(abs(matrix) ** 2) for matrix in self.matrices)


@functools.cache
def paper_trial(method, **settings):
    """One trial of (key, noise, split, mix): `mix` = 1 has Gaussian factors, and 0 equal singular values."""
    hide_noise = settings.pop("hide_noise", False)

    def trial(key, noise, split, mix):
        truth_key, noise_key, method_key = jax.random.split(key, 3)
        truth = mix * jaxlr.synthetic.low_rank(truth_key, (20, 50), rank=6)
        truth += (1 - mix) * reference.with_spectrum(0, (20, 50), [1000**0.5] * 6)
        instrument = jaxlr.simulate(noise_key, truth, noise, hide_noise=hide_noise)
        estimate = method(method_key, instrument, power=2000.0, split=split, **settings)
        scores = {name: getattr(estimate, name) for name in ("rank", "ok", "noise", "count", "power")}
        return scores | {
            "nmse": jaxlr.nmse(estimate.matrix, truth),
            "predicted": estimate.predicted_mse / (truth**2).sum(),
        }

    return trial


def run_paper(method, noise, split=0.5, *, equal=False, trials=4000, **settings):
    arguments = (float(noise), float(split), 0.0 if equal else 1.0)
    return jaxlr.monte_carlo(paper_trial(method, **settings), KEY, trials, args=arguments, batch_size=250)
