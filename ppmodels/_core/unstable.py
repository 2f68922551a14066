"""Every use of another library's private or experimental interface. ``tests/_core/test_unstable.py`` tries each.

Each is looked up when it is used, so that a change in one library breaks only what needs it.
"""

import functools
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

# Numba then counts no references to arrays.
WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def evaluated(jaxpr: Any, constants: list[Any], arguments: list[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def with_scalars_lifted(jaxpr: Any, is_lifted: Callable[[float], bool]) -> tuple[Any, list[float]]:
    """A trace with some of its float64 literals as further constants, and their values."""
    from jax.extend import core

    variables: list[Any] = []
    scalars: list[float] = []

    def lifted(atom: Any) -> Any:
        is_scalar = isinstance(atom, core.Literal) and not atom.aval.shape and atom.aval.dtype == np.float64  # type: ignore[attr-defined]
        if not is_scalar or not is_lifted(float(atom.val)):
            return atom
        scalars.append(float(atom.val))
        variables.append(core.Var(atom.aval))
        return variables[-1]

    equations = [each.replace(invars=[lifted(atom) for atom in each.invars]) for each in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, constvars=[*jaxpr.constvars, *variables]), scalars


def buffer_callback(function: Callable[..., None], results: Any) -> Callable[..., Any]:
    from jax.experimental.buffer_callback import buffer_callback

    return buffer_callback(function, results, vmap_method="sequential")


def ordered_callback(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    from jax.experimental import io_callback

    return io_callback(function, results, *arguments, ordered=True)


def reopen_compilation_cache() -> None:
    """JAX reads the cache's settings only once, unless it is told to."""
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()


def jax_has_started() -> bool:
    from jax._src import xla_bridge

    return xla_bridge.backends_are_initialized()


@functools.cache
def quick_compiler_options() -> dict[str, Any]:
    """For XLA's older code generator, if it still has one. That takes half the time, and on small arrays is as good."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


def numpyro_handlers() -> list[Any]:
    """Those in force, from the outermost."""
    from numpyro.primitives import _PYRO_STACK

    return _PYRO_STACK


def forks(executor: Any) -> bool:
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


def keep_on_disk(dispatcher: Any, stamp: str) -> None:
    """Numba's ``cache=True``, but an entry that is damaged, unwritable or made under another stamp is a miss."""
    dispatcher._cache = _checked_cache()(dispatcher.py_func, stamp)


@functools.cache
def _checked_cache() -> Any:
    from numba.core import caching, serialize

    class Files(caching.IndexDataCacheFile):
        """The index and an entry are written apart, so each entry says what it is for. zlib adds a checksum."""

        def save(self, key: Any, data: Any) -> None:
            super().save(key, zlib.compress(serialize.dumps((key, self._source_stamp, data)), 1))

        def load(self, key: Any) -> Any:
            with suppress(Exception):
                own, stamp, data = pickle.loads(zlib.decompress(super().load(key)))
                return data if (own, stamp) == (key, self._source_stamp) else None

        def _load_index(self) -> dict[Any, str]:
            with suppress(Exception):
                return super()._load_index()
            return {}

    class Cache(caching.FunctionCache):
        def __init__(self, function: Any, stamp: str) -> None:
            super().__init__(function)
            self._cache_file = Files(self._cache_path, self._impl.filename_base, stamp)

        def save_overload(self, signature: Any, result: Any) -> None:
            with suppress(OSError):
                super().save_overload(signature, result)

    return Cache
