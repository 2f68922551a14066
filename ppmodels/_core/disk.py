"""A folder of bytes by key, which any number of processes may share. Whatever goes wrong counts as a miss."""

import hashlib
import os
import stat
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 500_000_000
# Of the writes, about one in so many looks for old entries to remove.
_WRITES_PER_SWEEP = 64
_CHECKSUM_BYTES = 32
_SUFFIX = ".ppcode"


def cache_folder() -> Path | None:
    """``PPMODELS_CACHE_DIR``, or a folder in the user's cache. None if that variable is empty, or there is no home."""
    chosen = os.environ.get("PPMODELS_CACHE_DIR")
    if chosen is not None:
        return Path(chosen).expanduser() if chosen else None
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "ppmodels" if base.is_absolute() else None


def read(folder: Path, key: str) -> bytes | None:
    """What was written under a hexadecimal key, if it is there and whole."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        if not _is_private(folder):
            return None
        stored = path.read_bytes()
    except OSError:
        return None
    packed = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(key, packed):
        return None
    with suppress(OSError):
        path.touch()
    return zlib.decompress(packed)


def write(folder: Path, key: str, content: bytes) -> None:
    """Under another name first, so that a reader never sees a part of it."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        packed = zlib.compress(content, 1)
        handle, draft = tempfile.mkstemp(suffix=_SUFFIX, dir=folder)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(key, packed) + packed)
        os.replace(draft, folder / f"{key}{_SUFFIX}")
        if int(key, 16) % _WRITES_PER_SWEEP == 0:
            remove_oldest(folder, _MOST_BYTES)


def remove_oldest(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last, up to a total size."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            path.unlink(missing_ok=True)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(folder: Path) -> bool:
    """The entries are run as code, so nobody else may be able to put one there."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
