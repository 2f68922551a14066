"""What self-exciting models share: a background rate, and the options of a kernel in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records, flattened, mean_rate, total_count
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.excitation._self_exciting import SelfExciting
from ppmodels.distributions.space_time._process import LocatedExcitation
from ppmodels.distributions.space_time._start import profile_starts, typical_distance
from ppmodels.distributions.triggering._shape import GaussianSpread, PowerLawSpread, Spread
from ppmodels.models._model import Model
from ppmodels.models._poisson import PoissonModel
from ppmodels.models._subclasses import check_part
from ppmodels.models._unseen import hides_events
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.structures._structure import Likelihood, MissingData
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.core._whole import Constant

_Q = Parameter("q", lower=1)
_SCALES = Parameter("scale", lower=0, axes=(("axis", ("x", "y")),))
BASELINE = Parameter("baseline", lower=0, closed=True)


@dataclass(frozen=True)
class Space:
    """If it ``widens``, a power law has ETAS's ``d`` and ``gamma`` in place of a ``scale``."""

    kind: str
    is_anisotropic: bool
    is_clipped: bool
    widens: bool

    @classmethod
    def of(
        cls, kind: str | None, kinds: tuple[str, ...], anisotropic: bool, edge_correction: bool, widens: bool = False
    ) -> "Space | None":
        check_choice("space", kind, (None, *kinds))
        if anisotropic and kind != "gaussian":
            raise ValueError('anisotropic=True is for space="gaussian".')
        if kind is None and not edge_correction:
            raise ValueError("edge_correction is for a kernel in space. Give space= too.")
        return None if kind is None else cls(kind, bool(anisotropic), bool(edge_correction), widens)

    @property
    def parameters(self) -> list[Parameter]:
        if self.is_anisotropic:
            return [_SCALES, Parameter("correlation", lower=-1, upper=1)]
        if self.widens:
            return [Parameter("d", lower=0), Parameter("gamma", lower=0, closed=True), _Q]
        return [Parameter("scale", lower=0), *([_Q] if self.kind == "power_law" else [])]

    def spread(self, params: Params) -> Spread:
        if self.kind == "gaussian":
            # A process is made with a correlation of 1, to be asked what it can describe.
            return GaussianSpread(params["scale"], params["correlation"] * (1 - 1e-15) if self.is_anisotropic else None)
        if self.widens:
            return PowerLawSpread(params["d"], params["q"], params["gamma"])
        return PowerLawSpread(params["scale"] ** 2, params["q"])

    def default_priors(self, records: Records) -> dict[str, Any]:
        """About the distance between neighbours, were all the events spread evenly."""
        log_spacing = (
            np.log(np.mean([record.area for record in records]) * len(records) / (total_count(records) + 1)) / 2
        )
        return {
            "scale": dist.LogNormal(log_spacing, 2.0),
            "correlation": dist.Uniform(-1.0, 1.0),
            "d": dist.LogNormal(2 * log_spacing - 3, 4.0),
            "gamma": dist.Gamma(2.0, 2.0),
            "q": dist.TruncatedNormal(1.5, 1.0, low=1.0),
        }

    def first_guess(self, records: Records) -> dict[str, Any]:
        distance = typical_distance(records)
        return {"scale": distance, "correlation": 0.0, "d": distance**2 / 3, "gamma": 0.8, "q": 1.6}

    def starts(self, records: Records) -> list[dict[str, Any]]:
        """With a ``branching_ratio`` and a ``decay``, for all the channels pooled."""
        guess = self.first_guess(records)
        central = {"branching_ratio": 0.25, "decay": mean_rate(flattened(records)).sum()}
        return [guess | peak | {"q": 2.0} for peak in profile_starts(records) or [central]]

    def arguments(self) -> list[str]:
        words = {"anisotropic=True": self.is_anisotropic, "edge_correction=False": not self.is_clipped}
        return [f"space={self.kind!r}", *(text for text, is_true in words.items() if is_true)]


class WithBaseline(Model):
    _plain_structures = Likelihood, MissingData
    _baseline: Model | None = None
    _space: Space | None = None
    _ignores_unseen = False

    @property
    def _has_places(self) -> bool:  # type: ignore[override]
        return self._space is not None

    @property
    def _may_grow(self) -> bool:  # type: ignore[override]
        return self._has_places

    def _excitation(self, params: Params, ratio: Any, kernel: Any, marks: Any) -> SelfExciting:
        baseline = PoissonProcess(self._predictor.rate(params))
        if self._space is None:
            process = SelfExciting(baseline, ratio, kernel, marks)
            process.ignores_unseen = self._ignores_unseen
            return process
        return LocatedExcitation(baseline, ratio, kernel, marks, self._space.spread(params), self._space.is_clipped)

    def _settings(self) -> dict[str, str]:
        settings = super()._settings()
        if hides_events(self._source):
            process: Any = self._blank_process()._excitation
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
            self._set(_predictor=Predictor([constant], None))
            return
        if not isinstance(baseline, PoissonModel):
            raise ValueError(
                f"baseline must be a pp.Poisson, a pp.LGCP or a pp.Additive; got {baseline!r}. Fix a rate through "
                f"priors."
            )
        check_part(baseline, "a baseline")
        if baseline._predictor.has_memory:
            raise ValueError("A baseline cannot have a History of the data's own events. The kernel is for those.")
        for name in {each.name for each in own} & {each.name for each in baseline._predictor.parameters}:
            raise ValueError(f"The baseline has a parameter {name!r}, and so has {type(self).__name__}. Rename it.")
        self._set(_predictor=baseline._predictor, _inherited=baseline._given, _baseline=baseline)

    def _baseline_with(self, predictor: Predictor) -> Model | None:
        return None if self._baseline is None else self._baseline._replace(_predictor=predictor)

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"baseline": self._baseline}
