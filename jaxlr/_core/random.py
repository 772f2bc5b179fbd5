"""Random draws, which dominate a small trial.

On CPU, `jax.random.normal` runs Threefry as a loop and calls the C library for each float64. Here the same
cipher is unrolled and the functions are polynomials, so a draw is one vectorised kernel: several times
quicker to run and to compile. float32 and float64 draws from one key agree to rounding.
"""

import enum
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.checks import as_key
from jaxlr._linalg import qr, real_dtype, unfused

_RUN = 2**20  # indices that are drawn at a time
_FEISTEL_ROUNDS = 8
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Taylor's series for sin on [-pi/2, pi/2] and atanh on [-0.18, 0.18], exact to float64 rounding.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_ATANH = [1 / (2 * k + 1) for k in range(11)]


class Stream(enum.IntEnum):
    """Draws from one key are independent across streams, and of `jax.random`'s, which uses stream 0."""

    DEFAULT = 0x6C720000
    INDICES = enum.auto()
    MATRIX = enum.auto()
    LONE_NOISE = enum.auto()
    NOISE = enum.auto()  # last, because each step of a run adds its number


def threefry(key: Array, stream: Array | int, counters: Array) -> tuple[Array, Array]:
    """The two words of Threefry-2x32 for each pair (stream, counter)."""
    return _encrypt(jax.random.key_data(as_key(key)), jnp.uint32(stream), counters)


@jax.jit
def _encrypt(words: Array, streams: Array, counters: Array) -> tuple[Array, Array]:
    first, second = words
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    high, low = first + streams, second + counters
    for round_ in range(1, 6):
        for bits in _ROTATIONS[(round_ - 1) % 2]:  # lax's own functions trace several times as fast
            high = lax.add(high, low)
            turned = lax.shift_left(low, np.uint32(bits)), lax.shift_right_logical(low, np.uint32(32 - bits))
            low = lax.bitwise_xor(high, lax.bitwise_or(*turned))
        high, low = high + schedule[round_ % 3], low + (schedule[(round_ + 1) % 3] + np.uint32(round_))
    return high, low


def fold_in(key: Array, index: Array) -> Array:
    """`jax.random.fold_in`, bit for bit."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.fold_in(key, index)
    return jax.random.wrap_key_data(jnp.stack(threefry(key, 0, index)), impl="threefry2x32")


def _odd_series(coefficients: list[float], x: Array) -> Array:
    """As two chains of every other term, which a processor runs side by side."""
    square = x * x
    fourth = square * square

    def chain(terms: list[float]) -> Any:
        first = x.dtype.type(terms[0])
        return lax.add(first, lax.mul(fourth, chain(terms[1:]))) if terms[1:] else first

    return x * (chain(coefficients[::2]) + square * chain(coefficients[1::2]))


def _exponential(bits: Array, dtype: np.dtype) -> Array:
    """-log(u), for the uniform u = (bits | 1) / 2^32."""
    zeros = lax.clz(bits | 1)
    mantissa = ((bits | 1) << zeros).astype(dtype) * 2**-31.5  # within a factor of sqrt(2) of 1
    logarithm = 2 * _odd_series(_ATANH, (mantissa - 1) / (mantissa + 1))
    return jnp.maximum((zeros.astype(dtype) + 0.5) * math.log(2) - logarithm, 0)


def _cosine(bits: Array, dtype: np.dtype) -> Array:
    """cos(2 pi u), for the uniform u = (bits + 1/2) / 2^32."""
    turns = (bits.astype(dtype) + 0.5) * 2**-32
    return _odd_series(_SINE, 2 * math.pi * (jnp.abs(turns - 0.5) - 0.25))


def _stored(words: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """The words, from a kernel of their own: beside float64 they would fill only half of each vector.

    A kernel has one output, and complex64 is the one pair of 32 bits. They are only moved, so no bit changes.
    """
    pairs = unfused(lambda: lax.complex(*(word.view(jnp.float32) for word in words())))
    return jnp.real(pairs).view(jnp.uint32), jnp.imag(pairs).view(jnp.uint32)


def fixed_key() -> Array:
    """The key behind draws that need only be in general position, whatever JAX's default kind."""
    return jax.random.key(0, impl="threefry2x32")


