"""The point-process GLM."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_positive
from ppmodels._core.limits import check_links
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions.excitation._links import FreeLinks, link_layout
from ppmodels.distributions.excitation._network import Excitation
from ppmodels.distributions.glm._design import check_lag_basis, default_step
from ppmodels.distributions.glm._process import LINKS, HistoryProcess
from ppmodels.models._baseline import BASELINE
from ppmodels.models._model import Kind, Model
from ppmodels.models._observed import in_steps_if_coarse
from ppmodels.parameters._defaults import channel_axes, channel_rates, log_normal, median_of
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.structures import IndependentParts, Likelihood, Links, MissingData, Structure
from ppmodels.terms import Columns, Context, Predictor, Term
from ppmodels.terms._functions import Covariates
from ppmodels.terms._history import LagWeights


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
            must cover every window that the model is used on, a forecast's too. A string names an attribute, of which
            each record has its own. A signal with several columns is a source for each.
        covariates: As for ``Poisson``. They act at once, with no basis.
        family: For ``Counts``, ``"poisson"`` or ``"bernoulli"``.
        step: The longest quadrature panel for the exp and softplus links; by default half the basis's finest scale,
            and wider where a ``RaisedCosine`` is. It is halved until the integral is accurate.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> model = pp.GLM(pp.bases.Boxcar([0, 0.003, 0.01]))
        >>> bool(pp.fit(model, pp.datasets.grasshopper(), num_samples=10).params["weights"][0, 0] < -3)
        True
    """

    static_fields = ("parameters", "_link", "_is_binary")

    _link: str
    _is_binary: bool
    _step: float | None
    _history: LagWeights
    _covariates: Covariates
    _design: Any = None

    def __init__(
        self,
        basis: Any,
        link: str = "exp",
        *,
        history: str | None = "all",
        inputs: Any = None,
        covariates: Any = None,
        family: str = "poisson",
        step: float | None = None,
        priors: Params | None = None,
    ) -> None:
        link = {"log": "exp", "exponential": "exp"}.get(link, link)
        check_choice("link", link, LINKS)
        check_choice("history", history, ("all", "own", None))
        check_choice("family", family, ("poisson", "bernoulli"))
        is_linear = link == "identity"
        self._set(
            _link=link,
            _is_binary=family == "bernoulli",
            _step=None if step is None else check_positive("step", step),
            _history=LagWeights(check_lag_basis(basis), history, inputs, is_linear),
            _covariates=Covariates(covariates, is_linear),
        )
        if history is None and not self._history.inputs.names:
            raise ValueError("With no history and no inputs there is nothing to filter. Use pp.Poisson.")
        super().__init__(priors, [BASELINE, *self._history.parameters, *self._covariates.parameters])

    @property
    def offers(self) -> tuple[type[Structure], ...]:  # type: ignore[override]
        if self._link == "identity" and not self._is_binary:
            return IndependentParts, Links, Likelihood, MissingData
        return IndependentParts, Likelihood

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if kind is IndependentParts:
            return self._parts(records)
        return self._links(records) if kind is Links else super().structure(kind, records)

    def process(self, params: Params) -> HistoryProcess:
        n = np.size(params["baseline"])
        columns, *_ = self.predictor.parts
        assert isinstance(columns, Columns)
        targets = () if self._design is None else self._history.targets
        baseline = params["baseline"].reshape(n)
        return HistoryProcess(
            self._design, self._link, self._is_binary, baseline, columns.coefficients(params), targets
        )

    @property
    def _data_terms(self) -> tuple[Term, ...]:
        return self._history, self._covariates

    def with_covariates(self, covariates: Params, records: Records) -> Self:
        model = super().with_covariates(covariates, records)
        linear: Any = model.predictor.terms[1]
        return model._replace(_covariates=linear, _design=replace(self._design, linear=linear))

    def _on_its_clock(self, records: Records) -> Records:
        return in_steps_if_coarse(records, [self._history.basis])

    def adapted(self, records: Records) -> Self:
        if not isinstance(records[0], Events | Counts):
            raise ValueError(f"GLM describes Events or Counts; got {records[0]!r}.")
        if self._history.history == "all":
            check_links(records[0]._n_channels)
        history = self._history.bound(records)
        covariates = self._covariates.bound(records)
        step = default_step(history.basis) if self._step is None else self._step
        design = replace(history.design(records, covariates, step), may_widen=self._step is None)
        model = self._replace(_history=history, _covariates=covariates, _design=design)
        return model._with_parameters(records, channel_axes(records), channel_rates(records))

    def _with_parameters(self, records: Records, axes: tuple[Axis, ...], rates: np.ndarray) -> Self:
        """For the history's targets, which have these axes and these rates."""
        is_linear = self._link == "identity"
        context = Context(records, axes, "identity" if is_linear else "log", rates)
        predictor = Predictor([self._history.adapted(context), self._covariates.adapted(context)], None)
        if is_linear:
            prior = log_normal(rates / 3, 1.5)
        else:
            mean, sd = self._covariates.moments(records)
            shift = 2.5 * np.linalg.norm(mean / sd)  # the baseline is the rate where the covariates are zero
            prior = log_normal(rates, np.hypot(2.5, shift))
        return self._replace(
            predictor=predictor,
            parameters=(replace(BASELINE, axes=axes), *predictor.parameters),
            _defaults={BASELINE.name: prior} | predictor.default_priors,
        )

    def _parts(self, records: Records) -> IndependentParts | None:
        """The likelihood and the priors factor over the targets, unless a given prior has an axis for them."""
        if len(self._history.targets) == 1:
            return None
        ranks = {each.name: len(each.axes) for each in self.parameters}
        for name, prior in self._given.items():
            if len(prior.shape() if isinstance(prior, dist.Distribution) else prior.shape) >= ranks[name]:
                return None
        models = []
        for target, rate in enumerate(mean_rate(records)):
            model = self._replace(_history=self._history.for_target(target))
            models.append(model._with_parameters(records, (), np.asarray(rate))._with_priors(self._given))
        return IndependentParts(tuple(models))

    def _links(self, records: Records) -> Links | None:
        """Offered for one target under the identity link."""
        if self._link != "identity" or self._is_binary or len(self._history.targets) > 1:
            return None
        features, counts, _, (exposure, totals) = self.pack(records).targets[0]
        rates = np.ascontiguousarray(np.repeat(features, counts.astype(int), axis=0).T)
        baseline, *weights = self.parameters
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
            pairs = zip(self.parameters, columns, strict=True)
            return {each.name: values.reshape(free.shape[:-1] + each.shape) for each, values in pairs}

        return Links(layout, (), False, lambda kernel: Excitation(rates, np.array(totals)[None]), params)

    def starts(self, records: Records) -> list[dict[str, Any]]:
        [start] = super().starts(records)
        return [start | {BASELINE.name: median_of(self._defaults[BASELINE.name])}]

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self.is_frozen:
            return super()._channel_names(params)
        shape = np.shape(params.get("baseline", 0))
        return tuple(range(shape[0])) if shape else None

    def _arguments(self) -> list[str]:
        history = self._history
        arguments = [repr(history.basis), f"link={self._link!r}"]
        if history.history != "all":
            arguments.append(f"history={history.history!r}")
        if history.inputs.names:
            arguments.append(f"inputs={list(history.inputs.names)}")
        return arguments + self._covariates.arguments()
