"""The point-process GLM."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_positive
from ppmodels.data import Counts, Events, Signal
from ppmodels.data._clock import Clock
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.data._single_precision import single_precision_error
from ppmodels.distributions._components import Sources
from ppmodels.distributions._excitation import Excitation
from ppmodels.distributions._glm import LINKS, GLMProcess
from ppmodels.distributions._glm_design import HistoryDesign
from ppmodels.distributions._kernels import array_module
from ppmodels.distributions._link_prior import LinkPrior
from ppmodels.models._design import Design, bind, named_covariates
from ppmodels.models._hawkes import check_lag_basis
from ppmodels.models._intensities import channel_axes, log_normal, normal
from ppmodels.models._links import STRENGTH_RATE, FreeLinks, Links, link_layout, link_prior
from ppmodels.models._model import Model, Params
from ppmodels.models._parameters import Parameter


class GLM(Model):
    """The rate of each channel from its own past, other spike trains and covariates, through a basis of lags.

    With ``x`` the sum over sources and earlier events of ``weights[target, source] @ basis(lag)``, plus
    ``coef @ covariates``, the rate is ``baseline + x`` (identity), ``baseline * exp(x)`` (exp), or
    ``baseline * log2(1 + exp(x))`` (softplus). It takes ``Events``, with no binning, or ``Counts``.

    Args:
        basis: A ``BSpline``, ``RaisedCosine`` or ``Boxcar`` whose domain is the lags that matter.
        link: ``"exp"``, ``"softplus"``, or ``"identity"``, whose likelihood is exact and whose weights are 0 or more.
        history: The data's channels as sources: ``"all"``, each target's ``"own"``, or None.
        inputs: More sources by name, which are not modelled: ``Events``, or a ``Signal`` such as a stimulus. Each
            must cover every window that the model is used on, a forecast's too.
        covariates: As for ``Poisson``. They act at once, with no basis.
        family: For ``Counts``, ``"poisson"`` or ``"bernoulli"``.
        step: The longest quadrature panel for the exp and softplus links; by default half the basis's finest scale.
            It is halved until the integral is accurate.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> model = pp.GLM(pp.bases.Boxcar([0, 0.003, 0.01]))
        >>> bool(pp.fit(model, pp.datasets.grasshopper(), num_samples=10).params["weights"][0, 0] < -3)
        True
    """

    _static = ("_parameters", "_link", "_binary")

    _link: str
    _binary: bool
    _options: dict[str, Any]
    _design: Any = None
    _targets: tuple[int, ...] = ()

    def __init__(
        self,
        basis: Any,
        link: str = "exp",
        *,
        history: str | None = "all",
        inputs: Mapping[str, Any] | None = None,
        covariates: Any = None,
        family: str = "poisson",
        step: float | None = None,
        priors: Params | None = None,
    ) -> None:
        link = {"log": "exp", "exponential": "exp"}.get(link, link)
        check_choice("link", link, LINKS)
        check_choice("history", history, ("all", "own", None))
        check_choice("family", family, ("poisson", "bernoulli"))
        if not isinstance(inputs, Mapping | None) or not all(
            isinstance(each, Events | Signal) for each in (inputs or {}).values()
        ):
            raise ValueError("inputs must map each name to pp.Events or to a pp.Signal.")
        if history is None and not inputs:
            raise ValueError("With no history and no inputs there is nothing to filter. Use pp.Poisson.")
        options = {"basis": check_lag_basis(basis), "history": history, "inputs": dict(inputs or {})}
        options |= {
            "linear": Design(None, named_covariates(covariates)),
            "step": None if step is None else check_positive("step", step),
        }
        self._set(_link=link, _binary=family == "bernoulli", _options=options)
        super().__init__(priors, self._possible())

    @property
    def methods(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("laplace", "mle", *["em"] * (self._link == "identity" and not self._binary), "mcmc", "svi")

    def _possible(self) -> list[Parameter]:
        lower, names = 0 if self._link == "identity" else -np.inf, tuple(self._options["linear"].covariates)
        coef = [Parameter("coef", lower, closed=True, axes=(("covariate", names),))] if names else []
        return [Parameter("baseline", lower=0, closed=True), Parameter("weights", lower, closed=True), *coef]

    def _process(self, params: Params) -> GLMProcess:
        xp, n = array_module(*params.values()), np.size(params["baseline"])
        columns = [params[name].reshape(n, -1) for name in ("weights", "coef") if name in params]
        return GLMProcess(
            self._design, self._link, self._binary, params["baseline"].reshape(n), xp.hstack(columns), self._targets
        )

    def _adapted(self, records: Records) -> Self:
        if not isinstance(records[0], Events | Counts):
            raise ValueError(f"GLM describes Events or Counts; got {records[0]!r}.")
        options, basis, n = self._options, self._options["basis"], records[0]._n_channels
        inputs = {
            name: _as_sources(each, name, records, self._link != "identity") for name, each in options["inputs"].items()
        }
        observed = {name: _observed(each, records[0]._clock) for name, each in options["inputs"].items()}
        step = options["step"]
        if step is None:
            step = min(basis._scale() / 2, basis.domain[1])
        given = [*options["inputs"].values(), *options["linear"].functions()]
        is_dated = any(isinstance(each, Events | Signal) and each._clock.origin is not None for each in given)
        clock = records[0]._clock if is_dated else None
        design = HistoryDesign(
            basis, options["history"], n, inputs, options["linear"].on(records), step, observed, clock
        )
        return self._replace(_design=design)._for_targets(tuple(range(n)), channel_axes(records), records)

    def _for_targets(self, targets: tuple[int, ...], axes: Any, records: Records) -> Self:
        """With parameters and default priors for some channels. Without ``axes``, for one."""
        design, every = self._design, mean_rate(records)
        rate, areas = every[list(targets)].reshape([len(labels) for _, labels in axes]), design.basis.integrals()
        own = {"all": records[0]._names or ("own",), "own": ("own",), None: ()}[design.history]
        flows = [
            np.broadcast_to(rate[..., None] if design.history == "own" else every[: len(own)], (*rate.shape, len(own)))
        ]
        flows += [np.full((*rate.shape, 1), _flow(each)) for each in design.inputs.values()]
        # What a weight of 1 adds to the predictor: on average, and for a signal, typically.
        effect = np.concatenate(flows, axis=-1)[..., None] * areas
        mean, sd, _ = design.linear.moments(records)
        if self._link == "identity":
            weights = link_prior(effect / rate[..., None, None], np.prod(effect.shape[-2:]), STRENGTH_RATE, rate.ndim)
            defaults = {"baseline": log_normal(rate / 3, 1.5), "weights": weights}
            defaults["coef"] = log_normal(rate[..., None] / (3 * np.hypot(mean, sd)), 2.0)
        else:
            is_signal = np.array(
                [False] * len(own) + [isinstance(each, Signal) for each in self._options["inputs"].values()]
            )
            spread = np.where(
                is_signal[:, None], 1 / effect, np.where(np.arange(len(is_signal)) < len(own), 1.0, 2.5)[:, None]
            )
            # A cell's own past matters most, and a refractory period needs a large negative weight.
            mine = np.arange(len(is_signal)) == np.reshape(
                [0 if design.history == "own" else k for k in targets], (*rate.shape, 1)
            )
            spread = np.where(mine[..., None] & bool(own), 4.0, spread)
            shift = 2.5 * np.linalg.norm(mean / sd)  # the baseline is the rate where the covariates are zero
            defaults = {
                "baseline": log_normal(rate, np.hypot(2.5, shift)),
                "weights": normal(0.0, spread),
                "coef": normal(0.0, 2.5 / sd),
            }
        lags = (("source", (*own, *design.inputs)), ("basis", tuple(range(design.basis.n_basis))))
        parameters = [
            replace(each, axes=axes + (lags if each.name == "weights" else each.axes)) for each in self._possible()
        ]
        return self._replace(_targets=targets, _parameters=tuple(parameters), _defaults=defaults)

    def _parts(self, records: Records) -> list[Model]:
        """The likelihood and the priors factor over the targets, unless a given prior has an axis for them."""
        ranks = {each.name: len(each.axes) for each in self._parameters}
        shapes = {name: prior.shape() if callable(prior.shape) else prior.shape for name, prior in self._given.items()}
        if len(self._targets) == 1 or any(len(shape) >= ranks[name] for name, shape in shapes.items()):
            return []
        return [self._for_targets((k,), (), records)._with_priors(self._given) for k in self._targets]

    def _links(self, records: Records) -> Links | None:
        """Offered for one target under the identity link."""
        if self._link != "identity" or self._binary or len(self._targets) > 1:
            return None
        features, counts, _, (exposure, totals) = self._pack(records).targets[0]
        rates = np.ascontiguousarray(np.repeat(features, counts.astype(int), axis=0).T)
        baseline, *weights = self._parameters
        sizes = [math.prod(each.shape) for each in weights]
        parts = [
            FreeLinks(np.ones((1, size), dtype=bool), self._priors[each.name], each.shape)
            for each, size in zip(weights, sizes, strict=True)
        ]
        layout = link_layout(np.array([0, rates.shape[1]]), exposure, self._priors[baseline.name], parts)
        if layout is None:
            return None

        def params(baselines: np.ndarray, free: np.ndarray, kernel: Params) -> dict[str, np.ndarray]:
            columns = [baselines, *np.split(free, np.cumsum(sizes)[:-1], axis=-1)]
            pairs = zip(self._parameters, columns, strict=True)
            return {each.name: values.reshape(free.shape[:-1] + each.shape) for each, values in pairs}

        return Links(layout, (), False, lambda kernel: Excitation(rates, np.array(totals)[None]), params)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        return [{name: _typical(prior) for name, prior in self._defaults.items()}]

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        shape = np.shape(params.get("baseline", 0))
        return super()._channel_names(params) if self._is_frozen else tuple(range(shape[0])) if shape else None

    def _arguments(self) -> list[str]:
        options = self._options
        inputs = [f"inputs={list(options['inputs'])}"] if options["inputs"] else []
        history = [] if options["history"] == "all" else [f"history={options['history']!r}"]
        return [repr(options["basis"]), f"link={self._link!r}", *history, *inputs, *options["linear"].arguments()]


def _typical(prior: Any) -> np.ndarray:
    """Of a default prior."""
    if isinstance(prior, LinkPrior):
        return prior.scales / 4
    return np.exp(prior.loc) if isinstance(prior, dist.LogNormal) else prior.loc


def _flow(sources: Sources) -> float:
    """Events per unit of time, or the root mean square of a signal."""
    return float(np.sqrt(np.sum(sources.sizes**2) * len(sources.sizes)) or 0.5) / (
        sources.window[1] - sources.window[0]
    )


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
