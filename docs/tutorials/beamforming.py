"""Sense a 32 x 128 channel through two-bit phase shifters: adaptive beams against matching pursuit.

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
    return {"nmse": jaxlr.nmse(estimate, channel), "achieved": achieved, "perfect": perfect}


over = {
    "snr_db": range(-10, 31, 5),
    "method": ["three-step", "two-step", "matching pursuit"],
    "arrays": ERRORS,
}
swept = jaxlr.sweep(trial, jax.random.key(0), int(sys.argv[1]) if sys.argv[1:] else 100, over)

figure, xlabel = Figure(figsize=(11, 4.6), layout="constrained"), "SNR of the training (dB)"
left, right = figure.subplots(1, 2)
swept.plot(output="nmse", ax=left, xlabel=xlabel, ylabel="mean NMSE (dB)")
swept.plot(output="achieved", db=False, ax=right, xlabel=xlabel, ylabel="spectral efficiency (bit/s/Hz)")
right.axhline(swept.mean["perfect"].mean(), color="0.45", linewidth=1, label="perfect knowledge")
left.get_legend().remove()
right.legend(fontsize="small", handlelength=3)
figure.suptitle(f"32 x 128, {PATHS} paths, two-bit phases, {USES} channel uses of {HARDWARE.chains} chains")
figure.savefig("beamforming.png")

# At a high SNR, arrays that differ from its model hold matching pursuit back. Three-step has no such model.
three_step, _, pursuit = swept.mean["nmse"][-1, :, 1]
assert three_step < pursuit / 4
