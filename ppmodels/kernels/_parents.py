"""The sampler of hidden parents, as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from ppmodels._core.precision import in_float64
from ppmodels._core.unstable import is_tracer, ordered_callback
from ppmodels.data._replicates import as_records
from ppmodels.inference import Job
from ppmodels.inference.structured._points import point_sampler
from ppmodels.models import Model
from ppmodels.structures import LatentPoints, PointSampler


class ParentsState(NamedTuple):
    """``z`` is the draw. The parents have no fixed shape, so they stay with the kernel, under the number ``chain``."""

    z: dict[str, jax.Array]
    chain: jax.Array


class ParentsKernel(MCMCKernel):
    """For ``pp.Thomas``, ``pp.MaternCluster`` or ``pp.NeymanScott``: the sampler of ``pp.fit``.

    Its draws are the parameters, in single precision. Chains must run one after another.

    Args:
        model: The cluster model.
        thin: The number of sweeps for each draw. The default is from their cost.
    """

    sample_field = "z"

    def __init__(self, model: Model, *, thin: int | None = None) -> None:
        if not isinstance(model, Model) or LatentPoints not in model.offers:
            raise ValueError(f"ParentsKernel takes a cluster model such as pp.Thomas(); got {model!r}.")
        self._model = model
        self._thin = thin
        self._chains: list[tuple[PointSampler, Any]] = []

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> ParentsState:
        if is_tracer(rng_key) or jnp.ndim(jax.random.key_data(rng_key)) > 1:
            raise ValueError('ParentsKernel runs its chains one after another. Use chain_method="sequential".')
        data = model_args[0] if model_args else model_kwargs["data"]
        sampler = self._sampler(data, int(jax.random.randint(rng_key, (), 0, 2**31 - 1)), num_warmup)
        self._chains.append((sampler, sampler.begin(0)))
        chain = len(self._chains) - 1
        return ParentsState(jax.tree.map(jnp.asarray, self._advance(chain)), jnp.int32(chain))

    @in_float64
    def _sampler(self, data: Any, seed: int, num_warmup: int) -> PointSampler:
        records = as_records(data)
        return point_sampler(Job(self._model.frozen(records), records, seed, False), num_warmup, self._thin)

    def sample(self, state: ParentsState, model_args: Any, model_kwargs: Any) -> ParentsState:
        return state._replace(z=ordered_callback(self._advance, state.z, state.chain))

    def _advance(self, chain: Any) -> dict[str, np.ndarray]:
        sampler, state = self._chains[int(chain)]
        state, rows = sampler.advance(state, 1)
        self._chains[int(chain)] = sampler, state
        return {name: np.asarray(values[0], dtype=np.float32) for name, values in sampler.params(rows).items()}
