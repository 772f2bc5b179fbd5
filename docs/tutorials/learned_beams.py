"""Learn two-bit beams from past channels, by differentiating through the LMMSE estimate."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxlr

SHAPE, COUNT, POWER = (8, 16), 16, 256.0
HARDWARE = jaxlr.beams.PhaseShifters(bits=2)
CLUSTERS = jnp.array([[-0.5, 0.1, 0.6], [0.7, -0.3, 0.2]])  # sines of the angles at each end


def channel(key: Array) -> Array:
    """One site: the clusters stay, while their angles wander and their gains fade."""
    angle_key, gain_key = jax.random.split(key)
    sines = CLUSTERS + 0.02 * jax.random.normal(angle_key, CLUSTERS.shape)
    arrivals, departures = (
        jnp.exp(1j * jnp.pi * jnp.outer(jnp.arange(n), own)) for n, own in zip(SHAPE, sines, strict=True)
    )
    return arrivals @ jnp.diag(jax.random.normal(gain_key, (3,), complex) / 3**0.5) @ departures.conj().T


def beams(phases: tuple[Array, Array]) -> jaxlr.maps.Beams:
    """They are rounded as the hardware would, while the gradient passes straight through."""
    free = [jnp.exp(1j * own) / len(own) ** 0.5 for own in phases]
    combiners, precoders = (own + jax.lax.stop_gradient(HARDWARE.round(own) - own) for own in free)
    return jaxlr.maps.Beams(combiners, precoders * (POWER / COUNT) ** 0.5)


def error(key: Array, truth: Array, sensing: jaxlr.maps.Map, noise: float) -> Array:
    y = jaxlr.simulate(key, truth, noise).measure(1, sensing)
    return jnp.mean(abs(jaxlr.solvers.lmmse(sensing, y, prior, noise).matrix - truth) ** 2)


def loss(phases: tuple[Array, Array], key: Array) -> Array:
    errors = jax.vmap(error, (0, 0, None, None))(jax.random.split(key, len(past)), past, beams(phases), 0.1)
    return jnp.log(errors.mean())


data_key, combiner_key, precoder_key, training_key, test_key = jax.random.split(jax.random.key(0), 5)
past, held_out = jnp.split(jax.vmap(channel)(jax.random.split(data_key, 700)), [200])
prior = jaxlr.Prior.fit(past)

optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 400))


def step(state: tuple, key: Array) -> tuple[tuple, None]:
    phases, moments = state
    updates, moments = optimizer.update(jax.grad(loss)(phases, key), moments)
    return (optax.apply_updates(phases, updates), moments), None


random = tuple(
    jax.random.uniform(key, (n, COUNT), maxval=2 * jnp.pi)
    for key, n in zip((combiner_key, precoder_key), SHAPE, strict=True)
)
learned = jax.lax.scan(step, (random, optimizer.init(random)), jax.random.split(training_key, 400))[0][0]


def trial(key: Array, design: str, snr_db: float) -> Array:
    """A channel that neither the prior nor the beams have seen."""
    pick_key, noise_key = jax.random.split(key)
    noise = 10 ** (-snr_db / 10)
    sensing = {
        "random beams": beams(random),
        "learned beams": beams(learned),
        "best of any map": jaxlr.design.for_prior(prior, COUNT, POWER, noise).map,
    }[design]
    return error(noise_key, jax.random.choice(pick_key, held_out), sensing, noise)


over = {"design": ["random beams", "learned beams", "best of any map"], "snr_db": [-10, -5, 0, 5, 10, 15, 20]}
swept = jaxlr.sweep(trial, test_key, 1000, over)
swept.plot(xlabel="SNR (dB)", ylabel="mean NMSE (dB)").savefig("learned_beams.png")
gains = jaxlr.metrics.decibels(swept.mean[0] / swept.mean[1])
print("the learned beams gain", *(f"{gain:.1f}" for gain in gains), "dB")
assert gains.min() > 3
