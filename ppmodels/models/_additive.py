"""The additive model."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.poisson._with_memory import ProcessWithMemory
from ppmodels.models._model import Kind
from ppmodels.models._observed import in_steps_if_coarse
from ppmodels.models._poisson import PoissonModel
from ppmodels.parameters._parameter import Params, support_bounds
from ppmodels.structures import GaussianBlock, LatentField, Likelihood, Marginal, MissingData, Structure
from ppmodels.terms import Predictor, Term
from ppmodels.terms._columns import Intercept
from ppmodels.terms.block._intercepts import RandomIntercepts
from ppmodels.terms.block._latent import additive_field
from ppmodels.terms.block._parts import parts_of
from ppmodels.terms.effects._factor import Factor
from ppmodels.terms.effects._group import Group
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._holding import held_terms, mapped_terms
from ppmodels.terms.effects._random import RandomEffect
from ppmodels.terms.effects._sum import completed_terms, finer_terms, in_words, named_terms, saved_terms

# Beyond this many numbers in the other terms' columns, the groups stay in the sparse block.
_MOST_DENSE_NUMBERS = 20_000_000


class Additive(PoissonModel):
    """A process whose log rate is an ``intercept`` plus some terms, for ``Events``, ``Counts`` or a ``Pattern``.

    Each channel or type has its own intercept, and shares a term unless its ``by`` says otherwise. All smoothing and
    all spreads of groups are learned and integrated over.

    Args:
        terms: From ``pp.terms``, by key. A key names its term's parameters: ``params["slope"]``, ``params["site_sd"]``.
        priors: A NumPyro distribution for any parameter but a random term's weights, or a number to fix it.

    ``"mle"`` is for models with no ``Smooth``, ``Field`` or ``Group``. With one ``Group`` of intercepts and no other of
    those, ``pp.fit(model, data, "em", use_priors=False)`` gives the exact maximum of the marginal likelihood.

    Example:
        >>> from ppmodels.terms import Field, Linear
        >>> model = pp.Additive({"east": Linear("x", by="type"), "field": Field(n_basis=6)})
        >>> pp.fit(model, pp.datasets.amacrine()).params["east"].shape
        (2,)
    """

    # The user's terms by key, named and not yet bound.
    _terms: dict[str, Term]

    def __init__(self, terms: Mapping[str, Term] | None = None, *, priors: Params | None = None) -> None:
        named = named_terms(terms, ("intercept",))
        predictor = Predictor([Intercept(), *completed_terms(named).values()], is_halved=True)
        super().__init__(priors, list(predictor.parameters))
        self._set(predictor=predictor, _terms=named)

    @property
    def _random(self) -> list[RandomEffect]:
        return [term for term in self.predictor.terms if isinstance(term, RandomEffect)]

    @property
    def offers(self) -> tuple[type[Structure], ...]:  # type: ignore[override]
        if self.predictor.gaussian_sites:
            return Marginal, LatentField, GaussianBlock
        return (LatentField, Likelihood, MissingData) if self._has_wide_factor else (Likelihood, MissingData)

    @property
    def _has_wide_factor(self) -> bool:
        return any(isinstance(term, Factor) and term.is_wide for term in self.predictor.terms)

    def process(self, params: Params) -> PoissonProcess:
        rate = self.predictor.rate(params)
        if not self.predictor.has_memory:
            return PoissonProcess(rate)
        own = [term for term in self.predictor.terms if isinstance(term, History) and term.has_memory]
        return ProcessWithMemory(rate, lambda: [term.feedback(params) for term in own])

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if kind is GaussianBlock and any(term.may_grow for term in self._random):
            return GaussianBlock(self.predictor.gaussian_sites, functools.partial(self._finer, records))
        if kind not in (Marginal, LatentField) or kind not in self.offers:
            return super().structure(kind, records)
        if not (self._random or self._has_wide_factor) or (kind is Marginal and not self._has_intercepts_alone):
            return None
        process: Any = self._blank_process()
        table = process.table(records)
        parts = parts_of(self.predictor, self._priors, table)
        if parts is None or kind is LatentField:
            return parts and additive_field(self.predictor, parts, table)
        is_small = table.exposure.size * sum(part.size for part in parts[1:]) <= _MOST_DENSE_NUMBERS
        is_linear = table.pools is None and all(part.is_linear for part in parts)
        return RandomIntercepts(self.predictor, parts, table) if is_small and is_linear else None

    @property
    def _has_intercepts_alone(self) -> bool:
        """Whether its one random term is a group's intercepts, whose spread may be any positive number."""
        if not self._random or self._has_wide_factor:
            return False
        [term, *others] = self._random
        spread = term.parameters[0]
        if others or not isinstance(term, Group) or spread.axes or spread.name in self.fixed():
            return False
        return support_bounds(self._priors[spread.name]) == (0, np.inf)

    def _finer(self, records: Records, params: Params) -> Self | None:
        grown = finer_terms(self.terms, params)
        if not grown:
            return None
        terms = {key: term.sized_as(grown[key]) if key in grown else term for key, term in self._terms.items()}  # type: ignore[attr-defined]
        predictor = Predictor([Intercept(), *completed_terms(terms).values()], is_halved=True)
        return self._replace(predictor=predictor, _terms=terms, is_frozen=False).frozen(records)

    def _on_its_clock(self, records: Records) -> Records:
        bases = [term.lags.basis for term in self.predictor.terms if isinstance(term, History) and term.has_memory]
        return in_steps_if_coarse(records, bases)

    def held(self, records: Records, covariates: Params) -> tuple[Self, dict[str, Any]]:
        terms, values = held_terms(self.terms, records, covariates)
        return self._with_terms(terms), values

    def mapped(self, records: Records) -> tuple[Self, Records] | None:
        found = mapped_terms(self.terms, records)
        return None if found is None else (self._with_terms(found[0]), (found[1],))

    def _with_terms(self, terms: dict[str, Term]) -> Self:
        return self.with_predictor(self.predictor.of_terms([self.predictor.terms[0], *terms.values()]))

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self.is_frozen:
            return super()._channel_names(params)
        shape = self.predictor.channel_shape(self.fixed() | dict(params))
        return tuple(range(shape[0])) if shape else None

    def _saved_arguments(self) -> dict[str, Any]:
        return {"terms": saved_terms(self._terms, self.terms), "priors": self._given}

    def _arguments(self) -> list[str]:
        return in_words(self.terms)
