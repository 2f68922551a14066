"""A digest of what a JAX function computes. It changes with any global, closure or attribute that is read."""

import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Their rules are Python functions, which show only in the trace of a derivative.
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
UNKNOWN = "unknown-"


def traced_digest(function: Callable[..., Any], *args: Any) -> str:
    """Of the operations and constants in a trace, which is the same in every process.

    A function that cannot be traced, or that calls back to Python, gets a digest that nothing else has.
    """
    digest = hashlib.sha256()
    try:
        # A new function each time, as JAX remembers a trace by the function's identity.
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        digest.update(str(jax.tree.structure(shapes)).encode())
        _add(digest, traced)
    except Exception:  # whoever compiles the function meets any real error, and reports it
        return f"{UNKNOWN}{uuid.uuid4().hex}"
    return digest.hexdigest()


def operations_digest(jaxpr: Any) -> str:
    """Of a trace, without the values of its outermost constants."""
    digest = hashlib.sha256()
    try:
        _add_operations(digest, jaxpr)
    except ValueError:
        return f"{UNKNOWN}{uuid.uuid4().hex}"
    return digest.hexdigest()


def _add(digest: Any, value: Any) -> None:
    if hasattr(value, "eqns"):
        _add(digest, list(getattr(value, "consts", ())))
        _add_operations(digest, getattr(value, "jaxpr", value))
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for each in value:
            _add(digest, each)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        _add(digest, jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    else:
        digest.update(f"{value!r};".encode())


def _add_operations(digest: Any, jaxpr: Any) -> None:
    numbers: dict[Any, int] = {}

    def add_variables(variables: Any) -> None:
        digest.update(b"(")
        for variable in variables:
            digest.update(str(variable.aval).encode())
            if hasattr(variable, "val"):  # a literal
                _add(digest, variable.val)
            else:
                digest.update(f"#{numbers.setdefault(variable, len(numbers))};".encode())

    add_variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if "callback" in name:
            raise ValueError("What Python computes cannot be seen in a trace.")
        digest.update(name.encode())
        add_variables(equation.invars)
        add_variables(equation.outvars)
        for key, value in sorted(equation.params.items()):
            if name not in WITH_RULES or hasattr(value, "eqns"):
                _add(digest, (key, value))
    add_variables(jaxpr.outvars)
