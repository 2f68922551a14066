"""Float64 inside our entry points, without touching JAX's global setting."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from ppmodels._core.kept_code import keeping_code

P = ParamSpec("P")
R = TypeVar("R")


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with 64-bit JAX, and keep what it compiles on disk. Both are local to the thread."""

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), keeping_code():
            return function(*args, **kwargs)

    return scoped


def check_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "JAX is in float32, which is too coarse for a point process's times and for sums over its events. Call "
            "numpyro.enable_x64() first, or use pp.fit or model.log_likelihood, which work in float64 by themselves."
        )
