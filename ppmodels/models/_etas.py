"""The epidemic-type aftershock sequence model."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_positive
from ppmodels.data import Events
from ppmodels.data._clock import to_floats
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, flattened, mean_rate
from ppmodels.distributions import PointProcess
from ppmodels.distributions.excitation._detection import Detected
from ppmodels.distributions.excitation._kernels import omori_integral
from ppmodels.distributions.excitation._magnitudes import Magnitudes, Steps, rounding_slack
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import longest_lag
from ppmodels.models._baseline import BASELINE, WithBaseline
from ppmodels.models._model import Model
from ppmodels.models._space import Space
from ppmodels.parameters._parameter import Parameter, Params, check_mapping
from ppmodels.structures import GaussianBlock, Likelihood, MissingData, Structure
from ppmodels.terms._whole import Constant

_PARAMETERS = (
    Parameter("productivity", lower=0, closed=True),
    Parameter("alpha", lower=0, closed=True),
    Parameter("c", lower=0),
    Parameter("p", lower=0),
)
_TAU = Parameter("tau", lower=0)
_BLIND_TIME = Parameter("blind_time", lower=0, closed=True)
_B_VALUE = Parameter("b_value", lower=0)
_OFFSPRING = "mean_offspring"


class ETAS(WithBaseline):
    """Earthquakes that trigger aftershocks, more of them the larger they are.

    The intensity is ``baseline`` plus ``productivity * exp(alpha * (magnitude - threshold)) / (t - s + c)^p`` over
    events ``s < t``. The likelihood is of the times given the magnitudes, and is linear in the events.

    Args:
        threshold: The magnitude of completeness; by default the smallest in the data, or 0 with no data.
        mark: The name of the magnitudes; by default ``"magnitude"``, or the only mark.
        b_value: Of the Gutenberg-Richter law that simulations draw from; by default the data's, or 1. With
            ``"learn"``, or a prior for it, it is a parameter, and forecasts carry its uncertainty.
        max_magnitude: Where that law is cut off; by default the data's largest magnitude plus a half, or the
            threshold plus 5. If ``alpha`` is above ``b_value * log(10)``, forecasts depend on it strongly.
        magnitude_step: What the magnitudes are rounded to, or 0 if they are not; by default found from the data.
            The b-value allows for it, and simulated magnitudes lie on the same steps.
        baseline: As for ``Hawkes``.
        space: ``"power_law"`` spreads the aftershocks of located events with the density
            ``(q - 1) / (pi D) * (1 + r^2 / D)^-q``, where ``D = d * exp(gamma * (magnitude - threshold))``.
        edge_correction: As for ``Hawkes``.
        taper: Whether the kernel in time is also times ``exp(-(t - s) / tau)``. Then ``p`` may well be below 1.
        detection: ``"blind_time"`` lets an event hide smaller ones for a ``blind_time``, as happens after a large
            shock. The ``b_value`` is then learned, unless it is given.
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
        detection: str | None = None,
        priors: Params | None = None,
    ) -> None:
        check_choice("detection", detection, (None, "blind_time"))
        check_choice("taper", taper, (False, True))
        self._set(_space=Space.of(space, ("power_law",), False, edge_correction, widens=True))
        learns_b = bool(detection) or _B_VALUE.name in check_mapping(priors, "priors")
        if isinstance(b_value, str):
            check_choice("b_value", b_value, ("learn",))
            learns_b = True
            b_value = None
        b_value = None if b_value is None else check_positive("b_value", b_value)
        if learns_b and b_value is not None:
            priors = {_B_VALUE.name: b_value} | check_mapping(priors, "priors")
        optional = {_TAU: taper, _BLIND_TIME: detection, _B_VALUE: learns_b}
        own = [*_PARAMETERS, *([] if self._space is None else self._space.parameters)]
        own += [parameter for parameter, is_wanted in optional.items() if is_wanted]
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
        self._set(_options=options | {"step": magnitude_step})

    @property
    def offers(self) -> tuple[type[Structure], ...]:  # type: ignore[override]
        if not self.predictor.gaussian_sites:
            return Likelihood, MissingData
        return (GaussianBlock,) if _B_VALUE in self._own else self._field_structures

    def sample_parameters(self) -> dict[str, Any]:
        """Productivity has units that depend on p, so its default prior is on a number of offspring instead."""
        params = self.predictor.sample(self._priors)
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
            params, params["productivity"].reshape(1, 1), kernel, law and replace(law, b_value=b_value)
        )
        return Detected(true, b_value, params[_BLIND_TIME.name] if _BLIND_TIME in self.parameters else None)

    def _observe(self, process: PointProcess, data: Any) -> None:
        """The magnitudes inform the posterior, but are no part of the log-likelihood that other models share."""
        super()._observe(process, data)
        if isinstance(process, Detected):
            numpyro.factor("magnitudes", process.magnitude_log_prob(data))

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
        }
        if self._space is not None:
            defaults |= self._space.default_priors(records)
        constants: dict[str, Any] = {"span": longest_lag(records)}
        if "productivity" not in self._given:
            constants["sizes"] = np.quantile(sizes, np.linspace(0, 1, 512))
        return self._replace(
            predictor=predictor,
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
            largest = values.max() + 0.5 if varies else threshold + 5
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

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        advice = super().advice(draws, records)
        law = self._magnitudes
        values = np.concatenate([_magnitudes_of(record, law.name) for record in records])
        if not law.starts_below(values):
            return advice
        return (
            *advice,
            f"The threshold is {law.threshold:g}, but the smallest of {len(values)} magnitudes is {values.min():g}. "
            "Simulated magnitudes start at the threshold, so the b-value and the forecasts of large shocks are off. "
            "Give the magnitude of completeness as the threshold.",
        )

    def starts(self, records: Records) -> list[dict[str, Any]]:
        background = self.predictor.start()
        if background is None:
            return []
        rate = mean_rate(flattened(records))[0]
        start = {"baseline": mean_rate(records)[0] / 4, _OFFSPRING: 0.6, "productivity": 0.02 * rate**-0.15, "p": 1.15}
        start |= {"alpha": 1.5, "c": 0.3 / rate, "tau": longest_lag(records), "b_value": 1.0}
        start["blind_time"] = _interval(records, 0.05)
        if self._space is not None:
            start |= self._space.first_guess(records) | {"c": 0.02 / rate, "p": 1.05}
        return [background | start]

    def _arguments(self) -> list[str]:
        threshold = self._magnitudes.threshold if self._magnitudes else self._options["threshold"]
        arguments = [] if threshold is None else [f"threshold={threshold:g}"]
        arguments += [] if self._space is None else self._space.arguments()
        words = {_TAU: "taper=True", _BLIND_TIME: "detection='blind_time'"}
        arguments += [text for parameter, text in words.items() if parameter in self._own]
        return arguments + ([] if self._baseline is None else [f"baseline={self._baseline!r}"])

    def settings(self) -> dict[str, str]:
        settings, marks = super().settings(), self._magnitudes
        if "sizes" in self._constants:
            settings["productivity"] += ", for an average event's direct offspring within the window's length"
        law = f"up to {marks.largest:.3g}"
        if _B_VALUE not in self._own:
            law = f"b-value {marks.b_value:.3g}, {law}"
        if marks.steps.step:
            law += f", in steps of {marks.steps.step:g} from {marks.lowest:g}"
        return settings | {"simulated magnitudes": law}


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
