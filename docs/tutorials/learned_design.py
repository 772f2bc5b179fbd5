"""Learn a design with optax, by differentiating through the solver that will use it."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxlr

SHAPE, RANK, COUNT, POWER, NOISE = (8, 10), 1, 24, 80.0, 0.03


def draw(key: Array) -> Array:
    """A matrix whose factors are random walks. A design can learn that they are smooth."""
    factors = jaxlr.synthetic.low_rank_factors(key, SHAPE, RANK)
    matrix = jnp.cumsum(factors.left, axis=0) @ jnp.cumsum(factors.right, axis=1)
    return matrix / jnp.sqrt(jnp.mean(matrix**2))


def trial(key: Array, design: Array, snr_db: float) -> Array:
    truth_key, noise_key = jax.random.split(key)
    truth, noise = draw(truth_key), 10 ** (-snr_db / 10)
    sensing = jaxlr.maps.Dense(design * POWER**0.5 / jnp.linalg.norm(design), SHAPE)  # always on the budget
    y = jaxlr.simulate(noise_key, truth, noise).measure(1, sensing)
    return jaxlr.nmse(jaxlr.solvers.altmin(sensing, y, RANK, noise=noise), truth)


def loss(design: Array, key: Array) -> Array:
    """In logarithms, or the few trials that fail would drown the gradient of the rest."""
    return jnp.log(jax.vmap(trial, (0, None, None))(jax.random.split(key, 32), design, 15.0)).mean()


optimizer = optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.03)), 100)


@jax.jit
def step(design: Array, state: optax.OptState, key: Array) -> tuple[Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(design, key), state)
    return optax.apply_updates(design, updates), state


start_key, training_key, test_key = jax.random.split(jax.random.key(0), 3)
random = learned = jax.random.normal(start_key, (COUNT, SHAPE[0] * SHAPE[1]))
state = optimizer.init(learned)
for key in jax.random.split(training_key, 200):
    learned, state = step(learned, state, key)

# Judge it on matrices that it has not seen. The designs are traced, so this compiles once.
over = {"design": {"random": random, "learned": learned}, "snr_db": [0, 5, 10, 15, 20, 25]}
swept = jaxlr.sweep(trial, test_key, 500, over)
swept.plot(xlabel="SNR (dB)", ylabel="mean NMSE (dB)").savefig("learned_design.png")
gains = jaxlr.metrics.decibels(swept.mean[0] / swept.mean[1])
print("the learned design gains", *(f"{gain:.1f}" for gain in gains), "dB")
assert gains.min() > 3
