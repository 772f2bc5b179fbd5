"""Estimate a CDL-D channel on 32 subcarriers: sense, OMP, LMMSE and least squares, against uses and SNR.

Usage: python wideband.py [TRIALS]
"""

import sys
from functools import partial

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxlr
from jaxlr import Prior, beams, solvers, synthetic

ARRAYS, SHAPE, LIMITS = (8, (4, 8)), (8, 32), {"power": 512.0, "hardware": beams.PhaseShifters(3, chains=2)}
PAST = jax.vmap(lambda key: synthetic.cdl(key, "D", ARRAYS))(jax.random.split(jax.random.key(1), 500))
SITE, WHITE = Prior.fit(PAST), Prior.kronecker(*map(np.eye, SHAPE))  # only LMMSE knows the site


def trial(key: Array, uses: int, snr_db: Array, method: str) -> dict[str, Array]:
    channel_key, noise_key, beam_key = jax.random.split(key, 3)
    channel, noise = synthetic.cdl(channel_key, "D", ARRAYS, 32, spacing=960e3), 10 ** (-snr_db / 10)
    sounder, random = (
        jaxlr.simulate(noise_key, channel, noise),
        beams.random(beam_key, SHAPE, uses, **LIMITS),
    )
    y = sounder.measure(1, random)  # (32, 2 * uses), on two RF chains
    estimate = {
        "sense": lambda: jaxlr.sense(beam_key, sounder, budget=2 * uses, arrays=ARRAYS, **LIMITS),
        "OMP": lambda: beams.matching_pursuit(random, y, noise=noise, arrays=ARRAYS),
        "LMMSE": lambda: solvers.lmmse(random, y, SITE, noise),
        "least squares": lambda: solvers.lmmse(random, y, WHITE, 0.0),
    }[method]()
    rate = beams.spectral_efficiency(estimate, channel, streams=2, noise=1.0).achieved
    return {"nmse": jaxlr.nmse(estimate, channel), "rate": rate}


figure, trials = Figure((10, 7), layout="constrained"), int(sys.argv[1]) if sys.argv[1:] else 40
SWEEPS = {
    "channel uses, at an SNR of 20 dB": (partial(trial, snr_db=20.0), {"uses": [16, 40, 96]}),
    "SNR (dB), on 40 channel uses": (partial(trial, uses=40), {"snr_db": range(-20, 21, 10)}),
}
for (xlabel, (own, grid)), (top, bottom) in zip(
    SWEEPS.items(), figure.subplots(2, 2, sharey="row").T, strict=True
):
    over = grid | {"method": ["sense", "OMP", "LMMSE", "least squares"]}
    swept = jaxlr.sweep(own, jax.random.key(0), trials, over, static=over.keys() & {"uses"})
    swept.plot(output="nmse", ax=top, xlabel="", ylabel="mean NMSE (dB)")
    swept.plot(output="rate", db=False, ax=bottom, xlabel=xlabel, ylabel="spectral efficiency (bit/s/Hz)")
figure.savefig("wideband.png")

sense, pursuit, _, least_squares = swept.mean["nmse"][-1]
assert sense < pursuit < least_squares
