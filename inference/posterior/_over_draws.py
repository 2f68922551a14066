"""A function of one draw, applied to many chunks of draws without running its Python for each."""

import functools
import threading
from collections.abc import Callable, Hashable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from ppmodels._core.hoisting import Hoisted, hoist
from ppmodels._core.parallel import run_each
from ppmodels._core.threads import cores

_MOST_KEPT = 8


class OverDraws:
    """Like ``jax.vmap(function)``, for chunks of one shape.

    The function prepares its data in NumPy and then takes many small steps in JAX. Traced once, it does the first only
    once, and the steps are compiled together.
    """

    def __init__(self, function: Callable[..., Any], is_worth_compiling: bool) -> None:
        self.function = function
        self.is_worth_compiling = is_worth_compiling
        self.step: Hoisted | None = None
        self.has_run = False

    def __call__(self, *chunk: Any) -> Any:
        if self.is_worth_compiling and self.step is None:
            self.step = jax.device_put(hoist(self._with_data_concrete, *jax.tree.map(lambda rows: rows[0], chunk)))
        if self.step is None:
            return jax.vmap(self.function)(*chunk)
        compiled = functools.partial(_compiled(self.step.operations), self.step)
        parts = _parts(chunk)
        # The first call compiles, which the threads would each do.
        threads = self.has_run and len(parts) > 1
        results = run_each(lambda part: jax.device_get(compiled(*part)), parts, None, "", False, threads=threads)
        self.has_run = True
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *results)

    def _with_data_concrete(self, *draw: Any) -> Any:
        """What does not depend on the draw is computed at once, as it is under ``vmap``."""
        with jax.ensure_compile_time_eval():
            return self.function(*draw)


def _parts(chunk: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """Equal parts, up to one for each core. Work that is on a thread already stays whole."""
    size = len(jax.tree.leaves(chunk)[0])
    most = cores() if threading.current_thread() is threading.main_thread() else 1
    length = size // max(n for n in range(1, most + 1) if size % n == 0)
    return [jax.tree.map(itemgetter(slice(first, first + length)), chunk) for first in range(0, size, length)]


@functools.lru_cache(maxsize=_MOST_KEPT)
def _compiled(operations: Hashable) -> Callable[..., Any]:
    """One draw after another, since one draw's arrays fit the processor's cache and a chunk's do not."""
    return jax.jit(lambda step, *chunk: jax.lax.map(lambda draw: step(*draw), chunk))
