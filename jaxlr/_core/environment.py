"""What a result was computed with."""

import functools
import hashlib
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any


def describe_devices(devices: Sequence[Any] | None = None) -> str:
    """Such as "cpu" or "4 x TPU v4 on 2 hosts"; by default, of the default device."""
    import jax  # `jaxlr --version` reads this module

    devices = jax.local_devices()[:1] if devices is None else devices
    hosts = len({device.process_index for device in devices})
    count = f"{len(devices)} x " if len(devices) > 1 else ""
    return f"{count}{devices[0].device_kind}{f' on {hosts} hosts' if hosts > 1 else ''}"


def version_of(package: str) -> str:
    """The installed version of a package."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


@functools.cache
def source_digest() -> str:
    """Tells apart two states of jaxlr that carry the same version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
