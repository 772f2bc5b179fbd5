"""A first recovery: measure a matrix through a fixed random map, solve for it, and check the answer."""

import jax

import jaxlr
from jaxlr import plot

SHAPE, RANK, NOISE = (30, 40), 3, 0.01
truth_key, map_key, noise_key = jax.random.split(jax.random.key(0), 3)
truth = jaxlr.synthetic.low_rank(truth_key, SHAPE, RANK)

# A matrix of rank r has r (M + N - r) degrees of freedom: here 201, of 1200 entries. Take twice that.
count = 2 * jaxlr.theory.degrees_of_freedom(SHAPE, RANK)
sensing = jaxlr.maps.gaussian(map_key, SHAPE, count)
y = jaxlr.simulate(noise_key, truth, NOISE).measure(1, sensing)

estimate = jaxlr.solvers.gauss_newton(sensing, y, RANK, noise=NOISE)
print(estimate)

# With real data there is no truth to compare with. Read the status, and predict the error.
predicted = jaxlr.solvers.error_bar(sensing, y, estimate, noise=NOISE)
actual = ((estimate.matrix - truth) ** 2).sum()
print(f"squared error: {predicted:.1f} predicted, {actual:.1f} in fact")
assert estimate.ok
assert 0.5 < predicted / actual < 2

title = f"{count} measurements, NMSE {jaxlr.metrics.decibels(jaxlr.nmse(estimate, truth)):.1f} dB"
plot.reconstruction(truth, estimate, title=title).savefig("first_recovery.png")
