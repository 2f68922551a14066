"""The term for earlier events and inputs, through a basis of lags."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ppmodels.data import Events, Signal
from ppmodels.data._clock import Clock
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.data._single_precision import single_precision_error
from ppmodels.distributions.excitation._components import Sources
from ppmodels.distributions.excitation._links import STRENGTH_RATE, link_prior
from ppmodels.distributions.glm._design import HistoryDesign
from ppmodels.parameters._defaults import normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._columns import Covariates
from ppmodels.terms._covariates import bind
from ppmodels.terms._term import Columns, Context

# Standard deviations of the default priors under a nonlinear link. A cell's own past matters most, and a refractory
# period needs a large negative weight.
_OWN_SD = 4.0
_OTHER_CHANNEL_SD = 1.0
_INPUT_SD = 2.5


class History(Columns):
    """The sum over sources and their earlier events of ``weights[source] @ basis(lag)``.

    Its features depend on a record's events, so it has them from ``design``, which takes the record.

    Args:
        history: The data's channels as sources: ``"all"``, each target's ``"own"``, or None.
        inputs: More sources by name.
        is_positive: Whether it adds to the rate itself. Its weights are then 0 or more, and signals are not centred.
    """

    basis: Any
    history: str | None
    inputs: dict[str, Events | Signal]
    targets: tuple[int, ...] = ()
    _sources: dict[str, Sources]

    def __init__(self, basis: Any, history: str | None, inputs: Mapping[str, Any], is_positive: bool) -> None:
        weights = Parameter("weights", 0 if is_positive else -np.inf, closed=True)
        self._set(basis=basis, history=history, inputs=dict(inputs), parameters=(weights,))

    @property
    def _is_positive(self) -> bool:
        return self.parameters[0].lower == 0

    def bound(self, records: Records) -> Self:
        sources = {name: _as_sources(each, name, records, not self._is_positive) for name, each in self.inputs.items()}
        return self._replace(_sources=sources, targets=tuple(range(records[0]._n_channels)))

    def for_target(self, target: int) -> Self:
        return self._replace(targets=(target,))

    def design(self, records: Records, covariates: Covariates, step: float, clock: Clock | None) -> HistoryDesign:
        """Its features, followed by those of some covariates."""
        observed = {name: _observed(each, records[0]._clock) for name, each in self.inputs.items()}
        n_channels = records[0]._n_channels
        return HistoryDesign(self.basis, self.history, n_channels, self._sources, covariates, step, observed, clock)

    def adapted(self, context: Context) -> Self:
        own = {"all": context.records[0]._names or ("own",), "own": ("own",), None: ()}[self.history]
        # What a weight of 1 adds to the predictor: on average, and for a signal, typically.
        effect = self._flows(context, len(own))[..., None] * self.basis.integrals()
        fan_in = effect.shape[-2] * effect.shape[-1]
        if self._is_positive:
            prior = link_prior(effect / context.rates[..., None, None], fan_in, STRENGTH_RATE, context.rates.ndim)
        else:
            prior = normal(0.0, self._spreads(effect, len(own)))
        lags = ("source", (*own, *self.inputs)), ("basis", tuple(range(self.basis.n_basis)))
        weights = Parameter("weights", self.parameters[0].lower, closed=True, axes=context.axes + lags)
        return self._replace(parameters=(weights,), default_priors={"weights": prior}, width=fan_in)

    def _flows(self, context: Context, n_own: int) -> np.ndarray:
        """By target and source: events per unit of time, or the root mean square of a signal."""
        flows = np.empty((*context.rates.shape, n_own + len(self.inputs)))
        flows[..., :n_own] = context.rates[..., None] if self.history == "own" else mean_rate(context.records)[:n_own]
        for column, sources in enumerate(self._sources.values(), n_own):
            total = np.sqrt(np.sum(sources.sizes**2) * len(sources.sizes)) or 0.5
            flows[..., column] = total / (sources.window[1] - sources.window[0])
        return flows

    def _spreads(self, effect: np.ndarray, n_own: int) -> np.ndarray:
        spreads = np.full(effect.shape, _OTHER_CHANNEL_SD)
        for column, given in enumerate(self.inputs.values(), n_own):
            spreads[..., column, :] = 1 / effect[..., column, :] if isinstance(given, Signal) else _INPUT_SD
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


def _observed(given: Events | Signal, clock: Clock) -> tuple[float, float]:
    if isinstance(given, Signal):
        return given._on_clock(clock)._covered()
    start, end = given._on_clock(clock)._with_history().window
    slack = single_precision_error(given.window)
    return start - slack, end + slack


def _as_sources(given: Any, name: str, records: Records, centred: bool) -> Sources:
    """A signal acts as an event at each sample, weighted by its value and its duration."""
    if isinstance(given, Events):
        given = given._on_clock(records[0]._clock)._with_history()
        return Sources(given.times, np.zeros(len(given), dtype=int), np.ones(len(given)), given.window)
    signal: Any = bind(given, f"The input {name!r}", records)
    if signal.values.ndim != 1 or not np.isfinite(signal.values).all():
        raise ValueError(f"The input {name!r} must have one finite value at each time.")
    widths = np.gradient(signal.times)
    values = signal.values - centred * np.average(signal.values, weights=widths)
    return Sources(signal.times, np.zeros(len(values), dtype=int), values * widths, (signal.times[0], signal.times[-1]))
