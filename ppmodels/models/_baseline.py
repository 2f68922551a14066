"""What self-exciting models share: a background rate that is constant, or is another model's."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ppmodels.data._replicates import Records, grouped, mean_rate, total_count
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.excitation._self_exciting import SelfExciting
from ppmodels.distributions.space_time._process import LocatedExcitation
from ppmodels.models._model import Kind, Model
from ppmodels.models._poisson import PoissonModel
from ppmodels.models._space import Space
from ppmodels.models._subclasses import check_part
from ppmodels.models._unseen import hides_events
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.structures import AddedField, GaussianBlock, LatentField
from ppmodels.terms import Predictor
from ppmodels.terms._whole import Constant
from ppmodels.terms.field._latent import CoxField

BASELINE = Parameter("baseline", lower=0, closed=True)


class WithBaseline(Model):
    _baseline: Model | None = None
    _space: Space | None = None
    _ignores_unseen = False

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return self._space is not None

    def _excitation(self, params: Params, ratio: Any, kernel: Any, marks: Any) -> SelfExciting:
        baseline = PoissonProcess(self.predictor.rate(params))
        if self._space is None:
            process = SelfExciting(baseline, ratio, kernel, marks)
            process.ignores_unseen = self._ignores_unseen
            return process
        return LocatedExcitation(baseline, ratio, kernel, marks, self._space.spread(params), self._space.is_clipped)

    def settings(self) -> dict[str, str]:
        settings = super().settings()
        if hides_events(self._source):
            process: Any = self._blank_process().excitation
            is_followed = any(map(process.follows, self._source))
            settings["gaps"] = f"the events that they hide {'excite too' if is_followed else 'are left out, being few'}"
        return settings

    def _check_located(self, records: Records) -> None:
        if self._space is not None and not records[0]._in_space:
            raise ValueError(
                f"{self!r} needs Events with locations= and region=, and cannot be part of pp.Marked; got "
                f"{records[0]!r}. To simulate, give region=."
            )

    def _take_baseline(self, baseline: Any, constant: Constant, own: list[Parameter]) -> None:
        if baseline is None:
            self._set(predictor=Predictor([constant], None))
            return
        if not isinstance(baseline, PoissonModel):
            raise ValueError(
                f"baseline must be a pp.Poisson, a pp.LGCP or a pp.Additive; got {baseline!r}. Fix a rate through "
                f"priors."
            )
        check_part(baseline, "a baseline")
        if baseline.predictor.has_memory:
            raise ValueError("A baseline cannot have a History of the data's own events. The kernel is for those.")
        for name in {each.name for each in own} & {each.name for each in baseline.predictor.parameters}:
            raise ValueError(f"The baseline has a parameter {name!r}, and so has {type(self).__name__}. Rename it.")
        self._set(predictor=baseline.predictor, _inherited=baseline._given, _baseline=baseline)

    def _baseline_with(self, predictor: Predictor) -> Model | None:
        return None if self._baseline is None else self._baseline._replace(predictor=predictor)

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if self.predictor.field is not None:
            self.predictor.field.check_grid(records)
        if kind is AddedField and kind in self.offers:
            return self._added_field(records)
        if kind is GaussianBlock and AddedField in self.offers:
            finer = self._frozen_baseline().structure(GaussianBlock, records).finer
            return GaussianBlock(self.predictor.gaussian_sites, finer and functools.partial(self._finer, finer))
        return super().structure(kind, records)

    def _frozen_baseline(self) -> Any:
        """As a model of its own."""
        assert self._baseline is not None
        own = self.predictor.parameters
        priors = {each.name: self._priors[each.name] for each in own}
        baseline = self._baseline._replace(predictor=self.predictor, parameters=own, _priors=priors, is_frozen=True)
        return baseline.at_resolution(self.resolution)

    def _finer(self, finer_baseline: Callable[[Params], Any], params: Params) -> Self | None:
        baseline = finer_baseline(params)
        if baseline is None:
            return None
        return self.with_predictor(baseline.predictor)._replace(_baseline=baseline._replace(is_frozen=False))

    @property
    def _field_structures(self) -> tuple[Any, ...]:
        return (GaussianBlock,) if self._space is None else (AddedField, GaussianBlock)

    def _added_field(self, records: Records) -> AddedField | None:
        """Offered if the baseline is one banded block, and the records share its covariates and their region."""
        groups = grouped(records, lambda record: (self.predictor.record_key(record), record._plane._region))
        if len(groups) > 1 or not total_count(records):
            return None
        baseline = self._frozen_baseline()
        field: Any = baseline.structure(LatentField, records)
        if isinstance(field, CoxField):
            places = [record._event_places() for record in records]
            features = baseline.process({each.name: 0.0 for each in baseline.parameters}).located_features(
                records, places
            )  # type: ignore[attr-defined]
            rows = *field.rows_at(features), np.arange(len(features))
        elif field is None or field.curved:
            return None
        else:
            events = field.events
            rows = events.index, events.factors, events.base, events.first_width, events.source
        return AddedField(field, *rows, self._without_field(records), _with_background)

    def _without_field(self, records: Records) -> Model:
        """With a fixed constant in its place."""
        predictor = Predictor([Constant(BASELINE.name)], None).adapted(records, ())
        others = self.parameters[len(self.predictor.parameters) :]
        level = predictor.parameters[0].shaped(mean_rate(records) / 3)
        priors = {each.name: self._priors[each.name] for each in others} | {BASELINE.name: level}
        return self._replace(predictor=predictor, parameters=(*predictor.parameters, *others), _priors=priors)

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"baseline": self._baseline}


def _with_background(packed: Any, rates: Any) -> Any:
    return packed.with_background(rates)
