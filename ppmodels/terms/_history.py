"""The term for earlier events and inputs, through a basis of lags."""

from typing import Any, Self

import numpy as np

from ppmodels.data._replicates import Records, grouped, mean_rate
from ppmodels.distributions.excitation._links import STRENGTH_RATE, link_prior
from ppmodels.distributions.glm._design import HistoryDesign
from ppmodels.parameters._defaults import normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._functions import Covariates
from ppmodels.terms._inputs import Inputs
from ppmodels.terms._term import Columns, Context

# Standard deviations of the default priors under a nonlinear link. A cell's own past matters most, and a refractory
# period needs a large negative weight.
_OWN_SD = 4.0
_OTHER_CHANNEL_SD = 1.0
_INPUT_SD = 2.5


class LagWeights(Columns):
    """The sum over sources and their earlier events of ``weights[source] @ basis(lag)``.

    Its features depend on a record's events, so it has them from ``design``, which takes the record.

    Args:
        history: The data's channels as sources: ``"all"``, each target's ``"own"``, or None.
        inputs: More sources by name.
        is_positive: Whether it adds to the rate itself. Its weights are then 0 or more, and signals are not centred.
    """

    basis: Any
    history: str | None
    inputs: Inputs
    targets: tuple[int, ...] = ()

    def __init__(self, basis: Any, history: str | None, inputs: Any, is_positive: bool) -> None:
        weights = Parameter("weights", 0 if is_positive else -np.inf, closed=True)
        self._set(basis=basis, history=history, inputs=Inputs(inputs), parameters=(weights,))

    @property
    def _is_positive(self) -> bool:
        return self.parameters[0].lower == 0

    def bound(self, records: Records) -> Self:
        return self._replace(
            basis=self.basis._in_unit(records[0]._clock.unit),
            inputs=self.inputs.bound(records, is_centred=not self._is_positive),
            targets=tuple(range(records[0]._n_channels)),
        )

    def unobserved(self, record: Any) -> np.ndarray:
        return self.inputs.unobserved(record, self.basis._in_unit(record._clock.unit).domain)

    def for_target(self, target: int) -> Self:
        return self._replace(targets=(target,))

    def design(self, records: Records, covariates: Covariates, step: float) -> HistoryDesign:
        """Its features, followed by those of some covariates."""
        return HistoryDesign(self.basis, self.history, records[0]._n_channels, self.inputs, covariates, step)

    def adapted(self, context: Context) -> Self:
        own = {"all": context.records[0]._names or ("own",), "own": ("own",), None: ()}[self.history]
        # What a weight of 1 adds to the predictor: on average, and for a signal, typically.
        effect = self._flows(context, len(own))[..., None] * self.basis.integrals()
        fan_in = effect.shape[-2] * effect.shape[-1]
        if self._is_positive:
            prior = link_prior(effect / context.rates[..., None, None], fan_in, STRENGTH_RATE, context.rates.ndim)
        else:
            prior = normal(0.0, self._spreads(effect, len(own)))
        lags = ("source", (*own, *self.inputs.names)), ("basis", tuple(range(self.basis.n_basis)))
        weights = Parameter("weights", self.parameters[0].lower, closed=True, axes=context.axes + lags)
        return self._replace(parameters=(weights,), default_priors={"weights": prior}, width=fan_in)

    def _flows(self, context: Context, n_own: int) -> np.ndarray:
        """By target and source: events per unit of time, or the root mean square of a signal."""
        flows = np.empty((*context.rates.shape, n_own + len(self.inputs.names)))
        flows[..., :n_own] = context.rates[..., None] if self.history == "own" else mean_rate(context.records)[:n_own]
        versions = [self.inputs.of(own[0]) for _, own in grouped(context.records, self.inputs.record_key)]
        for column, own in enumerate(zip(*versions, strict=True), n_own):
            sizes = np.concatenate([each.sources.sizes for each in own])
            total = np.sqrt(np.sum(sizes**2) * len(sizes)) or 0.5
            flows[..., column] = total / sum(np.ptp(each.sources.window) for each in own)
        return flows

    def _spreads(self, effect: np.ndarray, n_own: int) -> np.ndarray:
        spreads = np.full(effect.shape, _OTHER_CHANNEL_SD)
        for column, name in enumerate(self.inputs.names, n_own):
            spreads[..., column, :] = 1 / effect[..., column, :] if name in self.inputs.centres else _INPUT_SD
        by_target = spreads.reshape(len(self.targets), *spreads.shape[-2:])
        for row, target in zip(by_target, self.targets if n_own else (), strict=False):
            row[0 if self.history == "own" else target] = _OWN_SD
        return spreads

    def coefficients(self, params: Params) -> Any:
        weights = params["weights"]
        return weights.reshape(*weights.shape[:-2], self.width)

    def start(self) -> dict[str, Any]:
        prior = self.default_priors["weights"]
        return {"weights": prior.scales / 4 if self._is_positive else prior.loc}
