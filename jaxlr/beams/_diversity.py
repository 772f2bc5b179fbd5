"""Whether a set of beams is varied enough to pin down a sparse channel. A small residual cannot tell."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core import random
from jaxlr._core.antennas import Layout
from jaxlr._linalg import divide, hermitian, magnitude, matmul, squared, squared_norm
from jaxlr.maps import Beams

_BLIND = 0.01  # of the mean power that reaches a pair of angles, or an antenna
_PROBES = 8
_EACH = 3  # beams, for each thing that is found and for one more


def is_short_of_beams(
    sensing: Beams, powers: Array, found: Array, layouts: tuple[Layout, Layout], atoms: Array
) -> Array:
    """`powers` reach each pair of angles, and `found` is the channel that these many `atoms` make."""
    faults = [_is_blind(powers)]
    for own, other, layout, lines in (
        (sensing.receive, sensing.send, layouts[0], found),
        (sensing.send, sensing.receive, layouts[1], found.T),
    ):
        gram = matmul(own * jnp.sum(squared(other), axis=0)[None, :], hermitian(own))
        spectrum = jnp.fft.fft2((lines / magnitude(lines)).T.reshape(-1, *layout))
        by_angle = jnp.sum(squared(spectrum), axis=0)
        # A fit to very few beams may look sparser than the channel is.
        angles = jnp.maximum(divide(jnp.sum(by_angle) ** 2, squared_norm(by_angle)), math.log2(len(own)) - 2)
        crowding = squared_norm(gram) / jnp.trace(gram).real ** 2
        faults += [_is_blind(jnp.diag(gram).real), _are_too_few(crowding, len(own), angles)]
    probes = random.normal(random.fixed_key(), (_PROBES, sensing.count), found.dtype)
    crowding = squared_norm(jax.lax.map(sensing._gram, probes)) / _PROBES / sensing.power**2
    return jnp.stack([*faults, _are_too_few(crowding, math.prod(sensing.shape), atoms)]).any()


def _is_blind(powers: Array) -> Array:
    return jnp.min(powers) <= _BLIND * jnp.mean(powers)


def _are_too_few(crowding: Array, size: int, found: Array) -> Array:
    """`crowding` is ||G||_F^2 / tr(G)^2 of the beams' Gram matrix: 1 / size + 1 / n for n random ones."""
    return (crowding - 1 / size) * _EACH * (found + 1) > 1
