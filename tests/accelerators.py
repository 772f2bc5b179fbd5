"""What can be proved about a TPU or a GPU without one."""

import re

import jax


def assert_lowers_cleanly(function, *arguments):
    """It lowers for both, with no host callback, no double precision, and products at full precision."""
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"[<x]f64>", text)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    return text
