"""A lab instrument: step a method by hand, keep every measurement on disk, and come back the next day."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxlr
from jaxlr import plot

SHAPE, PATHS, NOISE, POWER = (16, 32), 2, 0.01, 1024.0
scratch = tempfile.TemporaryDirectory()
folder, random = Path(scratch.name), np.random.default_rng(0)
channel = np.asarray(jaxlr.synthetic.mmwave_channel(jax.random.key(1), SHAPE, paths=PATHS))


def sounder(sensing: jaxlr.maps.Map) -> np.ndarray:
    """Stands in for your driver: plain NumPy that sets a pair of beams for each measurement."""
    combiners, precoders = map(np.asarray, sensing.beams())
    noise = random.normal(scale=(NOISE / 2) ** 0.5, size=(sensing.count, 2)) @ [1, 1j]
    return np.sum(combiners.conj() * (channel @ precoders), axis=0) + noise


# The run asks for a map, and you tell it the measurements. Saved after each round, it outlives a crash.
run = jaxlr.start(jax.random.key(0), "three-step", SHAPE, NOISE, rank=PATHS, pilots=5, power=POWER)
while not run.done:
    print(run)
    run = run.tell(sounder(run.ask()))
    jaxlr.io.save(folder / "monday.npz", run)
print(run.estimate())

# By Tuesday the gains have changed, but the paths arrive as before, so two measurements a column will do.
channel = channel * np.exp(0.3j * np.arange(SHAPE[1]))
monday = jaxlr.io.load(folder / "monday.npz").estimate()
tuesday = jaxlr.reuse(
    jaxlr.Instrument(lambda step, sensing: sounder(sensing), SHAPE, NOISE), monday, power=POWER
)
jaxlr.io.write_matrix(folder / "tuesday.mat", tuesday)  # for MATLAB
assert tuesday.ok
assert jaxlr.nmse(tuesday, channel) < 0.005

title = f"Tuesday's channel from {tuesday.count} measurements, after Monday's {monday.count}"
plot.reconstruction(channel, tuesday, title=title).savefig("lab_instrument.png")
