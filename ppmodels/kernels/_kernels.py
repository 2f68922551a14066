"""Kernels for NumPyro's MCMC, for models with hidden parents or hidden labels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS
from numpyro.infer.gibbs import CustomGibbs, Gibbs
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import log_density

from ppmodels._core.precision import in_float64
from ppmodels._core.unstable import is_tracer, ordered_callback
from ppmodels.data._replicates import as_records
from ppmodels.distributions.excitation._blocks import HiddenLabels
from ppmodels.inference import Job
from ppmodels.inference.engines.cluster._backends import LatentPoints, point_sampler
from ppmodels.inference.engines.cluster._birth_death import BirthDeath
from ppmodels.models import Model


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
        if not isinstance(model, Model) or not LatentPoints.suits(model):
            raise ValueError(f"ParentsKernel takes a cluster model such as pp.Thomas(); got {model!r}.")
        self._model = model
        self._thin = thin
        self._chains: list[tuple[BirthDeath, Any]] = []

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> ParentsState:
        if is_tracer(rng_key) or jnp.ndim(jax.random.key_data(rng_key)) > 1:
            raise ValueError('ParentsKernel runs its chains one after another. Use chain_method="sequential".')
        data = model_args[0] if model_args else model_kwargs["data"]
        sampler = self._sampler(data, int(jax.random.randint(rng_key, (), 0, 2**31 - 1)), num_warmup)
        self._chains.append((sampler, sampler.begin(0)))
        chain = len(self._chains) - 1
        return ParentsState(jax.tree.map(jnp.asarray, self._advance(chain)), jnp.int32(chain))

    @in_float64
    def _sampler(self, data: Any, seed: int, num_warmup: int) -> BirthDeath:
        records = as_records(data)
        return point_sampler(Job(self._model.frozen(records), records, seed, False), num_warmup, self._thin)

    def sample(self, state: ParentsState, model_args: Any, model_kwargs: Any) -> ParentsState:
        return state._replace(z=ordered_callback(self._advance, state.z, state.chain))

    def _advance(self, chain: Any) -> dict[str, np.ndarray]:
        sampler, state = self._chains[int(chain)]
        state, rows = sampler.advance(state, 1)
        self._chains[int(chain)] = sampler, state
        return {name: np.asarray(values[0], dtype=np.float32) for name, values in sampler.params(rows).items()}


class LabelsKernel(Gibbs):
    """For ``pp.BlockHawkes``, or a function that calls it. Each label is drawn in turn, given everything else.

    A sweep takes one likelihood for each channel and block. The labels start at random, so compare several chains.

    Args:
        model: A NumPyro model with hidden labels.
        **options: For NumPyro's ``NUTS``.
    """

    def __init__(self, model: Callable[..., Any], **options: Any) -> None:
        self._unconditioned = model
        self._n_labels: dict[str, int] = {}
        super().__init__([(CustomGibbs(self._sweep), self._label_sites), (NUTS(model, **options), None)])

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        self._arguments = model_args, model_kwargs or {}
        return super().init(rng_key, num_warmup, init_params, model_args, model_kwargs)

    def _label_sites(self, trace: dict[str, Any]) -> list[str]:
        self._n_labels = {
            name: site["fn"].base_dist.logits.shape[-1]
            for name, site in trace.items()
            if isinstance(site.get("fn"), HiddenLabels)
        }
        if not self._n_labels:
            raise ValueError("This model has no hidden labels. Use NumPyro's NUTS.")
        return list(self._n_labels)

    def _sweep(self, rng_key: Any, gibbs_sites: dict[str, Any], hmc_sites: dict[str, Any]) -> dict[str, Any]:
        values = hmc_sites | gibbs_sites
        for name, key in zip(self._n_labels, jax.random.split(rng_key, len(self._n_labels)), strict=True):
            values[name] = self._swept(name, key, values)
        return {name: values[name] for name in gibbs_sites}

    def _swept(self, name: str, key: Any, values: dict[str, Any]) -> jax.Array:
        def update(item: Any, labels: Any) -> Any:
            def with_label(label: Any) -> Any:
                trial = values | {name: labels.at[item].set(label)}
                return log_density(self._unconditioned, *self._arguments, trial)[0]

            logs = jax.vmap(with_label)(jnp.arange(self._n_labels[name]))
            return labels.at[item].set(jax.random.categorical(jax.random.fold_in(key, item), logs))

        return jax.lax.fori_loop(0, len(values[name]), update, jnp.asarray(values[name]))
