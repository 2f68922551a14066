"""The semi-Markov model."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_integer
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions.semi_markov._design import Basis, Design, Entries
from ppmodels.distributions.semi_markov._process import SemiMarkovProcess
from ppmodels.models._model import Kind, Model
from ppmodels.parameters._parameter import Parameter, Params, describe, log_normal
from ppmodels.structures import GaussianBlock

# The prior median of a group's spread. The age and the last channel usually matter most.
_SPREADS = {"age": 1.0, "last channel": 0.5, "own past": 0.3}
_OTHER_SPREADS = 0.1


class SemiMarkov(Model):
    """The next event's time and channel, from the last few events and the time since.

    The intensity of channel k is ``hazard(age) * chance(k, age)``. The log hazard is a smooth curve in the log of the
    age, and its integral is exact. It and the chances both depend on the last channels, on the last four gaps, on
    running counts of each channel, and on any attributes. The weights of each of those groups are shrunk by a spread
    that is learned: ``hazard_sd`` and ``channel_sd``. So there is nothing to tune.

    A fit's cost grows as the events times the square of the weights, of which there are up to about 2,500.

    Args:
        order: How many of the last channels it remembers.
        covariates: Names of the records' attributes, which are numbers or labels.
        extra_knots: Whether the hazard gets more knots about any sharp peak or dip in the gaps, such as a time-out.
        priors: A NumPyro distribution for either spread, or a number to fix it.

    Example:
        >>> spikes = pp.datasets.grasshopper()
        >>> fit = pp.fit(pp.SemiMarkov(), spikes)
        >>> soon, later = fit.intensity(spikes.times[0] + np.array([0.001, 0.003])).mean
        >>> bool(soon < later)
        True
    """

    array_fields = (*Model.array_fields, "_basis")
    offers = (GaussianBlock,)

    _order: int
    _covariates: tuple[str, ...]
    _has_extra_knots: bool
    _design: Any = None
    _basis: Any = None

    def __init__(
        self,
        order: int = 2,
        *,
        covariates: Sequence[str] | str = (),
        extra_knots: bool = True,
        priors: Params | None = None,
    ) -> None:
        names = (covariates,) if isinstance(covariates, str) else covariates
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"covariates must be the names of attributes of the records; got {covariates!r}.")
        super().__init__(priors, [Parameter("hazard_sd", lower=0), Parameter("channel_sd", lower=0)])
        self._set(_order=check_integer("order", order), _covariates=tuple(names), _has_extra_knots=bool(extra_knots))

    @property
    def _parts(self) -> dict[str, Entries]:
        basis: Basis = self._basis
        return {"hazard": basis.hazard} | ({"channel": basis.choice} if basis.n_channels > 1 else {})

    def process(self, params: Params) -> SemiMarkovProcess:
        return SemiMarkovProcess(self._design, self._basis, params["hazard_weights"], params.get("channel_weights"))

    def sample_parameters(self) -> dict[str, Any]:
        params = {each.name: each.sample(self._priors[each.name]) for each in self.parameters if not each.latent}
        for part, entries in self._parts.items():
            noise = numpyro.sample(f"{part}_noise", dist.Normal().expand(entries.groups.shape).to_event(1))
            spreads = jnp.append(params[f"{part}_sd"], 1.0)[entries.groups]
            params[f"{part}_weights"] = numpyro.deterministic(f"{part}_weights", spreads * entries.scales * noise)
        return params

    def _on_its_clock(self, records: Records) -> Records:
        """Events on one tick keep the order of their rows."""
        return tuple(map(_spread_in_order, records))

    def adapted(self, records: Records) -> Self:
        if not isinstance(records[0], Events):
            raise ValueError(f"SemiMarkov describes Events; got {records[0]!r}. For counts, use a GLM.")
        design = Design.of(records, self._order, self._covariates, self._has_extra_knots)
        model = self._replace(_design=design, _basis=design.basis)
        parameters = []
        defaults = {}
        for (part, entries), groups in zip(
            model._parts.items(), (design.hazard_groups, design.choice_groups), strict=False
        ):
            parameters.append(Parameter(f"{part}_sd", lower=0, axes=((f"{part}_group", groups),)))
            weights = f"{part}_weight", tuple(range(len(entries.groups)))
            parameters.append(Parameter(f"{part}_weights", axes=(weights,), latent=True))
            defaults[f"{part}_sd"] = log_normal(np.array([_SPREADS.get(name, _OTHER_SPREADS) for name in groups]), 1.0)
        return model._replace(parameters=tuple(parameters), _defaults=defaults)

    @property
    def _is_known(self) -> bool:
        return False

    def structure(self, kind: type[Kind], records: Records) -> Any:
        return GaussianBlock(tuple(f"{part}_noise" for part in self._parts))

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        spreads = {name: np.exp(prior.loc) for name, prior in self._defaults.items()}
        return [spreads | {f"{part}_noise": 0.0 for part in self._parts}]

    def _settings(self) -> dict[str, str]:
        knots = np.exp(self._basis.log_knots)
        spreads = {name: describe(prior) for name, prior in self._priors.items()}
        return spreads | {"knots": f"{len(knots)} ages from {knots[0]:.3g} to {knots[-1]:.3g}"}

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Any:
        if not self._is_frozen:
            raise ValueError(
                "SemiMarkov takes its knots from data, so its weights mean nothing without some. Simulate from a fit, "
                "from fit.model, or from pp.Fit.from_prior(model, data)."
            )
        return super()._blank_record(params, window, unit, options)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        return self._source[0]._names

    def _arguments(self) -> list[str]:
        arguments = [] if self._order == 2 else [f"order={self._order}"]
        return arguments + ([f"covariates={list(self._covariates)}"] if self._covariates else [])


def _spread_in_order(record: Any) -> Any:
    spread = record._spread()
    if spread is record or not isinstance(record, Events) or record._ticks is None:
        return spread
    return record._at(spread.times, are_spread=True)._replace(**record._others(_spread_in_order))._spread()
