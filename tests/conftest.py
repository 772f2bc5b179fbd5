import collections
import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the suite's time is compiling, so it is done lightly, and shared between workers and runs.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# Each worker has one core, and tracing makes objects by the million that are no garbage.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_parallel_codegen_split_count=1"
gc.set_threshold(100_000, 20, 20)
if jax.__version_info__ < (0, 11):  # its older code generator, since removed, compiles three times as fast
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-extra", action="store_true", help="leave out the cases that are marked extra")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--no-extra"):
        seen, extra = collections.Counter(), []
        for item in items:
            seen[item.function] += 1
            mark = item.get_closest_marker("extra")
            if mark and seen[item.function] > mark.kwargs.get("after", 0):
                extra.append(item)
        config.hook.pytest_deselected(items=extra)
        items[:] = [item for item in items if item not in extra]
    # The longest files go first, so that no worker is left with one of them at the end.
    items.sort(
        key=lambda item: item.path.stem not in ("test_docs", "test_accuracy", "test_sense", "test_recover")
    )


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """A compiled program holds up to a thousand memory maps, and at Linux's limit of 65,530 XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def data_folder():
    """The folder of real matrices, which are not part of the repository."""
    folder = os.environ.get("JAXLR_TEST_DATA")
    if not folder:
        pytest.skip("JAXLR_TEST_DATA is not set")
    return Path(folder)
