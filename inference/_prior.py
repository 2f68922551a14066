"""Draws from a model's prior."""

from typing import Any

import jax
import numpy as np
from numpyro import handlers

from ppmodels._core.threads import numpyro_lock
from ppmodels.data._replicates import Records
from ppmodels.inference._density import Program, compiled_code
from ppmodels.models import Model

_AT_ONCE = 100


def prior_draws(model: Model, records: Records, n: int, seed: int) -> dict[str, np.ndarray]:
    """Shaped ``(1, n, ...)``. Raises NotImplementedError if the prior is improper, or has a factor."""
    program = Program(*model._prior_program(records), np.float64(1))
    compiled, structure = compiled_code(program, records)
    leaves = jax.tree.leaves(program)
    parts = [jax.device_get(compiled(_draws, (), structure, leaves, (seed, k))) for k in range(-(-n // _AT_ONCE))]
    draws = {each.name: np.concatenate([part[each.name] for part in parts])[:n] for each in model._parameters}
    return {name: values[None] for name, values in model._as_reported(draws, records).items()}


def _draws(program: Program, seed: Any, batch: Any) -> Any:
    def one(key: Any) -> Any:
        with numpyro_lock, handlers.trace() as trace, handlers.seed(rng_seed=key):
            params = program.statements()
        if any(site.get("infer", {}).get("is_auxiliary") and site["is_observed"] for site in trace.values()):
            raise NotImplementedError("a numpyro.factor weights it")
        return params

    return jax.lax.map(one, jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), _AT_ONCE))
