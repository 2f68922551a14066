"""The term for earlier events and inputs, through a basis of lags."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels.data import Events, Signal
from ppmodels.data._attributes import attribute_of
from ppmodels.data._replicates import Records, grouped, mean_rate
from ppmodels.data._signal import as_signal
from ppmodels.data.core._rounding import single_precision_error
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.excitation._link_prior import STRENGTH_RATE, link_prior
from ppmodels.distributions.glm._covariates import Covariates, Input, NoInputs
from ppmodels.distributions.glm._design import HistoryDesign
from ppmodels.domains._stretches import NO_GAPS, merged, observed_until
from ppmodels.parameters._parameter import Parameter, Params, normal
from ppmodels.terms.core._attributes import Attribute, in_columns, key_of, resolved, version_of
from ppmodels.terms.core._covariates import check_not_at_events, is_list
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._effect import Columns

# Standard deviations of the default priors under a nonlinear link. A cell's own past matters most, and a refractory
# period needs a large negative weight.
_OWN_SD = 4.0
_OTHER_CHANNEL_SD = 1.0
_INPUT_SD = 2.5


class Inputs(NoInputs, Immutable):
    """By name. Once they are bound, there is one for each column of a signal.

    Attributes:
        centres: For each signal, what is taken off its values.
    """

    given: dict[str, Any]
    centres: Mapping[str, float]

    def __init__(self, inputs: Any) -> None:
        if isinstance(inputs, str):
            inputs = [inputs]
        if is_list(inputs) and all(isinstance(each, str) for each in inputs):
            inputs = {name: name for name in inputs}
        given = {}
        for name, each in inputs.items() if isinstance(inputs, Mapping) else ():
            given[name] = Attribute(each) if isinstance(each, str) else as_signal(each)
        if not isinstance(inputs, Mapping | None) or not all(
            isinstance(each, Events | Signal | Attribute) for each in given.values()
        ):
            raise ValueError(
                "inputs must map each name to pp.Events or to a pp.Signal. If each trial has its own, give it as "
                "attributes={'stimulus': signal}, and use inputs='stimulus'."
            )
        self._set(given=given, centres={})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.given)

    def bound(self, records: Records, is_centred: bool) -> Self:
        given: dict[str, Any] = {}
        for name, each in self.given.items():
            check_not_at_events(each, f"The input {name!r}", records)
            given |= in_columns(name, each, records)
        inputs = self._replace(given=given)
        centres = {}
        for name in given:
            values: list[Any] = [inputs._value(name, own[0]) for _, own in grouped(records, inputs.record_key)]
            if len(set(map(type, values))) > 1:
                raise ValueError(f"The input {name!r} is a Signal in some records and Events in others.")
            if isinstance(values[0], Signal):
                _, levels, widths = map(np.concatenate, zip(*map(_samples, values), strict=True))
                centres[name] = float(np.average(levels, weights=widths)) if is_centred else 0.0
        return inputs._replace(centres=centres)

    def record_key(self, record: Any) -> Hashable:
        return tuple(key_of(each, record) for each in self.given.values())

    def _value(self, name: str, record: Any) -> Events | Signal:
        value = resolved(self.given[name], f"The input {name!r}", record, is_held=False)
        if not isinstance(value, Events | Signal):
            raise ValueError(f"The input {name!r} must be pp.Events or a pp.Signal. Others act at once, as covariates.")
        if isinstance(value, Signal) and (value._column_names() or np.isinf(value.values).any()):
            raise ValueError(f"The input {name!r} must have one finite value at each time, or NaN where it is missing.")
        return value

    def of(self, record: Any) -> tuple[Input, ...]:
        def make() -> tuple[Input, ...]:
            return tuple(_as_input(self._value(name, record), self.centres.get(name, 0.0)) for name in self.given)

        return version_of(self, self.record_key(record), make) if self.given else ()

    def unobserved(self, record: Any, lags: tuple[float, float]) -> np.ndarray:
        """What an input did in its gaps is unknown for as long as it would act."""
        gaps = [NO_GAPS]
        for each in self.given.values():
            value = attribute_of(record, each.name) if isinstance(each, Attribute) else each
            if isinstance(value, Events | Signal) and len(value.gaps):
                gaps.append(value._on_clock(record._clock).gaps + lags)
        return np.concatenate(gaps)

    def check_covers(self, record: Any, lags: tuple[float, float]) -> None:
        """Beyond its end an input is unknown, which is not the same as silent."""
        stretches = record._stretches
        if not self.given or not len(stretches):
            return
        show = record._clock.show
        start = stretches[0, 0]
        end = stretches[-1, 1]
        slack = 4 * np.spacing(max(abs(start), abs(end))) + single_precision_error(record.window)
        for name, own in zip(self.given, self.of(record), strict=True):
            first, last = own.sources.window
            if own.covered[0] > start + slack or own.covered[1] < end - slack:
                raise ValueError(
                    f"The input {name!r} is observed on [{show(first)}, {show(last)}], which does not cover "
                    f"[{show(start)}, {show(end)}]. Give the model an input for the whole of that time, or shorten "
                    "the window."
                )
            gaps = merged(own.gaps + lags, record.window)
            # A bin counts as observed if its centre is.
            if (np.diff(observed_until(stretches, gaps)) > slack + np.max(getattr(record, "bin_width", 0))).any():
                raise ValueError(f"The input {name!r} has a gap in {record!r}, so the rate there is unknown.")


def _samples(signal: Signal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the values and the durations of those that are not missing."""
    times, values = signal._with_holes
    values = values.ravel()
    is_known = ~np.isnan(values)
    widths = np.gradient(times)
    is_by_gap = np.convolve(~is_known, [1, 1, 1], "full")[1:-1] > 0
    widths[is_by_gap] = np.minimum(widths[is_by_gap], signal._usual_step)
    return times[is_known], values[is_known], widths[is_known]


def _as_input(given: Events | Signal, centre: float) -> Input:
    if isinstance(given, Events):
        whole = given._with_history()
        slack = single_precision_error(given.window)
        sources = Sources(whole.times, np.zeros(len(whole), dtype=int), np.ones(len(whole)), whole.window)
        return Input(sources, (whole.window[0] - slack, whole.window[1] + slack), given.gaps, given.resolution or 0.0)
    times, values, widths = _samples(given)
    sources = Sources(times, np.zeros(len(times), dtype=int), (values - centre) * widths, tuple(given.times[[0, -1]]))
    return Input(sources, given.window, given.gaps, given._usual_step)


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

    def may_be_missing(self, records: Records) -> bool:
        return True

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
        return params["weights"].reshape(-1, self.width)

    def _start(self) -> dict[str, Any]:
        prior = self.default_priors["weights"]
        return {"weights": prior.scales / 4 if self._is_positive else prior.loc}
