"""JAX's persistent cache, turned on for as long as one of our entry points runs."""

import functools
import hashlib
import os
import platform
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

from ppmodels._core.threads import Shared, cores
from ppmodels._core.unstable import reopen_compilation_cache

_FOLDER = "jax_compilation_cache_dir"
_MOST_BYTES = 500_000_000
_SECONDS_BETWEEN_SWEEPS = 3600
# JAX warns of an entry that it cannot read or write, and compiles as usual.
CACHE_WARNINGS = "Error (reading|writing) persistent compilation cache"


@contextmanager
def _cache_turned_on() -> Iterator[None]:
    """A user's own cache is left as they set it."""
    folder = None if getattr(jax.config, _FOLDER) else _private_folder()
    if folder is None:
        yield
        return
    ours = {_FOLDER: str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    theirs = {name: getattr(jax.config, name) for name in ours}
    try:
        _configure(ours)
        yield
    finally:
        _configure(theirs)


keeping_code = Shared(_cache_turned_on)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reopen_compilation_cache()


def _private_folder() -> Path | None:
    """Under ``PPMODELS_CACHE_DIR`` or the user's cache. Entries are run as code, so nobody else may write there."""
    chosen = os.environ.get("PPMODELS_CACHE_DIR")
    root = Path(os.path.expanduser(chosen or f"{os.environ.get('XDG_CACHE_HOME') or '~/.cache'}/ppmodels"))
    if chosen == "" or not (chosen or root.is_absolute()):
        return None
    folder = root.absolute() / _processor()
    with suppress(OSError):
        for each in (root, folder):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = each.stat()
            if hasattr(os, "getuid") and (
                status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            ):
                return None
        swept = root / "swept"
        if not swept.exists() or time.time() - swept.stat().st_mtime > _SECONDS_BETWEEN_SWEEPS:
            swept.touch()
            remove_oldest(root, _MOST_BYTES)
        return folder
    return None


def remove_oldest(root: Path, most_bytes: int) -> None:
    """JAX's own limit would list the whole folder at every write."""
    entries = [(path.stat(), path) for path in root.glob("cpu-*/*-cache")]
    for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        most_bytes -= status.st_size
        if most_bytes < 0 or not status.st_size:
            path.unlink(missing_ok=True)


@functools.cache
def _processor() -> str:
    """Its instructions and how many cores are ours, since the machines of a cluster share their home folders."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        described = sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    except OSError:
        described = [platform.node(), platform.processor()]
    return "cpu-" + hashlib.sha256(f"{platform.platform()} {described} {cores()}".encode()).hexdigest()[:16]
