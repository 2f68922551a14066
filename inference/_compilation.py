"""Where the compiled code of a model is kept.

The library's own code is kept for good, by the model's structure. A user's code may read a global, a closure or an
attribute that has changed since, so it is traced again for every fit and kept by what it computes. Only the last few
are kept, so that memory stays flat.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ppmodels._core.digest import traced_digest
from ppmodels.data._replicates import Records
from ppmodels.models import Model
from ppmodels.models._function import FunctionModel
from ppmodels.models._intensities import Custom

_MOST_KEPT = 4
_PLACES = 7


@dataclass(frozen=True)
class Structure:
    """A pytree's structure as a static argument. Two with the same ``key`` share compiled code."""

    tree: Any = field(compare=False)
    key: Hashable


def _run(function: Callable[..., Any], static: Any, structure: Structure, leaves: Any, args: Any) -> Any:
    return function(jax.tree.unflatten(structure.tree, leaves), *args, **dict(static))


def new_compiler() -> Any:
    """A compiled ``_run`` with a store of its own, which is freed with it."""
    return jax.jit(functools.partial(_run), static_argnums=(0, 1, 2))


@functools.lru_cache(maxsize=_MOST_KEPT)
def compiler_for(key: Hashable) -> Any:
    return new_compiler()


def _parts(node: Any) -> Iterator[Any]:
    """A model, and the models, priors and transforms within it."""
    yield node
    for child in jax.tree.leaves(node, is_leaf=lambda each: each is not node and _is_part(each)):
        if child is not node and _is_part(child):
            yield from _parts(child)


def _is_part(node: Any) -> bool:
    return isinstance(node, Model | dist.Distribution | dist.transforms.Transform)


def is_own_program(model: Model) -> bool:
    """Whether a user wrote its NumPyro statements, or the class of a prior."""
    return isinstance(model, FunctionModel) or any(
        type(part).__module__.split(".")[0] not in ("ppmodels", "numpyro") for part in _parts(model)
    )


def own_intensities(model: Model) -> list[Custom]:
    forms = [getattr(part, "_form", None) for part in _parts(model)]
    return [form for form in forms if isinstance(form, Custom)]


def intensity_key(form: Custom, records: Records) -> Hashable:
    """It does not depend on the size of the data, so one function has one place among those kept."""
    places = jax.ShapeDtypeStruct((_PLACES, getattr(records[0], "dim", 1)), float)
    params = {each.name: jax.ShapeDtypeStruct(each.shape, float) for each in form.parameters}

    def total(params: Any, places: Any) -> Any:
        rate = form.rate(params)
        found = jnp.sum(rate.values(places))
        if rate.integral is not None:
            found += jnp.sum(rate.integral(places[:, 0], places[:, 0] + 1))
        return found

    functions = [getattr(each, "__self__", each) for each in (form.function, form.integral)]
    return *map(id, functions), traced_digest(jax.value_and_grad(total), params, places)
