import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These problems are tiny, so optimising their code would take far longer than running it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
