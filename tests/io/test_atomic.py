import os

import pytest

from jaxlr._core.atomic import atomic_write, check_writable


def write(path, content=b"new", *, force=False, meanwhile=lambda: None):
    with atomic_write(path, force=force) as file:
        file.write(content)
        meanwhile()


def fail(*_):
    raise OSError("not possible")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.bin"


def test_only_force_replaces(path):
    write(path, b"old")
    with pytest.raises(FileExistsError, match="--force"):
        write(path)
    assert path.read_bytes() == b"old"
    write(path, force=True)
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


def test_failure_halfway_leaves_the_earlier_file_whole(path):
    path.write_bytes(b"old")
    with pytest.raises(OSError, match="not possible"):
        write(path, force=True, meanwhile=fail)
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("hard_links", [True, False])
def test_file_that_appears_meanwhile_is_kept(path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", fail)
    with pytest.raises(FileExistsError, match="--force"):
        write(path, meanwhile=lambda: write(path, b"theirs"))
    assert path.read_bytes() == b"theirs"
    assert list(path.parent.iterdir()) == [path]


def test_permissions_are_those_of_a_plain_write(path):
    plain = path.with_name("plain")
    plain.touch()
    write(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    write(path, force=True)
    assert path.stat().st_mode & 0o777 == 0o600


def test_symbolic_link_is_followed(path):
    link = path.with_name("link")
    link.symlink_to(path)
    write(link)
    assert link.is_symlink()
    assert path.read_bytes() == b"new"


def test_bad_destinations(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        check_writable(tmp_path, force=True)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        check_writable(tmp_path / "absent" / "result.npy")


@pytest.mark.parametrize("force", [False, True])
def test_the_folder_is_synced_once_the_file_has_its_name(path, monkeypatch, force):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append((os.fstat(handle).st_ino, path.exists())))
    write(path, force=force)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]
