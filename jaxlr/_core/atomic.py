"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *, force: bool = False) -> None:
    """Raise the `OSError` that writing `path` would, so that a long job can fail before it starts."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a device or a pipe. Give the name of an ordinary file.")
    if target.exists() and not force:
        raise _already_exists(path)
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{path}: the folder {target.parent} is read-only. Choose another.")


@contextmanager
def atomic_write(path: PathLike, *, force: bool = False) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` once the block ends without an error.

    Until then an earlier file at `path` is untouched. Only `force` replaces one.
    """
    check_writable(path, force=force)
    target = Path(os.path.realpath(path))  # write through a symbolic link, not over it
    # Not `tempfile`, whose files only their owner can read.
    draft = target.with_name(f".jaxlr-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # no earlier file, or a file system without modes
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if force:
            os.replace(draft, target)
        else:
            _publish_new(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Until then a power cut could undo the new name."""
    with suppress(OSError):  # Windows and some network drives cannot
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _publish_new(draft: Path, target: Path) -> None:
    """Give `draft` the name `target`, unless someone else has taken it in the meantime."""
    try:
        try:
            os.link(draft, target)
        except OSError:
            # FAT and some network drives have no hard links: claim the name, then fill it.
            target.touch(exist_ok=False)
            os.replace(draft, target)
    except FileExistsError:
        raise _already_exists(target) from None


def _already_exists(path: PathLike) -> FileExistsError:
    return FileExistsError(
        f"{path} already exists. Choose another name, or replace it with --force (in Python, force=True)."
    )
