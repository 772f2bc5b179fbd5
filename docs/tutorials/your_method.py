"""Your method against ours: on the same matrices, and at the same count and power."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxlr
from jaxlr import maps

SHAPE = ROWS, COLUMNS = 16, 24


def draw(key: Array) -> Array:
    """The matrices that matter to you: here of rank 2, with one component much the weaker."""
    return jaxlr.synthetic.low_rank(key, SHAPE, singular_values=[20.0, 5.0])


def sketch(key: Array, instrument: jaxlr.Instrument, rank: int, budget: int, power: float) -> jaxlr.Factored:
    """Measure random mixtures of the columns and of the rows, with no feedback, and join the two."""
    size, (column_key, row_key) = budget // (ROWS + COLUMNS), jax.random.split(key)
    of_columns = jnp.linalg.qr(jax.random.normal(column_key, (COLUMNS, size)))[0]
    of_rows = jnp.linalg.qr(jax.random.normal(row_key, (ROWS, size)))[0]
    gain = (
        power / (size * (ROWS + COLUMNS))
    ) ** 0.5  # each row of the two maps then has its share of the power

    # A Bilinear map measures gain * left^H L right, with its columns stacked.
    columns = instrument.measure(1, maps.Bilinear(SHAPE, right=of_columns, gain=gain)).reshape(size, ROWS).T
    rows = instrument.measure(2, maps.Bilinear(SHAPE, left=of_rows, gain=gain)).reshape(COLUMNS, size).T
    basis = jnp.linalg.svd(columns, full_matrices=False)[0][:, :rank]
    return jaxlr.Factored(basis, jnp.linalg.pinv(of_rows.T @ basis) @ rows / gain)


curves = jaxlr.compare(
    jax.random.key(0), draw, snr_db=range(0, 41, 10), budget=160, methods=["three-step", "two-step", sketch]
)
print(curves)
curves.plot().savefig("your_method.png")

# Each point is a whole table, with the count and the power that each method was seen to spend.
print(curves.points[-1])
three_step, _, yours = curves.points[-1].results
assert yours["count"] == 160
assert three_step["nmse_db"] < yours["nmse_db"] < -20
