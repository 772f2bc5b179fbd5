"""Results print briefly, and turn into arrays."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import Status, maps, optimize
from jaxlr._core.printing import MOST_LINES
from jaxlr._core.pytree import Pytree
from tests.reference import normal


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def filled(kind, leaf, code):
    """A result of this kind with `leaf` in every field but the codes."""
    names = [field.name for field in dataclasses.fields(kind)]
    return kind._unchecked(**{name: code if name.endswith("code") else leaf for name in names})


EVERYTHING = [getattr(jaxlr, name) for name in jaxlr.__all__]  # a module is imported on first use
KINDS = sorted(
    (kind for kind in descendants(Pytree) - {Pytree, jaxlr.Run} if kind.__module__.startswith("jaxlr.")),
    key=str,
)


def assert_brief(value):
    lines = repr(value).splitlines()
    assert len(lines) <= MOST_LINES, value
    assert max(map(len, lines)) <= 130, value
    assert "..." not in map(str.strip, lines), "a field was cut"


def test_every_kind_of_result_is_brief_whether_plain_batched_traced_or_abstract():
    assert {jaxlr.Estimate, jaxlr.solvers.Solution, optimize.Certificate, maps.Dense} < set(KINDS)

    def check(leaf, code):
        for kind in KINDS:
            assert_brief(filled(kind, leaf, code))

    large = np.ones((300, 400), complex)
    check(large, jnp.int32(13))
    check(large, np.arange(1000) % 14)
    check(jax.ShapeDtypeStruct((3, 4), float), jax.ShapeDtypeStruct((), int))
    check(None, object())
    jax.eval_shape(check, large, 0)


def estimate_with(code):
    return jaxlr.Estimate(normal(0, (30, 2)), normal(1, (2, 40)), 2, jnp.asarray(136), jnp.asarray(0.5), code)


def test_a_result_gives_shapes_values_and_its_status_in_words():
    text = repr(estimate_with(jnp.int32(Status.POOR_FIT)))
    for part in (str(Status.POOR_FIT), "left=float64[30,2]", "rank=2", "count=136", "power=0.5"):
        assert part in text
    assert "code" not in text
    assert "status=[3 OK, 1 STALLED]" in str(estimate_with(jnp.array([0, 15, 0, 0])))
    assert str(optimize.Verdict.LEAKS) in repr(filled(optimize.Certificate, 1.0, int(optimize.Verdict.LEAKS)))
    assert "count=7" in repr(maps.Dense(np.ones((7, 12)), (3, 4)))


def test_results_that_are_no_pytrees_of_ours_are_brief_too():
    large, names = np.ones((300, 400)), tuple(f"line {k}" for k in range(300))
    assert_brief(jaxlr.io.Table(large, names, names, notes=names))
    assert_brief(jaxlr.beams.Efficiency(large, large))
    fields = dict.fromkeys((field.name for field in dataclasses.fields(jaxlr.Recovery)), large)
    recovery = jaxlr.Recovery(**fields | {"status": Status.NO_PREDICTION, "notes": names})
    assert_brief(recovery)
    assert str(Status.NO_PREDICTION) in repr(recovery)


def test_an_estimate_as_an_array_is_its_matrix():
    estimate = estimate_with(jnp.int32(0))
    np.testing.assert_allclose(np.asarray(estimate), estimate.left @ estimate.right, atol=1e-14)
    assert np.asarray(estimate, np.float32).dtype == np.float32
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), estimate)
    np.testing.assert_allclose(np.asarray(batch)[1], np.asarray(estimate), atol=1e-14)
    with pytest.raises(ValueError, match="without a copy"):
        np.asarray(estimate, copy=False)
