"""What self-exciting models share: a background rate that is constant, or is another model's."""

from typing import Any

from ppmodels.data._replicates import Records
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.excitation._self_exciting import SelfExciting
from ppmodels.distributions.space_time._process import LocatedExcitation
from ppmodels.models._model import Kind, Model
from ppmodels.models._poisson import PoissonModel
from ppmodels.models._space import Space
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms import Predictor
from ppmodels.terms._whole import Constant

BASELINE = Parameter("baseline", lower=0, closed=True)


class WithBaseline(Model):
    _baseline: Model | None = None
    _space: Space | None = None

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return self._space is not None

    def _excitation(self, params: Params, ratio: Any, kernel: Any, marks: Any) -> SelfExciting:
        baseline = PoissonProcess(self.predictor.rate(params))
        if self._space is None:
            return SelfExciting(baseline, ratio, kernel, marks)
        return LocatedExcitation(baseline, ratio, kernel, marks, self._space.spread(params), self._space.is_clipped)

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
        return super().structure(kind, records)

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"baseline": self._baseline}
