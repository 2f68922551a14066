"""Events and their marks, as a joint model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records
from ppmodels.distributions import PointProcess
from ppmodels.distributions.marked._families import FAMILIES
from ppmodels.distributions.marked._process import LABELS, Levels, MarkedProcess, binary_levels, marks_of
from ppmodels.models._model import Kind, Model
from ppmodels.models._subclasses import check_part
from ppmodels.parameters._parameter import Parameter, Params, log_normal
from ppmodels.structures import GaussianBlock, Likelihood, MissingData, Structure
from ppmodels.structures._structure import methods_for
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._documented import Intercept
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._sum import completed_terms, in_words, named_terms

_INTERCEPT = "mark_intercept"


class Marked(Model):
    """A model of the events, and for each a mark whose distribution depends on its place or time.

    The likelihood is the joint one, so ``pp.compare`` ranks it only against other models of the same marks. The two
    parts share no parameter, and each is fitted by its own route.

    ============  ==============================  =====================
    ``family``    ``mark_intercept`` + the terms  One more parameter
    ============  ==============================  =====================
    normal        the mean                        ``mark_sd``
    lognormal     the mean of the log             ``mark_sd``
    gamma         the log of the mean             ``mark_shape``
    poisson       the log of the mean
    bernoulli     the log odds of the ``case``
    ============  ==============================  =====================

    Args:
        model: Of the events, with its own priors. With None, the marks are modelled given the places.
        mark: Its name. With no ``model`` it may be ``"type"`` or ``"channel"``, for the odds of one of two
            against the other. That is a case-control analysis.
        terms: As for ``Additive``. Their keys must differ from the names of the model's parameters.
        family: As above.
        case: The level of a binary mark whose odds are modelled. By default it is the one called "case", or the one
            that is not called "control"; else it is 1, or the second of two labels. A printed fit names it.
        priors: For the parameters of the marks.

    Example:
        >>> model = pp.Marked(pp.Poisson(), "diameter", {"east": pp.terms.Linear("x")}, family="lognormal")
        >>> bool(pp.fit(model, pp.datasets.longleaf(), "mle").params["east"] < 0)
        True
    """

    static_fields = ("parameters", "_mark", "_family", "_levels")
    array_fields = (*Model.array_fields, "_ground", "_marks")

    _may_grow = False
    _ground: Model | None
    _marks: Predictor
    _mark: str
    _family: str
    _case: Any
    _levels: Levels | None = None

    def __init__(
        self,
        model: Model | None,
        mark: str,
        terms: Mapping[str, Term] | None = None,
        *,
        family: str | None = None,
        case: Any = None,
        priors: Params | None = None,
    ) -> None:
        family = family or ("bernoulli" if mark in LABELS else "normal")
        check_choice("family", family, FAMILIES)
        if mark in LABELS and (model is not None or family != "bernoulli"):
            raise ValueError(f"For {mark}s and their places together, use pp.Additive with terms by={mark!r}.")
        if case is not None and family != "bernoulli":
            raise ValueError(f"case chooses the level of a binary mark, for family='bernoulli'; got {family!r}.")
        is_joinable = isinstance(model, Model) and {Likelihood, GaussianBlock} & set(model.offers)
        if model is not None and (not is_joinable or isinstance(model, Marked)):
            raise ValueError(f"model must be one with a likelihood and no hidden state, or None; got {model!r}.")
        if model is not None:
            check_part(model, "pp.Marked", used=("sample_parameters", "process"))
        self._set(_ground=model, _mark=mark, _family=family, _case=case)
        named = named_terms(terms, [_INTERCEPT, *(each.name for each in self._extras)])
        marks = Predictor([Intercept(_INTERCEPT), *completed_terms(named).values()], None)
        super().__init__(priors, [*marks.parameters, *self._extras])
        self._set(_marks=marks, _predictor=Predictor() if model is None else model._predictor)

    @property
    def _extras(self) -> tuple[Parameter, ...]:
        extra = FAMILIES[self._family].extra
        return () if extra is None else (Parameter(f"mark_{extra}", lower=0),)

    @property
    def _own(self) -> tuple[Parameter, ...]:
        return *self._marks.parameters, *self._extras

    @property
    def _predictors(self) -> tuple[Predictor, ...]:
        return self._predictor, self._marks

    @property
    def offers(self) -> tuple[type[Structure], ...]:  # type: ignore[override]
        is_gaussian = self._marks.gaussian_sites or self._predictor.gaussian_sites
        return (GaussianBlock,) if is_gaussian else (Likelihood, MissingData)

    @property
    def methods(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those that serve both parts."""
        return tuple(each for each in methods_for(self) if self._ground is None or each in self._ground.methods)

    def _with_ground(self, ground: Model | None) -> Self:
        if ground is None:
            return self._replace(_ground=None, _predictor=Predictor(), parameters=self._own)
        return self._replace(_ground=ground, _predictor=ground._predictor, parameters=(*ground.parameters, *self._own))

    # The mathematics.

    def sample_parameters(self) -> dict[str, Any]:
        params = {} if self._ground is None else self._ground.sample_parameters()
        params |= self._marks.sample(self._priors)
        return params | {each.name: each.sample(self._priors[each.name]) for each in self._extras}

    def process(self, params: Params) -> PointProcess:
        ground = None if self._ground is None else self._ground.process(params)
        extra = params[self._extras[0].name] if self._extras else None
        return MarkedProcess(ground, self._mark, self._family, self._marks.rate(params), extra, self._levels)

    def adapted(self, records: Records) -> Self:
        ground = None if self._ground is None else self._ground.frozen(records)
        levels = binary_levels(records, self._mark, self._case) if self._family == "bernoulli" else None
        marks = np.concatenate([marks_of(record, self._mark, self._family, levels) for record in records])
        linked = FAMILIES[self._family].linked(marks) if len(marks) else np.zeros(1)
        sd = float(linked.std()) or 1.0
        seen = tuple(record.pooled() for record in records) if self._mark in LABELS else records
        scale = float(linked.mean()), sd if self._family == "normal" else 1.0
        model = self._replace(_marks=self._marks.adapted(seen, set(self._given), scale))._with_ground(ground)
        names = [each.name for each in model.parameters]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"The events and the marks both have a parameter {name!r}. Give a term another key.")
        extras = {"mark_sd": log_normal(sd, 1.0), "mark_shape": log_normal(sd**-2, 1.5)}
        return model._replace(_defaults=model._marks.default_priors | extras, _levels=levels)

    def _with_priors(self, given: dict[str, Any]) -> Self:
        own = self._replace(parameters=self._own)
        priors = Model._with_priors(own, given)._priors
        inner = {} if self._ground is None else self._ground._priors
        return self._replace(_given=given, _priors=inner | priors, _is_frozen=True)

    def _for_likelihood(self) -> Self:
        model = self if self._ground is None else self._with_ground(self._ground._for_likelihood())
        return Model._for_likelihood(model)  # type: ignore[return-value]

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if kind is GaussianBlock:
            return GaussianBlock(tuple(site for each in self._predictors for site in each.block_sites))
        return super().structure(kind, records)

    def _factors(self) -> tuple[Model, ...]:
        return () if self._ground is None else (self._ground, self._with_ground(None)._with_priors(self._given))

    def _from_factors(self, fitted: list[Model]) -> Self:
        ground = fitted[0]
        return self._with_ground(ground)._with_priors(self._given)._at_resolution(ground._resolution)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        own = self._marks.start()
        if own is None:
            return []
        own |= {each.name: np.exp(self._defaults[each.name].loc) for each in self._extras}
        return [start | own for start in ([{}] if self._ground is None else self._ground._starts(records))]

    # What both parts have a say in.

    def _observed_records(self, records: Records) -> Records:
        return super()._observed_records(records if self._ground is None else self._ground._observed_records(records))

    @property
    def _data_terms(self) -> list[Reader]:
        return self._marks.readers

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        return None if self._ground is None else self._ground._channel_names(params)

    def _for_params(self, params: Params, records: Records) -> Self:
        if self._is_frozen or self._ground is None:
            return self
        return self._with_ground(self._ground._for_params(params, records))

    def _with_predictors(self, change: Callable[[Predictor], Predictor]) -> Self:
        ground = None if self._ground is None else self._ground._with_predictors(change)
        return self._replace(_marks=change(self._marks))._with_ground(ground)

    def _check_recording(self, records: Records) -> None:
        if self._ground is not None:
            self._ground._check_recording(records)

    def _check_estimate(self, params: Params, records: Records) -> None:
        if self._ground is not None:
            self._ground._check_estimate(params, records)

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        inner = () if self._ground is None else self._ground._advice(draws, records)
        return inner + tuple(text for term in self._marks.readers for text in term.advice(draws, records))

    def _settings(self) -> dict[str, str]:
        return super()._settings() | ({} if self._ground is None else self._ground._settings()) | self._marks.settings()

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"model": self._ground, "case": self._case}

    def _to_recipe(self) -> Any:
        recipe = super()._to_recipe()
        own = {each.name for each in self._own}
        return replace(recipe, defaults={name: prior for name, prior in recipe.defaults.items() if name in own})

    def _arguments(self) -> list[str]:
        terms = in_words(self._marks.named_terms)
        case = [] if self._case is None else [f"case={self._case!r}"]
        if self._levels is not None:
            case = [f"case={self._levels[1]!r} against {self._levels[0]!r}"]
        return [repr(self._ground), repr(self._mark), *terms, f"family={self._family!r}", *case]
