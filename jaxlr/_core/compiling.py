"""How hard XLA works on one program. The options belong to that program, and change no global setting."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxlr._core.checks import is_concrete

# Of XLA's CPU backend. Level 1 runs nearly as fast as 2. Level 0 compiles in half the time of 1, and small
# trials then take three times as long. Level 3 compiles more slowly and runs no faster.
FULL_EFFORT = 2
# Generating and timing kernels for each product is most of a GPU's compiling, and gains little on thin ones.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def cpu_options(effort: int) -> dict[str, Any]:
    """XLA's options for an effort of 0, 1 or `FULL_EFFORT`."""
    options: dict[str, Any] = {"xla_backend_optimization_level": effort}
    if effort == FULL_EFFORT:
        return options | {"xla_cpu_prefer_vector_width": 512}  # AVX-512, where there is one
    if jax.__version_info__ < (0, 11):  # its older code generator, since removed, compiles twice as fast
        options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_cpu_parallel_codegen_split_count": 1}


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA has. They only tune the speed."""
    return dict(_accepted(tuple(options.items()))) if options else {}


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    try:
        jax.jit(lambda value: value).lower(np.float32(0)).compile(compiler_options=dict(options))
    except Exception as error:  # its type depends on the version and on the compilation cache
        others = tuple(option for option in options if option[0] not in str(error))
        if others == options:
            raise
        return _accepted(others)
    return options


def quick_jit(function: Callable[Parameters, Result], *static: int) -> Callable[Parameters, Result]:
    """`jax.jit`, with less effort for a direct call on a CPU. Only an outermost `jit` takes options."""
    nested = jax.jit(function, static_argnums=static)
    outermost = functools.cache(
        lambda: jax.jit(function, static_argnums=static, compiler_options=accepted(cpu_options(1)))
    )

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        # Under a jit even an operation on a constant is traced.
        is_direct = is_concrete(arguments, keywords) and is_concrete(jax.device_put(np.float32(0)))
        is_chosen = jax.config.values.get("jax_disable_most_optimizations")
        is_quick = is_direct and not is_chosen and jax.default_backend() == "cpu"
        return (outermost() if is_quick else nested)(*arguments, **keywords)

    return call


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes objects by the million that are no garbage, which Python would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
