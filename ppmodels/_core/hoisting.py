"""A JAX function as its operations and, apart from them, its numbers.

A user's function holds its data as constants. With those lifted out, two data sets of similar size give the same
operations, and so share compiled code.
"""

import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro

from ppmodels._core.digest import UNKNOWN, WITH_RULES, operations_digest
from ppmodels._core.unstable import evaluated, with_scalars_lifted

# The compiler does better if it sees these.
_LEFT_IN_PLACE = (0.0, 0.5, 1.0, 2.0, np.inf)
_LIBRARIES = (*jax.__path__, *numpyro.__path__, os.path.dirname(os.path.dirname(__file__)))


@dataclass(frozen=True)
class Operations:
    """Two are equal if they compute the same from the same numbers."""

    digest: str
    outputs: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hoisted:
    """A pytree that can be called like the function, with arguments of the shapes that it was traced for."""

    arrays: list[Any]
    scalars: Any
    operations: Operations = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        constants = [*self.arrays, *(self.scalars[k] for k in range(len(self.scalars)))]
        outputs = evaluated(self.operations.jaxpr, constants, jax.tree.leaves(args))
        return jax.tree.unflatten(self.operations.outputs, outputs)


def hoist(function: Callable[..., Any], *args: Any) -> Hoisted:
    # A new function each time, as JAX remembers a trace by the function's identity.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    jaxpr, scalars = with_scalars_lifted(traced.jaxpr, lambda x: not (np.isnan(x) or abs(x) in _LEFT_IN_PLACE))
    digest = f"{UNKNOWN}{uuid.uuid4().hex}" if _has_own_rule(jaxpr) else operations_digest(jaxpr)
    return Hoisted(list(traced.consts), np.array(scalars), Operations(digest, jax.tree.structure(shapes), jaxpr))


def _has_own_rule(jaxpr: Any) -> bool:
    """A user's rule for a derivative is Python, and may hold numbers that no trace of the function shows."""
    for equation in jaxpr.eqns:
        for inner in _inner_jaxprs(list(equation.params.values())):
            source = inner.debug_info.func_filename or ""
            if equation.primitive.name in WITH_RULES and not source.startswith(_LIBRARIES):
                return True
            if _has_own_rule(inner):
                return True
    return False


def _inner_jaxprs(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield getattr(value, "jaxpr", value)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _inner_jaxprs(each)
