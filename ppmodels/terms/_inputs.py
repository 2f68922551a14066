"""The sources of a history term that are not modelled: other events, and signals such as a stimulus."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels.data import Events, Signal
from ppmodels.data._attributes import attribute_of
from ppmodels.data._replicates import Records, grouped
from ppmodels.data._rounding import single_precision_error
from ppmodels.data._signal import as_signal
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.domains._stretches import NO_GAPS, merged, observed_until
from ppmodels.terms._attributes import Attribute, in_columns, key_of, resolved, version_of
from ppmodels.terms._covariates import check_not_at_events, is_list


class Input(NamedTuple):
    """One input on a record's clock. A signal acts as an event at each sample, weighted by its value and duration.

    ``step`` is the usual time between a signal's samples, or the resolution of events.
    """

    sources: Sources
    covered: tuple[float, float]
    gaps: np.ndarray
    step: float


class Inputs(Immutable):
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
