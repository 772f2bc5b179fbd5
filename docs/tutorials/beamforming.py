"""Sense a 32 x 128 channel through two-bit phase shifters: adaptive beams against matching pursuit.

Usage: python beamforming.py [PICTURE [TRIALS]]
"""

import sys

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxlr
from jaxlr import beams, plot

SHAPE, PATHS, POWER = (32, 128), 4, 8192.0
HARDWARE = beams.PhaseShifters(bits=2, chains=4)
USES = jaxlr.theory.count(SHAPE, PATHS, pilots=7, method="three-step", hardware=HARDWARE) // HARDWARE.chains
SNRS_DB, LINK_NOISE = np.arange(-10, 31, 5), 100.0  # the data are sent at -20 dB, before the arrays' gain
ERRORS = {"Calibrated arrays": (0.0, 0.0), "Errors of 0.5 dB and 5 degrees": (0.5, 5.0)}


def trial(key: Array, noise: Array, gain_error: Array, phase_error: Array) -> dict[str, tuple[Array, ...]]:
    """For each method: the NMSE, the spectral efficiency, and that of perfect knowledge."""
    channel_key, noise_key, beam_key = jax.random.split(key, 3)
    channel = jaxlr.synthetic.clustered_channel(
        channel_key, SHAPE, PATHS, rays=1, gain_error_db=gain_error, phase_error_degrees=phase_error
    )
    sounder, limits = jaxlr.simulate(noise_key, channel, noise), {"power": POWER, "hardware": HARDWARE}
    random = beams.random(beam_key, SHAPE, USES, **limits)
    estimates = {
        "three-step": jaxlr.three_step(beam_key, sounder, PATHS, pilots=7, signal=1.0, **limits),
        "two-step": jaxlr.two_step(beam_key, sounder, PATHS, pilots=11, **limits),  # the most that fit
        "matching pursuit": beams.matching_pursuit(random, sounder.measure(1, random), noise=noise),
    }
    return {
        name: (
            jaxlr.nmse(estimate, channel),
            *beams.spectral_efficiency(estimate, channel, PATHS, LINK_NOISE),
        )
        for name, estimate in estimates.items()
    }


def main(picture: str = "beamforming.png", trials: str = "100") -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for (top, bottom), (title, errors) in zip(panels.T, ERRORS.items(), strict=True):
        means = [
            jaxlr.monte_carlo(trial, jax.random.key(0), int(trials), args=(10 ** (-snr / 10), *errors)).mean
            for snr in SNRS_DB.tolist()
        ]
        for name, marker in zip(("three-step", "two-step", "matching pursuit"), "os^", strict=True):
            nmse, achieved, perfect = np.array([mean[name] for mean in means]).T
            top.plot(SNRS_DB, 10 * np.log10(nmse), marker=marker)
            bottom.plot(SNRS_DB, achieved, marker=marker, fillstyle="none", label=name)
            print(f"{title}, {name}: {np.round(10 * np.log10(nmse), 1)} dB, {np.round(achieved, 2)} bit/s/Hz")
        bottom.plot(SNRS_DB, perfect, "k--", linewidth=1, label="perfect knowledge")
        top.set(title=title)
        bottom.set(xlabel="SNR of the training, dB")
    panels[0, 0].set(ylabel="mean NMSE, dB")
    panels[1, 0].set(ylabel="spectral efficiency, bit/s/Hz")
    panels[1, 0].legend()
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    figure.suptitle(
        f"32 x 128, {PATHS} paths, two-bit phases, {USES} channel uses of {HARDWARE.chains} chains"
    )
    plot.save(figure, picture, force=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
