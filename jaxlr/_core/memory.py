"""Refuse work that cannot fit in memory before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

_VARIABLE = "JAXLR_MEMORY_LIMIT"
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def require_memory(size: int, what: str, alternative: str, device: Any = None) -> None:
    """Raise `ValueError` if `size` bytes exceed the limit, of the host or of a JAX `device`.

    `what` is a noun phrase for the thing to be built, and `alternative` says what to do instead.
    """
    limit = memory_limit(device)
    if size > limit:
        owner = "the device" if _device_memory(device) else "this machine"
        raise ValueError(
            f"{what} needs {format_bytes(size)}, over the memory limit of {format_bytes(limit)} "
            f"(half of {owner}'s memory, or {_VARIABLE} in bytes). {alternative}"
        )


def require_device_memory(size: int, what: str, alternative: str) -> None:
    """`require_memory` for an array that JAX will make, on its default device."""
    import jax

    chosen = jax.config.values["jax_default_device"]  # None, a platform or a device
    is_device = isinstance(chosen, jax.Device)
    require_memory(size, what, alternative, chosen if is_device else jax.local_devices(backend=chosen)[0])


def memory_limit(device: Any = None) -> int:
    """The most bytes one job may ask for: half of the memory, which leaves room to compute."""
    setting = os.environ.get(_VARIABLE)
    if not setting:
        return (
            _device_memory(device) or min([_physical_memory(), *_cgroup_limits(), *_address_limits()])
        ) // 2
    with suppress(ValueError, OverflowError):
        if (limit := int(float(setting))) > 0:
            return limit
    raise ValueError(f"{_VARIABLE} is {setting!r}. Set it to a positive number of bytes, such as 8e9.")


def format_bytes(size: float) -> str:
    """Spell a size for people: `format_bytes(1536) == "1.5 KiB"`."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024:
            return f"{round(size, 1):g} {unit}"
        size /= 1024
    return f"{size:.3g} EiB"


def _device_memory(device: Any) -> int | None:
    """What an accelerator may allocate. A CPU does not say, and has the host's memory."""
    statistics = None if device is None else device.memory_stats()
    return (statistics or {}).get("bytes_limit")


def _physical_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED_MEMORY


def _address_limits() -> list[int]:
    """That of `ulimit -v`, which some batch schedulers set."""
    with suppress(ImportError):  # Windows has none
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return [limit]
    return []


def _cgroup_limits() -> list[int]:
    """The limits that a container or a batch scheduler puts on this process's group and its parents."""
    groups = {Path()}
    with suppress(OSError):
        for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(name.lstrip("/"))
                groups.update([group, *group.parents])
    limits = []
    for group in groups:
        version_2 = _CGROUP_ROOT / group / "memory.max"
        version_1 = _CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"
        for file in (version_2, version_1):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int(file.read_text()))
    return limits
