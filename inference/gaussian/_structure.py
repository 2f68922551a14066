"""The models that the engine takes, as latent Gaussian vectors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ppmodels.data._replicates import Records, grouped, mean_rate, total_count
from ppmodels.distributions.poisson._setting import Table
from ppmodels.distributions.semi_markov._pieces import cached_pieces
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.gaussian.blocks._added import FieldAndRest
from ppmodels.inference.gaussian.blocks._families import BernoulliTrials, PoissonCounts
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian
from ppmodels.inference.gaussian.blocks._parts import for_tables, has_wide_factor, parts_of, parts_of_rate
from ppmodels.inference.gaussian.blocks._pooled import PooledField
from ppmodels.inference.gaussian.blocks._sum_of_terms import SumOfTerms
from ppmodels.models import ETAS, Hawkes, Marked, SemiMarkov
from ppmodels.models._baseline import BASELINE
from ppmodels.models._model import Model
from ppmodels.models._poisson import PoissonModel
from ppmodels.parameters._parameter import support_bounds
from ppmodels.structures._structure import GaussianBlock
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.core._whole import Constant


@dataclass(frozen=True)
class LatentBlocks(Algebra):
    """The posterior is a product over some ``blocks``, which between them hold all the parameters."""

    families = PoissonModel, Marked, SemiMarkov

    blocks: tuple[LatentGaussian, ...]

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.blocks[0].title

    @classmethod
    def suits(cls, model: Model) -> bool:
        if isinstance(model, Marked) and not (model._ground is None and model._family == "bernoulli"):
            return False
        return super().suits(model) and (GaussianBlock in model.offers or has_wide_factor(model._predictor))

    @classmethod
    def of(cls, model: Model, records: Records) -> Self | None:
        if isinstance(model, SemiMarkov):
            blocks = _regressions(model, records)
        else:
            block = _binary_marks(model, records) if isinstance(model, Marked) else _log_linear(model, records)
            blocks = () if block is None else (block,)
        return cls(blocks) if blocks else None


class AddedField(LatentBlocks):
    """In space, a baseline that is one banded block, if the records share its covariates and their region."""

    families = Hawkes, ETAS  # type: ignore[assignment]

    @classmethod
    def suits(cls, model: Model) -> bool:
        return super().suits(model) and model._has_places and GaussianBlock in model.offers

    @classmethod
    def of(cls, model: Model, records: Records) -> Self | None:
        groups = grouped(records, lambda record: (model._predictor.record_key(record), record._plane._region))
        field = _log_linear(model, records) if len(groups) == 1 and total_count(records) else None
        if not isinstance(field, SumOfTerms) or field.curved:
            return None
        return cls((FieldAndRest(field, _without_field(model, records), records),))


def _log_linear(model: Model, records: Records) -> LatentGaussian | None:
    """None too where a term that is not linear varies within bins."""
    parts, table = parts_of_rate(model, records)
    if parts is None or (table.pools is not None and not all(part.is_linear for part in parts)):
        return None
    block = SumOfTerms(model._predictor, parts, table, PoissonCounts())
    if table.pools is None:
        return block
    return PooledField(block, table.pools.bins[block.source], block.channel, table.pools.counts)


def _binary_marks(model: Marked, records: Records) -> SumOfTerms | None:
    """Each event is a trial in its own channel, which counts if its mark is 1."""
    rows = model._with_predictors(for_tables).pack(records)
    features, codes, marks = (each[: total_count(records)] for each in (rows.features, rows.codes, rows.marks))
    trials = np.eye(model._marks.n_channels)[codes]
    table = Table(features, trials, features, trials * marks[:, None])
    parts = parts_of(model._marks, model.priors, table) if table.counts.any() else None
    if parts is None or not all(part.is_linear for part in parts):
        return None
    return SumOfTerms(model._marks, parts, table, BernoulliTrials())


def _regressions(model: SemiMarkov, records: Records) -> tuple[LatentGaussian, ...]:
    """If each sd is fixed, or is independent of the others and may be any positive number."""
    from ppmodels.inference.gaussian.blocks._semi_markov import Choices, Waits

    learned = [prior for name, prior in model.priors.items() if name not in model.fixed()]
    if any(prior.event_shape or support_bounds(prior) != (0, np.inf) for prior in learned):
        return ()
    pieces = cached_pieces(model._design, records)
    return tuple(kind(model._basis, pieces) for kind in (Waits, Choices)[: len(model._parts)])


def _without_field(model: Model, records: Records) -> Model:
    """With a fixed constant in its place."""
    predictor = Predictor([Constant(BASELINE.name)], None).adapted(records, ())
    others = model.parameters[len(model._predictor.parameters) :]
    level = predictor.parameters[0].shaped(mean_rate(records) / 3)
    priors = {each.name: model.priors[each.name] for each in others} | {BASELINE.name: level}
    return model._replace(_predictor=predictor, parameters=(*predictor.parameters, *others), _priors=priors)
