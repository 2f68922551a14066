"""The epidemic-type aftershock sequence model."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_positive
from ppmodels.data import Events
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, flattened, mean_rate
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions import PointProcess, PoissonProcess
from ppmodels.distributions.excitation._detection import Detected
from ppmodels.distributions.excitation._earlier_shock import (
    AfterEarlierShock,
    are_quiet,
    completeness,
    inflation_by_missed,
    opens_in_a_sequence,
    opens_with_main_shock,
    signs_of_crowding,
)
from ppmodels.distributions.excitation._kernels import omori_integral
from ppmodels.distributions.excitation._magnitudes import Magnitudes, Steps, rounding_slack
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import SelfExciting, longest_lag
from ppmodels.models._baseline import BASELINE, Space, WithBaseline
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Parameter, Params, check_mapping
from ppmodels.terms.core._whole import Constant

_PARAMETERS = (
    Parameter("productivity", lower=0, closed=True),
    Parameter("alpha", lower=0, closed=True),
    Parameter("c", lower=0),
    Parameter("p", lower=0),
)
_TAU = Parameter("tau", lower=0)
_BLIND_TIME = Parameter("blind_time", lower=0, closed=True)
_B_VALUE = Parameter("b_value", lower=0)
_EARLIER = Parameter("earlier_aftershocks", lower=0, closed=True), Parameter("earlier_lag", lower=0, closed=True)
_OFFSPRING = "mean_offspring"
# Above any earthquake on record.
_LARGEST = 10.0
# In space a blind time is shared by a whole region, which is crude and costly. So it must explain this much.
_LEAST_INFLATION_IN_SPACE = 0.05


class ETAS(WithBaseline):
    """Earthquakes that trigger aftershocks, more of them the larger they are.

    The intensity is ``baseline`` plus ``productivity * exp(alpha * (magnitude - threshold)) / (t - s + c)^p`` over
    events ``s < t``. The likelihood is of the times given the magnitudes, and is linear in the events.

    Args:
        threshold: The magnitude of completeness; by default the smallest in the data, or 0 with no data. A fit refuses
            a catalogue that is not complete from there.
        mark: The name of the magnitudes; by default ``"magnitude"``, or the only mark.
        b_value: Of the Gutenberg-Richter law that simulations draw from. By default each simulation draws one from its
            posterior given the magnitudes; with no data it is 1. With ``"learn"``, or a prior, it is a parameter.
        max_magnitude: Where that law is cut off; by default 10, or with no data the threshold plus 5. If ``alpha`` is
            above ``b_value * log(10)``, the branching ratio depends on it strongly.
        magnitude_step: What the magnitudes are rounded to, or 0 if they are not; by default found from the data.
            The b-value allows for it, and simulated magnitudes lie on the same steps.
        baseline: As for ``Hawkes``.
        space: ``"power_law"`` spreads the aftershocks of located events with the density
            ``(q - 1) / (pi D) * (1 + r^2 / D)^-q``, where ``D = d * exp(gamma * (magnitude - threshold))``.
        edge_correction: As for ``Hawkes``.
        taper: Whether the kernel in time is also times ``exp(-(t - s) / tau)``. Then ``p`` may well be below 1.
        detection: ``"blind_time"`` lets an event hide smaller ones for a ``blind_time``, as happens after a large
            shock. The ``b_value`` is then learned, unless it is given. ``"auto"`` does so if the catalogue's magnitudes
            rise with the rate, and None never does.
        earlier_shock: Whether the catalogue opens among the aftershocks of a shock that it does not hold. That came
            ``earlier_lag`` before the window, and has ``earlier_aftershocks`` in it. ``"auto"`` takes it so if the
            catalogue is busiest at its very start, unless ``detection`` is None. It is for one record with no history,
            in time alone, under a constant baseline.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> bool(0.8 < pp.fit(pp.ETAS(), pp.datasets.ridgecrest(), "mle").params["p"] < 2)
        True
    """

    static_fields = ("parameters", "_space")

    _options: dict[str, Any]
    # Its parameters, but for those of the baseline.
    _own: tuple[Parameter, ...]
    _magnitudes: Any = None

    def __init__(
        self,
        threshold: float | None = None,
        *,
        mark: str | None = None,
        b_value: float | str | None = None,
        max_magnitude: float | None = None,
        magnitude_step: float | None = None,
        baseline: Model | None = None,
        space: str | None = None,
        edge_correction: bool = True,
        taper: bool = False,
        detection: str | None = "auto",
        earlier_shock: bool | str = "auto",
        priors: Params | None = None,
    ) -> None:
        check_choice("detection", detection, ("auto", "blind_time", None))
        if detection == "auto" and _BLIND_TIME.name in check_mapping(priors, "priors"):
            detection = "blind_time"
        check_choice("earlier_shock", earlier_shock, ("auto", True, False))
        if baseline is not None or space is not None or (detection is None and earlier_shock == "auto"):
            if earlier_shock is True:
                raise ValueError("earlier_shock is for ETAS in time alone, under a constant baseline.")
            earlier_shock = False
        is_blind = detection == "blind_time"
        check_choice("taper", taper, (False, True))
        self._set(_space=Space.of(space, ("power_law",), False, edge_correction, widens=True))
        learns_b = is_blind or _B_VALUE.name in check_mapping(priors, "priors")
        if isinstance(b_value, str):
            check_choice("b_value", b_value, ("learn",))
            learns_b = True
            b_value = None
        b_value = None if b_value is None else check_positive("b_value", b_value)
        if learns_b and b_value is not None:
            priors = {_B_VALUE.name: b_value} | check_mapping(priors, "priors")
        optional = {_TAU: taper, _BLIND_TIME: is_blind, _B_VALUE: learns_b}
        own = [*_PARAMETERS, *([] if self._space is None else self._space.parameters)]
        own += [parameter for parameter, is_wanted in optional.items() if is_wanted]
        own += _EARLIER if earlier_shock is True else ()
        super().__init__(priors, [BASELINE, *own] if baseline is None else own)
        self._set(_own=tuple(own))
        self._take_baseline(baseline, Constant(BASELINE.name, share=0.2), own)
        for name, value in {"threshold": threshold, "max_magnitude": max_magnitude}.items():
            if value is not None and (np.ndim(value) or not np.isfinite(to_floats(value, name))):
                raise ValueError(f"{name} must be one finite magnitude; got {value!r}.")
        if magnitude_step is not None and magnitude_step != 0:
            # Through text, so that a single-precision 0.1 is 0.1.
            magnitude_step = float(f"{check_positive('magnitude_step', magnitude_step):.7g}")
        options = {"threshold": threshold, "mark": mark, "b_value": b_value, "largest": max_magnitude}
        self._set(_options=options | {"step": magnitude_step, "detection": detection, "earlier_shock": earlier_shock})

    def sample_parameters(self) -> dict[str, Any]:
        """Productivity has units that depend on p, so its default prior is on a number of offspring instead."""
        params = self._predictor.sample(self._priors)
        productivity, *others = self.parameters[len(params) :]
        if "sizes" not in self._constants:
            return params | {each.name: each.sample(self._priors[each.name]) for each in (productivity, *others)}
        params |= {each.name: each.sample(self._priors[each.name]) for each in others}
        size = jnp.mean(jnp.exp(params["alpha"] * self._constants["sizes"]))
        offspring = productivity.sample(self._priors[productivity.name], _OFFSPRING)
        span = self._constants["span"]
        if _TAU.name in params:  # about as far as the taper lets the kernel reach
            span = 1 / (1 / span + 1 / params[_TAU.name])
        value = offspring / size / omori_integral(span, params["c"], params["p"])
        return params | {productivity.name: numpyro.deterministic(productivity.name, value)}

    def process(self, params: Params) -> PointProcess:
        taper = 1 / params[_TAU.name] if _TAU in self.parameters else None
        kernel = PowerLaw(params["c"], params["p"], self._constants["span"], params["alpha"], taper=taper)
        law = self._magnitudes
        if _B_VALUE not in self.parameters:
            return self._excitation(params, params["productivity"].reshape(1, 1), kernel, law)
        b_value = params[_B_VALUE.name]
        true = self._excitation(
            params,
            params["productivity"].reshape(1, 1),
            kernel,
            law and replace(law, b_value=b_value, count=0, estimate=law.b_value),
        )
        return Detected(true, b_value, params[_BLIND_TIME.name] if _BLIND_TIME in self.parameters else None)

    def _excitation(self, params: Params, ratio: Any, kernel: Any, marks: Any) -> SelfExciting:
        if _EARLIER[0] not in self.parameters:
            return super()._excitation(params, ratio, kernel, marks)
        count, lag = (params[each.name] for each in _EARLIER)
        rate = AfterEarlierShock(params[BASELINE.name], count, lag, kernel, self._constants["start"])
        return SelfExciting(PoissonProcess(rate), ratio, kernel, marks)

    def _observe(self, process: PointProcess, data: Any) -> None:
        """The magnitudes inform the posterior, but are no part of the log-likelihood that other models share."""
        super()._observe(process, data)
        if isinstance(process, Detected):
            numpyro.factor("magnitudes", process.magnitude_log_prob(data))

    def _for_params(self, params: Params, records: Records) -> Self:
        model = super()._for_params(params, records)
        return model if self._is_frozen else model._decided(_BLIND_TIME.name in params, _EARLIER[0].name in params)

    def _decided(self, is_blind: bool, has_earlier_shock: bool) -> Self:
        """With those choices in place of any option that is ``"auto"``."""
        own = self._own
        options = dict(self._options)
        if options["detection"] == "auto":
            options["detection"] = "blind_time" if is_blind else None
            own += (_BLIND_TIME, _B_VALUE) if is_blind else ()
        if options["earlier_shock"] == "auto":
            options["earlier_shock"] = has_earlier_shock
            own += _EARLIER if has_earlier_shock else ()
        last = [each for each in (_BLIND_TIME, _B_VALUE, *_EARLIER) if each in own]
        return self._replace(_own=(*(each for each in own if each not in last), *last), _options=options)

    def adapted(self, records: Records) -> Self:
        _check_catalogue(records[0])
        self._check_located(records)
        rate = mean_rate(flattened(records))[0]
        name = self._options["mark"]
        if name is None:
            known = list(records[0].marks)
            name = known[0] if len(known) == 1 else "magnitude"
        values = np.concatenate([_magnitudes_of(record, name) for record in records])
        magnitudes = self._law_of(name, values)
        first: Any = records[0]
        is_alone = len(records) == 1 and first.history is None
        is_sequence = is_alone and opens_in_a_sequence(first._with_history().times, values, first.window)
        if "auto" in (self._options["detection"], self._options["earlier_shock"]):
            inflation = inflation_by_missed(magnitudes.excess(values), _signs_of_crowding(records, name))
            is_blind = inflation > (0 if self._space is None else _LEAST_INFLATION_IN_SPACE)
            return self._decided(is_blind, is_sequence and not opens_with_main_shock(values)).adapted(records)
        sizes = values - magnitudes.threshold if len(values) else np.zeros(1)
        predictor = self._adapted_predictor(tuple(record.pooled() for record in records))
        defaults = predictor.default_priors | {
            "productivity": dist.LogNormal(np.log(0.6), 1.5),
            "alpha": dist.Gamma(2.0, 1.2),
            "c": dist.LogNormal(-np.log(rate) - 2, 2.5),
            "p": dist.LogNormal(np.log(1.15), 0.3),
        }
        defaults |= {
            # Published tapers are about a third of their catalogue's length.
            "tau": dist.LogNormal(np.log(longest_lag(records) / 3), 2.0),
            # Events are seen at most once a blind time on average, so it may be anything up to a usual interval.
            "blind_time": dist.Exponential(1 / _interval(records, 0.5)),
            "b_value": dist.LogNormal(0.0, 0.3),
            "earlier_aftershocks": dist.LogNormal(np.log(len(values) + 1), 2.0),
            "earlier_lag": dist.LogNormal(-np.log(rate), 2.5),
        }
        if is_sequence and self._baseline is None:
            # The mean rate of one aftershock sequence says nothing of the background, but that it is lower.
            defaults["baseline"] = dist.LogNormal(np.log(mean_rate(records)[0] / len(values)), 3.0)
        if self._options["b_value"] is not None:
            defaults["b_value"] = np.array(self._options["b_value"])
        if self._space is not None:
            defaults |= self._space.default_priors(records)
        constants: dict[str, Any] = {"span": longest_lag(records)}
        if _EARLIER[0] in self._own:
            constants["start"] = np.float64(min(record.window[0] for record in records))
        if "productivity" not in self._given:
            constants["sizes"] = np.quantile(sizes, np.linspace(0, 1, 512))
        return self._replace(
            _predictor=predictor,
            _baseline=self._baseline_with(predictor),
            parameters=(*predictor.parameters, *self._own),
            _defaults=defaults,
            _constants=constants,
            _magnitudes=magnitudes,
        )

    def _law_of(self, name: str, values: np.ndarray) -> Magnitudes:
        """What was not given comes from the catalogue."""
        options = self._options
        threshold = options["threshold"]
        if threshold is None:
            threshold = values.min() if len(values) else 0
        threshold = float(threshold)
        varies = np.any(values > threshold + rounding_slack(values))
        step = options["step"]
        steps = Steps.detected(values) if step is None else Steps.through(values, step, threshold)
        largest = options["largest"]
        if largest is None:
            largest = max(_LARGEST, values.max() + 1, threshold + 5) if len(values) else threshold + 5
        law = Magnitudes(name, threshold, 1.0, float(largest), steps)
        if not largest > threshold or largest < law.lowest - rounding_slack(largest):
            raise ValueError(f"max_magnitude must be above the threshold, {law.lowest:g}; got {largest}.")
        if options["b_value"] is not None:
            return replace(law, b_value=options["b_value"])
        if not varies:
            return law
        is_cut = options["largest"] is not None and values.max() <= largest + rounding_slack(values)
        return law.fitted(values, is_cut)

    def check(self, records: Records) -> None:
        _check_catalogue(records[0])
        super().check(records)
        name = self._magnitudes.name
        threshold = self._magnitudes.threshold
        least = threshold - rounding_slack(threshold)
        below = sum(int(np.sum(_magnitudes_of(record, name) < least)) for record in records)
        if below:
            raise ValueError(
                f"{below} events are below the threshold of {threshold:g}. Leave them out, for every model that you "
                f"compare, with events.select(events.marks[{name!r}] >= {threshold:g})."
            )

    def _check_recording(self, records: Records) -> None:
        super()._check_recording(records)
        law = self._magnitudes
        values = np.concatenate([_magnitudes_of(record, law.name) for record in records])
        signs = _signs_of_crowding(records, law.name)
        if _BLIND_TIME in self._own or inflation_by_missed(law.excess(values), signs):
            values = values[are_quiet(signs)]
        least = completeness(law, values)
        if least is not None:
            raise ValueError(
                f"The catalogue is complete only from magnitude {least:g}, and the threshold is {law.threshold:g}. It "
                "has far fewer small shocks than its larger ones imply, so the b-value and forecasts would be wrong. "
                f"Fit pp.ETAS({least:g}) to events.select(events.marks[{law.name!r}] >= {least:g})."
            )

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        background = self._predictor.start()
        if background is None:
            return []
        rate = mean_rate(flattened(records))[0]
        start = {"baseline": mean_rate(records)[0] / 4, _OFFSPRING: 0.6, "productivity": 0.02 * rate**-0.15, "p": 1.15}
        start |= {"alpha": 1.5, "c": 0.3 / rate, "tau": longest_lag(records), "b_value": 1.0}
        start |= {"earlier_aftershocks": rate * longest_lag(records) / 2, "earlier_lag": 1 / rate}
        start["blind_time"] = _interval(records, 0.05)
        if self._space is not None:
            start |= self._space.first_guess(records) | {"c": 0.02 / rate, "p": 1.05}
        return [background | start]

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {name: self._options[name] for name in ("detection", "earlier_shock")}

    def _arguments(self) -> list[str]:
        threshold = self._magnitudes.threshold if self._magnitudes else self._options["threshold"]
        arguments = [] if threshold is None else [f"threshold={threshold:g}"]
        arguments += [] if self._space is None else self._space.arguments()
        words = {_TAU: "taper=True", _BLIND_TIME: "detection='blind_time'", _EARLIER[0]: "earlier_shock=True"}
        arguments += [text for parameter, text in words.items() if parameter in self._own]
        return arguments + ([] if self._baseline is None else [f"baseline={self._baseline!r}"])

    def _settings(self) -> dict[str, str]:
        settings, marks = super()._settings(), self._magnitudes
        if "sizes" in self._constants:
            settings["productivity"] += ", for an average event's direct offspring within the window's length"
        law = f"up to {marks.largest:.3g}"
        if _B_VALUE not in self._own:
            error = f" +/- {marks.b_value / np.sqrt(marks.count):.2g}" if marks.count else ""
            law = f"b-value {marks.b_value:.3g}{error}, {law}"
        if marks.steps.step:
            law += f", in steps of {marks.steps.step:g} from {marks.lowest:g}"
        if _BLIND_TIME in self._own:
            settings["missed shocks"] = (
                "a shock hides smaller ones for the blind time; rates are of those that are seen"
            )
        if _EARLIER[0] in self._own:
            settings["earlier shock"] = "the catalogue opens among the aftershocks of a shock that it does not hold"
        return settings | {"simulated magnitudes": law}


def _signs_of_crowding(records: Records, name: str) -> np.ndarray:
    signs = []
    for record in records:
        whole = record._with_history()
        values = _magnitudes_of(record, name)
        start = whole.window[0] if opens_in_a_sequence(whole.times, values, whole.window) else None
        signs.append(signs_of_crowding(whole.times, values, start))
    return np.concatenate(signs)


def _interval(records: Records, share: float) -> float:
    """The interval between events that such a share of them are shorter than."""
    intervals = np.concatenate([np.diff(record.times) for record in records])
    intervals = intervals[intervals > 0]
    return float(np.quantile(intervals, share) if len(intervals) else 1e-3 * longest_lag(records))


def _check_catalogue(record: Record) -> None:
    if not isinstance(record, Events):
        raise ValueError(f"ETAS describes Events with magnitudes; got {record!r}.")
    if record._n_channels > 1:
        raise ValueError(
            f"ETAS takes one channel, but the data have {record._n_channels}. Fit events.pooled() or "
            "events.channel(name); or use pp.Hawkes(mark=name), where channels excite each other and marks scale that."
        )


def _magnitudes_of(record: Events, name: str) -> np.ndarray:
    whole = record._with_history()
    if not len(whole):
        return np.zeros(0)
    check_choice("mark for the magnitudes", name, whole.marks)
    values = to_floats(whole.marks[name], f"The mark {name!r}")
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"The mark {name!r} must be one finite magnitude for each event.")
    return values
