"""Draws from a model's prior."""

from typing import Any

import jax
import numpy as np
from numpyro import handlers

from ppmodels._core.threads import numpyro_lock
from ppmodels.data._replicates import Records
from ppmodels.inference.core._compilation import prior_program, reads_sites, runner_for
from ppmodels.inference.core._program import Program
from ppmodels.models import Model

_AT_ONCE = 100


def prior_draws(model: Model, records: Records, n: int, seed: int) -> dict[str, np.ndarray]:
    """Shaped ``(1, n, ...)``. Raises NotImplementedError if the prior is improper, or has a factor."""
    run = runner_for(prior_program(model, records))
    parts = [jax.device_get(run(_draws, (seed, batch), {})) for batch in range(-(-n // _AT_ONCE))]
    draws = {each.name: np.concatenate([part[each.name] for part in parts])[:n] for each in model.parameters}
    return {name: values[None] for name, values in model.as_reported(draws, records).items()}


@reads_sites
def _draws(program: Program, seed: Any, batch: Any) -> Any:
    def one(key: Any) -> Any:
        with numpyro_lock, handlers.trace() as trace, handlers.seed(rng_seed=key):
            params = program.statements()
        if any(site.get("infer", {}).get("is_auxiliary") and site["is_observed"] for site in trace.values()):
            raise NotImplementedError("a numpyro.factor weights it")
        return params

    return jax.lax.map(one, jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), _AT_ONCE))
