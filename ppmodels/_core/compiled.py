"""Numba settings. Import it only inside functions: Numba loads slowly."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

from ppmodels._core.unstable import WITHOUT_REFERENCE_COUNTS, keep_on_disk

# With no home and a read-only install, Numba would make a folder named "~" in the working directory.
_MAY_CACHE = bool(
    os.path.expanduser("~") != "~" or os.access(os.path.dirname(__file__), os.W_OK) or os.environ.get("NUMBA_CACHE_DIR")
)


def _source_digest() -> str:
    """A compiled function holds the code of all that it calls, so a change in any file makes it stale."""
    folders = {Path(import_module(f"ppmodels{part}").__path__[0]) for part in ("", ".inference", ".diagnostics")}
    digest = hashlib.sha256()
    for path in sorted({path for folder in folders for path in folder.rglob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE = _source_digest()


def _cached_if_possible(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        dispatcher = numba.njit(**options)(function)
        if _MAY_CACHE:
            with suppress(RuntimeError):  # Numba found no folder to write in, so each process compiles for itself
                keep_on_disk(dispatcher, _SOURCE)
        return dispatcher

    return decorate


# Contraction and reciprocals let loops use vector instructions. Sums are never reordered, so results are repeatable.
compiled = _cached_if_possible(nogil=True, error_model="numpy", fastmath={"contract", "nnan", "ninf", "nsz"})
# For short functions that allocate nothing and are called millions of times. Counting their references to arrays would
# take longer than their work, most of all on several threads.
_LEAN = {"nogil": True, "error_model": "numpy", **WITHOUT_REFERENCE_COUNTS}
lean = _cached_if_possible(fastmath={"contract", "nnan", "ninf", "nsz"}, **_LEAN)
# The same for long sums, which are quick only if they may be added in any order. One machine still gives one result.
reordered = _cached_if_possible(fastmath={"contract", "nnan", "ninf", "nsz", "reassoc"}, **_LEAN)
# For loops in which a log density may be -inf.
careful = _cached_if_possible(nogil=True, error_model="numpy")
lean_careful = _cached_if_possible(**_LEAN)
inlined = numba.njit(inline="always", error_model="numpy", fastmath={"contract", "nnan", "ninf", "nsz"})
