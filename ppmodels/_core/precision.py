"""How JAX runs inside our entry points: in float64 and on the CPU, with its settings elsewhere left alone."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.kept_code import CACHE_WARNINGS, keeping_code
from ppmodels._core.threads import ignoring_warnings
from ppmodels._core.unstable import jax_has_started

P = ParamSpec("P")
R = TypeVar("R")

FORKED = "JAX hangs in a forked process. Start processes with multiprocessing.get_context('spawn'), as mp_context= too."
_has_lost_threads = False
_thread = threading.local()


def _after_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with 64-bit JAX on the CPU, where NumPy and Numba share its arrays. Compiled code is kept."""

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        if _has_lost_threads:
            raise ValueError(FORKED)
        with jax.enable_x64(True), jax.default_device("cpu"):
            if getattr(_thread, "is_inside", False):
                return function(*args, **kwargs)
            _thread.is_inside = True
            try:
                with keeping_code, ignoring_warnings(CACHE_WARNINGS):
                    return function(*args, **kwargs)
            finally:
                _thread.is_inside = False

    return scoped


def check_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "JAX is in float32, which is too coarse for a point process's times and for sums over its events. Call "
            "numpyro.enable_x64() first, or use pp.fit or model.log_likelihood, which work in float64 by themselves."
        )


def array_module(*values: Any) -> Any:
    """NumPy for concrete parameters, which spares a simulation JAX's dispatch, and else JAX."""
    return np if all(isinstance(value, np.ndarray | np.generic | float | int) for value in values) else jnp
