"""The one module that knows how ArviZ 0.23 and ArviZ 1.x differ. It imports ArviZ when first needed."""

import functools
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppmodels._core.plotting import prepare_matplotlib
from ppmodels._core.threads import ignoring_warnings, keeping_warning_filters

_lock = threading.RLock()
_REFUSAL = "no_log_likelihood"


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


class NoLikelihoodError(TypeError, ValueError):
    """ArviZ's own error for this is a ``TypeError``."""


def container(groups: dict[str, Any], attrs: dict[str, Any], refusal: str | None = None) -> Any:
    """xarray Datasets by group name, as an ``InferenceData`` (0.23) or a ``DataTree`` (1.x).

    With a ``refusal``, that is the error when ArviZ looks for a log-likelihood.
    """
    attrs = attrs if refusal is None else attrs | {_REFUSAL: refusal}
    if _is_legacy():
        return (_arviz().InferenceData if refusal is None else _refusing())(attrs=attrs, **groups)
    import xarray

    return (xarray.DataTree if refusal is None else _refusing()).from_dict({"/": xarray.Dataset(attrs=attrs), **groups})


@functools.cache
def _refusing() -> Any:
    import xarray

    base: Any = _arviz().InferenceData if _is_legacy() else xarray.DataTree

    class Unscorable(base):
        __slots__ = ()

        def __getattr__(self, name: str) -> Any:
            # Everyone else who asks, as with hasattr, must get the usual error.
            if name == "log_likelihood" and sys._getframe(1).f_code.co_name.startswith("get_log_likelihood"):
                raise NoLikelihoodError(self.attrs.get(_REFUSAL, "There is no log-likelihood."))
            return super().__getattr__(name) if hasattr(base, "__getattr__") else object.__getattribute__(self, name)

        def __reduce_ex__(self, protocol: Any) -> Any:
            return _blank_unscorable, (), super().__reduce_ex__(2)[2]

    return Unscorable


def _blank_unscorable() -> Any:
    return object.__new__(_refusing())
