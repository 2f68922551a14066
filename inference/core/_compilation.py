"""Where the compiled code of a model is kept.

The library's own code is kept for good, by the model's structure. A user's code may read a global, a closure or an
attribute that has changed since, so it is traced again for every fit and kept by what it computes. Only the last few
are kept, so that memory stays flat.
"""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.digest import traced_digest
from ppmodels._core.hoisting import Hoisted, hoist
from ppmodels._core.unstable import quick_compiler_options
from ppmodels.inference.core._program import Program, TracedProgram
from ppmodels.models import Model
from ppmodels.terms import Term
from ppmodels.terms.core._whole import Function as FunctionTerm

_MOST_KEPT = 4
# A program of so few numbers takes far longer to compile than to run.
_SMALL = 100_000

Function = Callable[..., Any]
_READ_SITES: set[Function] = set()


def reads_sites(function: Function) -> Function:
    """Marks a function that needs a ``Program`` itself, and not only its ``params`` and its ``objective``."""
    _READ_SITES.add(function)
    return function


@dataclass(frozen=True)
class _Layout:
    """A pytree's structure as a static argument. Two with the same ``key`` share compiled code.

    ``order`` is that in which the leaves are passed.
    """

    tree: Any = field(compare=False)
    order: list[int] = field(compare=False)
    key: Hashable


def _steady_order(tree: Any, first: int = 0) -> list[int]:
    """Of a tree's leaves. NumPyro's own order of a prior's fields changes by process, and so would the code."""
    node = tree.node_data()
    if node is None:
        return [first]
    parts = []
    for child in tree.children():
        parts.append(_steady_order(child, first))
        first += child.num_leaves
    if issubclass(node[0], dist.Distribution) and len(names := node[0].gather_pytree_data_fields()) == len(parts):
        parts = [part for _, part in sorted(zip(names, parts, strict=True))]
    return [index for part in parts for index in part]


def _run(function: Function, static: Any, layout: _Layout, passed: Any, args: Any) -> Any:
    leaves = [passed[k] for k in np.argsort(layout.order)]
    return function(jax.tree.unflatten(layout.tree, leaves), *args, **dict(static))


def _new_compiler(is_small: bool) -> Any:
    """A compiled ``_run`` with a store of its own, which is freed with it."""
    options = quick_compiler_options() if is_small else None
    return jax.jit(functools.partial(_run), static_argnums=(0, 1, 2), compiler_options=options)


_library_compiler = functools.cache(_new_compiler)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _compiler_for(key: Hashable, is_small: bool) -> Any:
    return _new_compiler(is_small)


class Runner:
    """Runs functions of a program whose arrays are arguments of the compiled code."""

    def __init__(self, program: Program | TracedProgram, key: Hashable | None) -> None:
        leaves, tree = jax.tree.flatten(program)
        self.layout = _Layout(tree, _steady_order(tree), tree)
        # Small arrays are quicker to pass with every call than to place on the device.
        self.leaves = [jax.device_put(leaf) if np.size(leaf) > 256 else leaf for leaf in leaves]
        is_small = self.size <= _SMALL
        self.compiled = _library_compiler(is_small) if key is None else _compiler_for(key, is_small)

    def with_data(self, packed: Any) -> "Runner":
        """For the same model on other packed data."""
        model, _, prior_weight = self.layout.tree.children()
        leaves, tree = jax.tree.flatten(packed)
        given = [*self.leaves[: model.num_leaves], *leaves, *self.leaves[-prior_weight.num_leaves :]]
        other = copy.copy(self)
        other.leaves = given
        if tree != self.layout.tree.children()[1]:
            whole = jax.tree.structure(replace(jax.tree.unflatten(self.layout.tree, self.leaves), packed=packed))
            other.layout = _Layout(whole, _steady_order(whole), whole)
        return other

    @property
    def size(self) -> int:
        """How many numbers the program holds."""
        return sum(np.size(leaf) for leaf in self.leaves)

    def __call__(self, function: Function, args: Any, static: dict[str, Any]) -> Any:
        passed = [self.leaves[k] for k in self.layout.order]
        return self.compiled(function, tuple(static.items()), self.layout, passed, args)


class ConstantsRunner:
    """Runs functions of a program that holds its data as constants. Those are lifted out of each trace."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.steps: dict[Hashable, tuple[Function, Hoisted]] = {}

    @functools.cached_property
    def traced(self) -> Runner:
        values = jax.eval_shape(lambda: [_free(site) for site in self.program.latent_sites()])
        traced = TracedProgram.of(self.program, tuple(each.size for each in values))
        return Runner(traced, jax.tree.structure(traced))

    @property
    def size(self) -> int:
        return self.traced.size

    def __call__(self, function: Function, args: Any, static: dict[str, Any]) -> Any:
        if function not in _READ_SITES:
            return self.traced(function, args, static)
        leaves, tree = jax.tree.flatten(args)
        key = function, tuple(static.items()), tree, tuple(map(np.shape, leaves))
        if key not in self.steps:
            step = hoist(functools.partial(function, self.program, **static), *args)
            self.steps[key] = _step_compilers(function)(step.operations), step
        compiled, step = self.steps[key]
        return compiled(step, *args)


def _free(site: dict[str, Any]) -> Any:
    return dist.biject_to(site["fn"].support).inv(site["value"])


@functools.cache
def _step_compilers(function: Function) -> Callable[[Hashable], Function]:
    """Compiled code for one step of a fit, by the operations that the last few models gave it."""

    @functools.lru_cache(maxsize=_MOST_KEPT)
    def compiler(operations: Hashable) -> Function:
        return jax.jit(lambda step, *args: step(*args))

    return compiler


def runner_for(program: Program) -> Runner | ConstantsRunner:
    model = program.model
    if model._is_function:
        return ConstantsRunner(program)
    if is_own_program(model):
        return Runner(program, (type(model).__name__, model.parameters, program_digest(program)))
    keys = tuple(term.code_key() for term in model._predictor.of_kind(FunctionTerm))
    return Runner(program, keys or None)


def _parts(node: Any) -> Iterator[Any]:
    """A model, and the terms, priors and transforms within it."""
    yield node
    for child in jax.tree.leaves(node, is_leaf=lambda each: each is not node and _is_part(each)):
        if child is not node and _is_part(child):
            yield from _parts(child)


def _is_part(node: Any) -> bool:
    return isinstance(node, Model | Term | dist.Distribution | dist.transforms.Transform)


def is_own_program(model: Model) -> bool:
    """Whether a user wrote its NumPyro statements, or the class of a term or a prior."""
    if model._is_function or model._has_user_code:
        return True
    return any(type(part).__module__.split(".")[0] not in ("ppmodels", "numpyro") for part in _parts(model))


def prior_program(model: Model, records: Any) -> Program:
    """A program whose latent sites are the prior's. Only a user's function needs the data for that."""
    return Program(model, model.pack(records) if model._is_function else None, np.float64(1))


def program_digest(program: Program) -> str:
    """Of the log density, its gradient and the reported parameters."""

    def outputs(program: Program, z: Any) -> Any:
        return jax.value_and_grad(program.objective, has_aux=True)(z), program.params(z)

    # The vector has at most as many entries as the parameters.
    size = sum(math.prod(each.shape) for each in program.model.parameters)
    return traced_digest(outputs, program, jax.ShapeDtypeStruct((size,), float))
