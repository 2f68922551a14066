"""Gibbs sweeps over hidden labels, in turn with NUTS."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer import NUTS
from numpyro.infer.gibbs import CustomGibbs, Gibbs
from numpyro.infer.util import log_density

from ppmodels.distributions.excitation._blocks import HiddenLabels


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
