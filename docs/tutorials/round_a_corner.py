"""Track a channel while a walker turns a corner, loses the line of sight, and with it 40 dB."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxlr

SHAPE, BUDGET, POWER, FRAMES, CORNER = (16, 32), 120, 1024.0, 160, 80
NOISE = 1e-6  # so the SNR falls from 60 dB to 20

keys = jax.random.split(jax.random.key(0), 5)
sight = jaxlr.synthetic.site(keys[0], SHAPE, 1, rays=1, doppler=0.3, drift_degrees=0.1).frames(
    keys[1], FRAMES
)
walls = jaxlr.synthetic.site(keys[2], SHAPE, 4, rays=1, doppler=0.3, drift_degrees=0.05).frames(
    keys[3], FRAMES
)
sight, walls = (part / jnp.sqrt(jnp.mean(abs(part) ** 2)) for part in (sight, walls))
channels = sight.at[CORNER:].set(0) + 0.01 * walls


def frame(tracker: jaxlr.Tracker, inputs: tuple[Array, Array]) -> tuple[jaxlr.Tracker, dict[str, Array]]:
    key, channel = inputs
    noise_key, method_key = jax.random.split(key)
    sounder = jaxlr.simulate(noise_key, channel, NOISE)
    tracker, estimate = tracker.step(method_key, sounder)
    alone = jaxlr.sense(method_key, sounder, budget=BUDGET, power=POWER)
    return tracker, {
        "each frame alone": jaxlr.nmse(alone, channel),
        "the tracker": jaxlr.nmse(estimate, channel),
        "its prediction": estimate.predicted_mse / jnp.sum(abs(channel) ** 2),
        "changed": tracker.changed,
    }


tracker = jaxlr.Tracker(SHAPE, BUDGET, POWER)
tracker, scores = jax.lax.scan(frame, tracker, (jax.random.split(keys[4], FRAMES), channels))
changes = np.flatnonzero(scores.pop("changed"))
print(tracker, "noticed a change in frames", changes)

figure = Figure(figsize=(7.5, 5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 3))
top.plot(jaxlr.metrics.decibels(jnp.mean(abs(channels) ** 2, axis=(1, 2)) / NOISE), color="black")
for name, style in {"each frame alone": "C7", "the tracker": "C0", "its prediction": "C1:"}.items():
    bottom.plot(jaxlr.metrics.decibels(scores[name]), style, label=name)
bottom.plot(changes, 0 * changes, "C3v", label="it noticed a change")
top.set(ylabel="SNR (dB)", title=f"16 x 32, from {BUDGET} measurements a frame")
bottom.set(xlabel="frame", ylabel="NMSE (dB)")
bottom.legend(loc="lower right")
figure.savefig("round_a_corner.png")

assert CORNER in changes
assert scores["the tracker"][CORNER + 5 :].mean() < scores["each frame alone"][CORNER + 5 :].mean() / 10
