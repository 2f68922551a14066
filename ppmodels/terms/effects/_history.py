"""Earlier events, and stimuli, through a basis of lags."""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.limits import check_links
from ppmodels._core.precision import array_module
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records
from ppmodels.distributions.glm._covariates import NO_COVARIATES
from ppmodels.distributions.glm._design import ORDER, HistoryDesign, check_lag_basis, default_step
from ppmodels.distributions.glm._with_memory import Feedback
from ppmodels.parameters._parameter import Axis, Params, normal
from ppmodels.terms.core._term import Chart, Context, Term
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._lag_weights import LagWeights
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._variable import Variable

_CHARTED_LAGS = 400
# In place of a record: no source has had an event, and every stimulus is at its mean.
AT_REST = object()


class History(Effect):
    """The sum over a source's earlier events of ``weights @ basis(lag)``. Each source may be a term with its own basis.

    Args:
        basis: Of lags, such as ``RaisedCosine`` or ``Boxcar``.
        source: ``"own"`` for each channel's own events, or ``"all"`` for every channel's. Or an input that is not
            modelled: ``Events``, a ``Signal``, or the name of an attribute that holds one. A signal is taken about its
            mean. Each of its columns, such as the pixels of a stimulus, gets weights of its own.
        channel: One of the data's channels as the source, in place of ``source``.
        by: As for ``Effect``. With several channels, ``by="channel"`` gives each target its own weights.

    The weights have the shape ``(target, level, source, basis)``, less the axes that they have no need of.

    Example:
        >>> model = pp.Additive({"own": pp.terms.History(pp.bases.Boxcar([0, 0.003, 0.01]))})
        >>> bool(pp.fit(model, pp.datasets.grasshopper(), num_samples=10).params["own"][0] < -3)
        True
    """

    static_fields = (*Effect.static_fields, "n_own")
    _order = ORDER

    # The number of channels, if each is its own source.
    n_own = 1
    lags: LagWeights
    design: HistoryDesign
    _source: Any
    _channel: Any
    _sources: tuple[Any, ...]
    _channel_code = 0
    _record: Any = None

    def __init__(self, basis: Any, source: Any = "own", *, channel: Any = None, by: Any = None) -> None:
        is_own = isinstance(source, str) and source in ("own", "all")
        if channel is not None and not is_own:
            raise ValueError("channel names the source, so it takes the place of source.")
        self._set(_source=source, _channel=channel, has_memory=is_own)
        self._set(lags=self._lag_weights(check_lag_basis(basis), "source"))
        self._vary(by)

    def _lag_weights(self, basis: Any, name: str) -> LagWeights:
        if not self.has_memory:
            return LagWeights(basis, None, {name: self._source}, False)
        return LagWeights(basis, self._source if self._channel is None else "all", None, False)

    def _named(self, name: str) -> Self:
        return super()._named(name)._replace(lags=self._lag_weights(self.lags.basis, name))

    def implied(self) -> list[tuple[Variable, Term]]:
        return []

    def may_be_missing(self, records: Records) -> bool:
        return True

    def unobserved(self, record: Any) -> np.ndarray:
        if not isinstance(record, Events | Counts):
            return super().unobserved(record)
        return np.concatenate([super().unobserved(record), self.lags.unobserved(record)])

    def bound(self, records: Records) -> Self:
        if not isinstance(records[0], Events | Counts):
            raise ValueError(f"{self.name!r} is a History, which needs Events or Counts; got {records[0]!r}.")
        if self.lags.history == "all" and self._channel is None and self.by_channel:
            check_links(records[0]._n_channels)
        lags = self.lags.bound(records)
        names = records[0]._names or ("own",)
        sources = {"own": ("own",), "all": names, None: lags.inputs.names}[lags.history]
        code = 0
        if self._channel is not None:
            check_choice("channel", self._channel, records[0]._names or ())
            sources = (self._channel,)
            code = names.index(self._channel)
        design = lags.design(records, NO_COVARIATES, default_step(lags.basis))
        n_own = len(names) if lags.history == "own" else 1
        # Every channel's events are read, and each target then takes its own.
        design = replace(design, history="all" if self.has_memory else None)
        return (
            super().bound(records)._replace(lags=lags, design=design, n_own=n_own, _sources=sources, _channel_code=code)
        )

    def column_axes(self) -> tuple[Axis, ...]:
        basis = f"{self.name}_basis", tuple(range(self.lags.basis.n_basis))
        return ((f"{self.name}_source", self._sources), basis) if len(self._sources) > 1 else (basis,)

    def _with_default(self, survey: Survey, context: Context) -> Self:
        scales = self.lags.adapted(context).default_priors["weights"].scale
        scales = scales.reshape(-1, *scales.shape[-2:])
        if self._channel is not None:
            scales = scales[:, [self._channel_code]]
        if not self.by_channel:
            scales = scales.max(axis=0, keepdims=True)
        shape = (len(scales),) * self.by_channel + (1,) * self.by_label + self._own_shape
        return self._replace(default_priors={self.name: normal(0.0, scales.reshape(shape))})

    # Features.

    def record_key(self, record: Any) -> Hashable:
        if self.has_memory:
            return record
        if self._record is AT_REST:
            return super().record_key(record)
        return super().record_key(record), self.lags.inputs.record_key(record), record.window, record.gaps.tobytes()

    def for_record(self, record: Any) -> Self:
        return super().for_record(record)._replace(_record=AT_REST if self._record is AT_REST else record)

    def _record_features(self, records: Records) -> None:
        return None

    @property
    def per_level(self) -> int:
        return super().per_level * self.n_own

    def features(self, at: np.ndarray) -> np.ndarray:
        if self._record is AT_REST:
            return self.features_from(self.values(at))
        columns = self.design.features(self._record, at, None)
        if self._channel is not None:
            first = self._channel_code * self.per_level
            columns = columns[:, first : first + self.per_level]
        return self._features_of(columns, self.values(at))

    def features_from(self, values: np.ndarray) -> np.ndarray:
        """With no earlier events."""
        return self._features_of(np.zeros((len(values), self.per_level)), values)

    def _features_of(self, columns: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if not self.by_label:
            return columns
        return np.hstack([labels * self.per_level + np.arange(self.per_level), columns])

    def coefficients(self, params: Params) -> Any:
        if self.n_own == 1:
            return super().coefficients(params)
        size = self._parameter.shape[-1]
        weights = super().coefficients(params)
        xp = array_module(weights)
        return (weights.reshape(len(weights), -1, 1, size) * xp.eye(self.n_own)[:, None, :, None]).reshape(
            self.n_own, -1
        )

    def site_design(self, features: np.ndarray, channel: int, is_centred: bool) -> tuple[np.ndarray, np.ndarray]:
        if self.n_own == 1:
            return super().site_design(features, channel, is_centred)
        size = self.lags.basis.n_basis
        index, factors = self.split(features)
        own = index[:, :1] // self.per_level * size + np.arange(size)
        return own + self._first_of(channel), factors[:, channel * size : (channel + 1) * size]

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        if self._record is None or self._record is AT_REST:
            return super().breaks(span)
        if isinstance(self._record, Counts):
            return np.concatenate([super().breaks(span), self._record.edges, self.design.breaks_in_bins(self._record)])
        return np.append(super().breaks(span), self.design.cuts(self._record))

    @property
    def _is_stepped(self) -> bool:  # type: ignore[override]
        return super()._is_stepped and (not isinstance(self._record, Counts) or self.design.is_stepped(self._record))

    def probe(self, params: Params) -> None:
        return None

    # Simulation.

    def feedback(self, params: Params) -> Feedback:
        """How the record's own events act, at concrete parameters."""
        basis = self.lags.basis
        scale = min(basis._scale(), np.diff(basis._breaks()).min(initial=basis.domain[1]))
        return Feedback(functools.partial(self._filters, params), self._levels_at, basis.domain[1], scale)

    def _levels_at(self, record: Any, at: np.ndarray) -> np.ndarray:
        return self.for_record(record).values(at)[:, 0] if self.by_label else np.zeros(len(at))

    def _filters(self, params: Params, lags: np.ndarray, level: int) -> np.ndarray:
        """What one event adds to the log rate, by lag, source and target, at a level of ``by``."""
        n = self.design.n_channels
        weights = np.asarray(self.coefficients(params))[:, level * self.per_level : (level + 1) * self.per_level]
        weights = np.broadcast_to(weights, (n, self.per_level)).reshape(n, -1, self.lags.basis.n_basis)
        values = np.einsum("lm,tsm->lst", self._shapes(lags), weights)
        if self._channel is None:
            return values
        return values * (np.arange(n) == self._channel_code)[:, None]

    def _shapes(self, lags: np.ndarray) -> np.ndarray:
        low, high = self.lags.basis.domain
        return self.lags.basis.design(lags) * ((lags >= low) & (lags <= high))[:, None]

    # Reports.

    def holding(self, givens: Any) -> Self:
        return super().holding(givens)._replace(_record=AT_REST, has_memory=False)

    def _chart(self, at: Any, records: Records) -> Chart:
        if at is None:
            low, high = self.lags.basis.domain
            lags = np.linspace(low, high, 2 * _CHARTED_LAGS + 1)[1::2]
        else:
            lags = np.atleast_1d(records[0]._clock.lengths(at, "at"))
        features = []
        curves = []
        for k, level in enumerate(self._levels if self.by_label else [None]):
            for source, unit in zip(self._sources, np.eye(len(self._sources)), strict=True):
                columns = np.tile(np.kron(unit, self._shapes(lags)), self.n_own)
                features.append(self._features_of(columns, np.full((len(lags), 1), k)))
                curves.append((level,) * self.by_label + (source,) * (len(self._sources) > 1))
        return Chart(lags, features, (records[0]._clock.lag_label,), tuple(curves))

    def _arguments(self) -> list[str]:
        source = [] if self._channel is None else [f"channel={self._channel!r}"]
        if isinstance(self._source, str) and self._source != "own":
            source.append(repr(self._source))
        return [repr(self.lags.basis), *source, *super()._arguments()]
