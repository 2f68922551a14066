"""The additive model."""

from collections.abc import Mapping
from typing import Any

from ppmodels.data._replicates import Records
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.glm._with_memory import ProcessWithMemory
from ppmodels.models._observed import in_steps_if_coarse
from ppmodels.models._poisson import PoissonModel
from ppmodels.parameters._parameter import Params
from ppmodels.structures import Likelihood, MissingData
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._documented import Intercept
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._sum import completed_terms, in_words, named_terms, saved_terms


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

    _plain_structures = Likelihood, MissingData
    # The user's terms by key, named and not yet bound.
    _terms: dict[str, Term]

    def __init__(self, terms: Mapping[str, Term] | None = None, *, priors: Params | None = None) -> None:
        named = named_terms(terms, ("intercept",))
        predictor = Predictor([Intercept(), *completed_terms(named).values()], is_halved=True)
        super().__init__(priors, list(predictor.parameters))
        self._set(_predictor=predictor, _terms=named)

    def process(self, params: Params) -> PoissonProcess:
        rate = self._predictor.rate(params)
        if not self._predictor.has_memory:
            return PoissonProcess(rate)
        own = [term for term in self._predictor.of_kind(History) if term.has_memory]
        return ProcessWithMemory(rate, lambda: [term.feedback(params) for term in own])

    def _on_its_clock(self, records: Records) -> Records:
        bases = [term.lags.basis for term in self._predictor.of_kind(History) if term.has_memory]
        return in_steps_if_coarse(records, bases)

    def _saved_arguments(self) -> dict[str, Any]:
        return {"terms": saved_terms(self._terms, self.terms), "priors": self._given}

    def _arguments(self) -> list[str]:
        return in_words(self.terms)
