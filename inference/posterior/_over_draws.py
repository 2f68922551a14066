"""A function of one draw, applied to many chunks of draws without running its Python for each."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from ppmodels._core.hoisting import Hoisted, hoist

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

    def __call__(self, *chunk: Any) -> Any:
        if self.is_worth_compiling and self.step is None:
            self.step = jax.device_put(hoist(self._with_data_concrete, *jax.tree.map(lambda rows: rows[0], chunk)))
        if self.step is None:
            return jax.vmap(self.function)(*chunk)
        return _compiled(self.step.operations)(self.step, *chunk)

    def _with_data_concrete(self, *draw: Any) -> Any:
        """What does not depend on the draw is computed at once, as it is under ``vmap``."""
        with jax.ensure_compile_time_eval():
            return self.function(*draw)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _compiled(operations: Hashable) -> Callable[..., Any]:
    """One draw after another, since one draw's arrays fit the processor's cache and a chunk's do not."""
    return jax.jit(lambda step, *chunk: jax.lax.map(lambda draw: step(*draw), chunk))
