"""A plain NumPy instrument that keeps a record, and simulated runs in the paper's setting."""

import functools

import jax
import numpy as np

import jaxlr
from tests import reference

KEY = jax.random.key(0)

SHAPE, NOISE, COMMON = (12, 16), 1e-4, {"rank": 2, "power": 384.0}
TRUTH = reference.low_rank(0, SHAPE, 2, np.complex128)
KEYWORDS = {
    "staircase": COMMON
    | {"budget": 73, "schedule": ((5, 5), (5, 9), (12, 9), (12, 19), (15, 19)), "split": 0.2},
    "three-step": COMMON | {"pilots": 5},
    "two-step": COMMON | {"pilots": 5},
    "subspace-pursuit": COMMON | {"pilots": 5, "rows": 5},
    "subspace-aware": COMMON | {"pilots": 5, "count": 120},
    "reuse": {"earlier": TRUTH[:, :2], "power": 384.0},
}


def device(step, sensing):
    """Reads TRUTH, with noise that depends on the step alone."""
    return np.asarray(sensing(TRUTH)) + NOISE**0.5 * reference.normal(
        100 + step, sensing.count, np.complex128
    )


def begin(method):
    return jaxlr.start(KEY, method, SHAPE, NOISE, **KEYWORDS[method])


def finish(run, measure=device):
    while not run.done:
        run = run.tell(measure(run.step, run.ask()))
    return run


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
