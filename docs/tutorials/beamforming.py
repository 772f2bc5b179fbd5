"""Sense a 32 x 128 channel through two-bit phase shifters: adaptive beams against OMP.

Usage: python beamforming.py [TRIALS]
"""

import sys

import jax
from jax import Array
from matplotlib.figure import Figure

import jaxlr
from jaxlr import beams

SHAPE, PATHS, POWER = (32, 128), 4, 8192.0
HARDWARE = beams.PhaseShifters(bits=2, chains=4)
USES = jaxlr.theory.count(SHAPE, PATHS, pilots=7, method="three-step", hardware=HARDWARE) // HARDWARE.chains
LINK_NOISE = 100.0  # the data are sent at -20 dB, before the arrays' gain
ERRORS = {"calibrated": (0.0, 0.0), "errors of 0.5 dB and 5 degrees": (0.5, 5.0)}


def trial(key: Array, snr_db: Array, method: str, arrays: tuple[Array, Array]) -> dict[str, Array]:
    channel_key, noise_key, beam_key = jax.random.split(key, 3)
    channel = jaxlr.synthetic.clustered_channel(
        channel_key, SHAPE, PATHS, rays=1, gain_error_db=arrays[0], phase_error_degrees=arrays[1]
    )
    noise, limits = 10 ** (-snr_db / 10), {"power": POWER, "hardware": HARDWARE}
    sounder = jaxlr.simulate(noise_key, channel, noise)
    if method == "three-step":
        estimate = jaxlr.three_step(beam_key, sounder, PATHS, pilots=7, signal=1.0, **limits)
    elif method == "two-step":
        estimate = jaxlr.two_step(beam_key, sounder, PATHS, pilots=11, **limits)  # the most that fit
    else:
        random = beams.random(beam_key, SHAPE, USES, **limits)
        estimate = beams.matching_pursuit(random, sounder.measure(1, random), noise=noise)
    achieved, perfect = beams.spectral_efficiency(estimate, channel, PATHS, LINK_NOISE)
    return {"nmse": jaxlr.nmse(estimate, channel), "rate": achieved / perfect}


over = {"snr_db": range(-10, 31, 5), "method": ["three-step", "two-step", "OMP"]}
trials, xlabel = int(sys.argv[1]) if sys.argv[1:] else 100, "SNR of the training (dB)"
figure = Figure(figsize=(10, 7), layout="constrained")
panels = figure.subplots(2, 2, sharex=True, sharey="row")
for (name, errors), (top, bottom) in zip(ERRORS.items(), panels.T, strict=True):
    swept = jaxlr.sweep(trial, jax.random.key(0), trials, over | {"arrays": {name: errors}})
    swept.plot(output="nmse", ax=top, xlabel="", ylabel="mean NMSE (dB)")
    swept.plot(
        output="rate", db=False, ax=bottom, xlabel=xlabel, ylabel="share of the best spectral efficiency"
    )
    top.get_legend().remove()
    top.set_title(name)
figure.suptitle(
    f"32 x 128, {PATHS} paths, two-bit phases, {USES} channel uses of {HARDWARE.chains} RF chains"
)
figure.savefig("beamforming.png")

# At a high SNR, arrays that differ from its model hold OMP back. Three-step has no such model.
three_step, _, pursuit = swept.mean["nmse"][-1, :, 0]
assert three_step < pursuit / 4