@functools.partial(jax.jit, static_argnames=("shape", "dtype", "stream"))
def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype, stream: int = Stream.DEFAULT) -> Array:
    """Standard normal numbers by Box and Muller's method, each from 64 bits; none passes 6.7 in size.

    Complex ones are circular, with E|x|^2 = 1.
    """
    return normal_runs(key, (math.prod(shape),), dtype, stream).reshape(shape)


@functools.partial(jax.jit, static_argnames=("counts", "dtype", "stream"), inline=True)
def normal_runs(key: Array, counts: tuple[int, ...], dtype: np.dtype, stream: int) -> Array:
    """The draws of `normal` from this stream and the next ones, end to end, for the compiling of one."""

    def words() -> tuple[Array, Array]:
        places = counters = lax.iota(jnp.uint32, sum(counts))
        streams: Array | int = stream
        for number, start in enumerate(map(np.uint32, itertools.accumulate(counts[:-1])), stream + 1):
            streams = jnp.where(places >= start, np.uint32(number), streams)
            counters = jnp.where(places >= start, places - start, counters)
        return threefry(key, streams, counters)

    return _normal_from(words, dtype)


@functools.partial(jax.jit, static_argnames="dtype", inline=True)
def normal_at(key: Array, streams: Array | int, places: Array, dtype: np.dtype) -> Array:
    """The draws of `normal` at these flat places of these streams."""
    return _normal_from(lambda: threefry(key, streams, places.astype(jnp.uint32)), dtype)


def _normal_from(words: Callable[[], tuple[Array, Array]], dtype: np.dtype) -> Array:
    real = real_dtype(dtype)

    def draw() -> Array:
        radial, angular = (
            lax.platform_dependent(cpu=lambda: _stored(words), default=words)
            if real == jnp.float64
            else words()
        )
        energy, cosine = _exponential(radial, real), _cosine(angular, real)
        if not jnp.issubdtype(dtype, jnp.complexfloating):
            return jnp.sqrt(2 * energy) * cosine
        radius, sine = jnp.sqrt(energy), _cosine(angular - np.uint32(2**30), real)
        return lax.complex(radius * cosine, radius * sine)

    return unfused(draw)


def orthonormal(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """A tall matrix with uniformly random orthonormal columns."""
    return qr(normal(key, shape, dtype))[0]


def _priorities(key: Array, indices: Array) -> Array:
    bits = threefry(key, Stream.INDICES, indices)[0]
    # Read as ordinary positive floats, 30 random bits keep their order and seldom tie.
    return lax.bitcast_convert_type((bits >> 2) + np.uint32(2**29), jnp.float32)


def choose(key: Array, size: int, count: int) -> Array:
    """`count` distinct indices below `size`, which is under 2^31: those of the highest random priority."""
    if size <= max(_RUN, 4 * count):
        return lax.top_k(_priorities(key, lax.iota(jnp.uint32, size)), count)[1]
    # Each run puts forward its own highest. That it holds more of the winners has a chance under 1e-15.
    expected = count * _RUN / size
    finalists = min(math.ceil(expected + 9 * expected**0.5 + 20), _RUN)

    def highest(first: Array) -> tuple[Array, Array]:
        indices = first + lax.iota(jnp.uint32, _RUN)
        priorities, places = lax.top_k(jnp.where(indices < size, _priorities(key, indices), 0), finalists)
        return priorities, first.astype(jnp.int32) + places

    priorities, indices = lax.map(highest, jnp.arange(0, size, _RUN, dtype=jnp.uint32))
    return indices.ravel()[lax.top_k(priorities.ravel(), count)[1]]


@functools.partial(jax.jit, static_argnames=("shape", "count"))
def choose_pairs(key: Array, shape: tuple[int, int], count: int) -> tuple[Array, Array]:
    """`count` distinct rows and columns of a grid of any size: its first cells, under a Feistel cipher."""
    height, width = map(np.uint32, shape)

    def shuffle(round_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.random.wrap_key_data(jnp.stack(threefry(key, Stream.INDICES, round_)), impl="threefry2x32")
        rows = (pair[0] + threefry(own, 0, pair[1])[0] % height) % height
        return rows, (pair[1] + threefry(own, 1, rows)[0] % width) % width

    first = jnp.divmod(lax.iota(jnp.uint32, count), width)
    rows, columns = lax.fori_loop(np.uint32(0), np.uint32(_FEISTEL_ROUNDS), shuffle, first)
    return rows.astype(jnp.int32), columns.astype(jnp.int32)
