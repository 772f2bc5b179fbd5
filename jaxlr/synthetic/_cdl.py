"""The clustered delay lines of 3GPP TR 38.901, section 7.7.1."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlr._core.antennas import Arrays
from jaxlr._core.checks import Scalar, as_count, as_key, as_positive, check_choice
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import real_dtype
from jaxlr.synthetic._cdl_tables import MODELS, RAY_OFFSETS
from jaxlr.synthetic._elements import with_element_errors
from jaxlr.synthetic._paths import check_seconds, from_paths


def cdl(
    key: Array,
    model: str,
    arrays: Arrays,
    subcarriers: int | None = None,
    *,
    delay_spread: Scalar = 100e-9,
    spacing: Scalar = 120e3,
    carrier: Scalar | None = None,
    gain_error_db: Scalar = 0.0,
    phase_error_degrees: Scalar = 0.0,
    dtype: DTypeLike | None = None,
) -> Array:
    """A downlink channel of 3GPP TR 38.901, as a complex (K, M, N) stack with E|L_ij|^2 = 1.

    It is `from_paths` of `cdl_paths`, so the antennas are isotropic and of one polarisation, and nothing
    moves. The errors change nothing else that a key draws.

    Args:
        model: "A", "B" or "C", with no line of sight; or "D" or "E", with one.
        arrays: (receiver, transmitter), each a number of antennas in a level line, or the (rows, columns) of
            a plane that is numbered row by row. For MATLAB's and Sionna's numbering, give (rows, columns, "by
            columns").
        subcarriers: K, centred on the carrier. With None, the result is the (M, N) matrix at the carrier.
        delay_spread: The RMS delay spread, in seconds.
        spacing: From one subcarrier of the stack to the next, in Hz.
        carrier: In Hz. With it, beams squint.
        gain_error_db: The standard deviation of each antenna's gain, as in `with_element_errors`.
        phase_error_degrees: That of its phase.

    Notes:
        It leaves out element patterns, cross-polarisation, Doppler, several panels, path loss and the scaling
        of angles. Both arrays face an azimuth of 0, and cannot tell front from back.

    Examples:
        >>> import jax, jaxlr
        >>> jaxlr.synthetic.cdl(jax.random.key(0), "D", (8, (4, 8)), subcarriers=32, spacing=960e3).shape
        (32, 8, 32)
    """
    paths = cdl_paths(key, model, delay_spread=delay_spread, dtype=dtype)
    count = None if subcarriers is None else as_count("subcarriers", subcarriers, 1)
    places = 0 if count is None else jnp.arange(count) - count // 2
    channel = from_paths(
        arrays, **paths, frequencies=places * as_positive("spacing", spacing), carrier=carrier
    )
    errors = {"gain_error_db": gain_error_db, "phase_error_degrees": phase_error_degrees}
    return with_element_errors(jax.random.split(as_key(key), 3)[2], channel, **errors)


def cdl_paths(
    key: Array, model: str, *, delay_spread: Scalar = 100e-9, dtype: DTypeLike | None = None
) -> dict[str, Array]:
    """The rays of a CDL model, as the keywords of `from_paths`. Change their angles to turn an array.

    Each cluster has 20 rays at the standard's offsets, and a line of sight is one more, the first. The key
    draws the rays' phases, and couples their four angles at random. Their powers add up to one.
    """
    name = model.upper().removeprefix("CDL-") if isinstance(model, str) else model
    check_choice("model", name, list(MODELS))
    (spreads, line_of_sight, clusters), real = MODELS[name], real_dtype(float_dtype(dtype))
    scale = as_positive("delay_spread", delay_spread, zero_ok=True).astype(real)
    check_seconds("delay_spread", scale)
    coupling_key, phase_key, _ = jax.random.split(as_key(key), 3)

    offsets = np.outer(RAY_OFFSETS, [1, -1]).ravel()
    table = np.vstack([np.reshape(line_of_sight, (-1, 6)), np.repeat(clusters, len(offsets), axis=0)])
    direct = len(table) - len(clusters) * len(offsets)
    powers = 10 ** (table[:, 1] / 10) / np.where(np.arange(len(table)) < direct, 1, len(offsets))
    within = jnp.asarray(np.multiply.outer(spreads, np.tile(offsets, (len(clusters), 1))), real)
    within = jax.random.permutation(coupling_key, within, axis=2, independent=True).reshape(4, -1).T
    angles = jnp.asarray(table[:, 2:], real).at[direct:].add(within)
    phases = jax.random.uniform(phase_key, (len(table),), real, 0, 2 * math.pi)
    return {
        "gains": jnp.asarray(np.sqrt(powers / powers.sum()), real) * jnp.exp(1j * phases),
        "delays": jnp.asarray(table[:, 0], real) * scale,
        "arrival_degrees": angles[:, 1::2],
        "departure_degrees": angles[:, ::2],
    }
