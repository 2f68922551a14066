"""A Hawkes model whose channels belong to hidden blocks."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_integer
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions import MultivariateHawkesProcess
from ppmodels.distributions.excitation._blocks import HiddenLabels
from ppmodels.distributions.excitation._link_prior import STRENGTH_RATE, network_baseline
from ppmodels.distributions.excitation._start import profile_starts
from ppmodels.models._baseline import BASELINE
from ppmodels.models._hawkes import DECAY, RATIO
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Parameter, Params, channel_axes

_CONTINUOUS = [BASELINE, RATIO, DECAY]


class BlockHawkes(Model):
    """Each channel belongs to one of ``n_blocks``, and excites another by ``branching_ratio[its block, this block]``.

    Channels have their own ``baseline`` and share the ``decay``. ``blocks`` holds the labels, which are equally
    likely a priori. Labels are arbitrary, so read ``pp.diagnostics.co_membership(fit)``.

    Example:
        >>> truth = {"baseline": [0.5] * 4, "branching_ratio": 0.3 * np.eye(2), "decay": 5, "blocks": [0, 1, 0, 1]}
        >>> pp.fit(pp.BlockHawkes(2), pp.BlockHawkes(2).simulate(truth, (0, 300))).params["blocks"]
        array([0, 1, 0, 1])
    """

    offers = ()
    n_blocks: int

    def __init__(self, n_blocks: int, *, priors: Params | None = None) -> None:
        super().__init__(priors, _CONTINUOUS)
        self._set(n_blocks=check_integer("n_blocks", n_blocks))

    def program(self, data: Any) -> dict[str, Any]:
        params = {each.name: each.sample(self._priors[each.name]) for each in self.parameters[:3]}
        if "memberships" not in self._constants:
            labels = HiddenLabels.of(len(params["baseline"]), len(params[RATIO.name]))
            params["blocks"] = numpyro.sample("blocks", labels)
            self._observe(self.process(params), data)
            return params
        # The variational bound for soft labels, which is the likelihood itself for certain ones.
        shares, matrix = self._constants["memberships"], params[RATIO.name]
        geometric = jnp.exp(shares @ jnp.log(jnp.maximum(matrix, 1e-300)) @ shares.T)
        process = _process(params, geometric)
        numpyro.sample("events", process, obs=data)
        mass = params["decay"] * process.kernel.components.totals(data.history, len(shares))[0]
        numpyro.factor("soft_labels", jnp.sum((geometric - shares @ matrix @ shares.T) * mass))
        return params | {"blocks": jnp.argmax(shares, axis=1)}

    def process(self, params: Params) -> MultivariateHawkesProcess:
        labels = params["blocks"].astype(int) % len(params[RATIO.name])
        return _process(params, params[RATIO.name][labels[:, None], labels])

    def adapted(self, records: Records) -> Self:
        channels, rates, blocks = channel_axes(records), mean_rate(records), tuple(range(self.n_blocks))
        if len(rates) < max(self.n_blocks, 2):
            raise ValueError(f"{self!r} needs at least {max(self.n_blocks, 2)} channels; got {records[0]!r}.")
        parameters = (
            replace(BASELINE, axes=channels),
            replace(RATIO, axes=(("target_block", blocks), ("source_block", blocks))),
            DECAY,
            Parameter("blocks", 0, self.n_blocks - 1, closed=True, axes=channels, latent=True),
        )
        baseline, strength_rate = network_baseline(records, not {BASELINE.name, RATIO.name} & set(self._given))
        # A target's links add up to a half on average. The blocks' entries share any pull of the baselines.
        link_rate = len(rates) * (STRENGTH_RATE + (strength_rate - STRENGTH_RATE) / self.n_blocks**2)
        defaults = {
            "baseline": baseline,
            RATIO.name: dist.Exponential(link_rate),
            "decay": dist.LogNormal(np.log(rates.sum()), 2.5),
            "blocks": dist.Uniform(0.0, self.n_blocks),
        }
        return self._replace(parameters=parameters, _defaults=defaults)

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        values = super()._checked(params)
        if (values["blocks"] % 1).any():
            raise ValueError(f"blocks must be whole numbers; got {values['blocks']}.")
        return values | {"blocks": values["blocks"].astype(int)}

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        return draws | {"blocks": draws["blocks"].astype(int)}

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        rates, pooled = mean_rate(records), profile_starts(records)[0]
        return [{"baseline": rates / 2, RATIO.name: 0.5 / len(rates), "decay": pooled["decay"]}]

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        return super()._channel_names(params) or tuple(range(np.size(params.get("blocks", 0))))

    def _arguments(self) -> list[str]:
        return [str(self.n_blocks)]

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"blocks": "each equally likely"}

    def _unobserved_program(self, records: Records) -> dict[str, Any]:
        continuous = self._replace(parameters=self.parameters[:3])
        params = Model._unobserved_program(continuous, records)
        labels = dist.Categorical(logits=np.zeros((records[0]._n_channels, self.n_blocks)))
        return params | {"blocks": numpyro.sample("blocks", labels.to_event(1))}


def _process(params: Params, ratio: Any) -> MultivariateHawkesProcess:
    process = MultivariateHawkesProcess(params["baseline"], ratio, params["decay"])
    process.ignores_unseen = True  # as the sampler of the labels does
    return process
