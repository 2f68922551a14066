"""The one module that knows how ArviZ 0.23 and ArviZ 1.x differ. It imports ArviZ when first needed."""

import functools
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppmodels._core.plotting import prepare_matplotlib
from ppmodels._core.threads import ignoring_warnings, keeping_warning_filters

_lock = threading.RLock()


@contextmanager
def _quietly() -> Iterator[None]:
    """One thread at a time, as ArviZ swaps the process's warning filters while it works."""
    with _lock, keeping_warning_filters(), ignoring_warnings(), np.errstate(all="ignore"):
        yield


@functools.cache
def _arviz() -> Any:
    with _quietly():
        prepare_matplotlib()
        try:
            import arviz
        except (OSError, RuntimeError):  # ArviZ 0.23 writes the date under the home folder, and there may be none
            with _scratch_home():
                import arviz
    return arviz


@contextmanager
def _scratch_home() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def container(groups: dict[str, Any], attrs: dict[str, Any]) -> Any:
    """xarray Datasets by group name, as an ``InferenceData`` (0.23) or a ``DataTree`` (1.x)."""
    if _is_legacy():
        return _arviz().InferenceData(attrs=attrs, **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs), **groups})
