"""The point-process GLM."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice, check_positive
from ppmodels._core.limits import check_links
from ppmodels._core.precision import array_module
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions.glm._design import check_lag_basis, default_step
from ppmodels.distributions.glm._process import LINKS, HistoryProcess
from ppmodels.models._baseline import BASELINE
from ppmodels.models._model import Model
from ppmodels.models._observed import in_steps_if_coarse
from ppmodels.parameters._parameter import Axis, Params, channel_axes, channel_rates, log_normal, median_of
from ppmodels.structures import Likelihood, MissingData, Structure
from ppmodels.terms import Context
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._documented import Covariates
from ppmodels.terms.effects._effect import Columns
from ppmodels.terms.effects._lag_weights import LagWeights
from ppmodels.terms.effects._reader import Reader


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
        return (Likelihood, MissingData) if self._link == "identity" and not self._is_binary else (Likelihood,)

    def process(self, params: Params) -> HistoryProcess:
        n = np.size(params["baseline"])
        blocks = [term.coefficients(params) for term in self._predictor.of_kind(Columns)]
        weights = blocks[0] if len(blocks) == 1 else array_module(*blocks).hstack(blocks)
        targets = () if self._design is None else self._history.targets
        return HistoryProcess(
            self._design, self._link, self._is_binary, params["baseline"].reshape(n), weights, targets
        )

    @property
    def _data_terms(self) -> list[Reader]:
        return [self._history, self._covariates]

    def _with_predictors(self, change: Callable[[Predictor], Predictor]) -> Self:
        model = super()._with_predictors(change)
        if model._predictor is self._predictor:
            return model
        [linear] = model._predictor.of_kind(Covariates)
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
        predictor = Predictor([term.adapted(context) for term in self._data_terms if term.parameters], None)
        if is_linear:
            prior = log_normal(rates / 3, 1.5)
        else:
            mean, sd = self._covariates.survey(records).moments
            shift = 2.5 * np.linalg.norm(mean / sd)  # the baseline is the rate where the covariates are zero
            prior = log_normal(rates, np.hypot(2.5, shift))
        return self._replace(
            _predictor=predictor,
            parameters=(replace(BASELINE, axes=axes), *predictor.parameters),
            _defaults={BASELINE.name: prior} | predictor.default_priors,
        )

    def _by_channel(self, records: Records) -> list[tuple[Model, Records]] | None:
        if len(self._history.targets) == 1 or self._has_priors_by_channel():
            return None
        models = []
        for target, rate in enumerate(mean_rate(records)):
            model = self._replace(_history=self._history.for_target(target))
            models.append(model._with_parameters(records, (), np.asarray(rate))._with_priors(self._given))
        return [(model, records) for model in models]

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        [start] = super()._starts(records)
        return [start | {BASELINE.name: median_of(self._defaults[BASELINE.name])}]

    def _channel_shape(self, params: Params) -> tuple[int, ...]:
        return np.shape(params.get("baseline", 0))

    def _arguments(self) -> list[str]:
        history = self._history
        arguments = [repr(history.basis), f"link={self._link!r}"]
        if history.history != "all":
            arguments.append(f"history={history.history!r}")
        if history.inputs.names:
            arguments.append(f"inputs={list(history.inputs.names)}")
        return arguments + self._covariates._arguments()
