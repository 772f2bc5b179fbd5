import jax
import numpy as np
import pytest

from jaxlr import maps, optimize
from tests.accelerators import assert_lowers_cleanly
from tests.optimize.cases import BASIS, COUNT, NOISE, POWER, M, N, R

pytestmark = pytest.mark.long

CALLS = {
    "verify_design": lambda key, basis, noise: optimize.verify_design(key, basis, N, POWER, noise),
    "certify": lambda key, basis, noise: optimize.certify(
        maps.gaussian(key, (M, N), COUNT, dtype=basis.dtype), basis, POWER, noise
    ),
    "verify_rank": lambda key, basis, noise: optimize.verify_rank(key, basis, R, POWER, noise),
    "verify_water_filling": lambda key, basis, noise: optimize.verify_water_filling(
        key, basis, [2.0, 1.0], N, POWER, 0.1
    ),
    "design_map": lambda key, basis, noise: optimize.design_map(
        key, basis, N, POWER, noise, limit=optimize.PowerCap(4.0)
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    list(zip(CALLS, [np.complex64, np.complex64, np.float32, np.complex64, np.float32], strict=True)),
)
def test_lowers_for_accelerators_at_full_precision(monkeypatch, name, dtype):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")  # batch the starts, as on an accelerator
    arguments = jax.random.key(0), BASIS.astype(dtype), NOISE.astype(dtype)
    assert_lowers_cleanly(lambda *arguments: jax.tree.leaves(CALLS[name](*arguments)), *arguments)
