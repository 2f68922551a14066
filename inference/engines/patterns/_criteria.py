"""What stands in for the likelihood of a pattern: composite likelihoods, and moments. All of it is NumPy."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data._replicates import Records, extent, grouped, mean_rate, regions_of, total_count
from ppmodels.distributions.gibbs._interaction import conditionals
from ppmodels.domains._grid import Grid, make_grid
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._search import Job
from ppmodels.models._cluster import ClusterModel
from ppmodels.models._gibbs import GibbsModel
from ppmodels.models._interacting import MomentModel
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params
from ppmodels.summaries._curve import lags
from ppmodels.summaries._pairs import pair_counter

_RINGS = 256
_WRONG_OPTION = "r_max is for the Palm likelihood of cluster models, and border for Gibbs models."


Criterion = Callable[[Params], float]


@dataclass(frozen=True)
class Composite:
    """A composite log-likelihood. It is no density of the data.

    Attributes:
        on: ``on(records, fine)`` gives it as a NumPy function of the parameters. Simulations need not be ``fine``.
        starts: Values of the sample sites.
        without_trend: Set if the Poisson process is only a limit of the model, which no Gaussian can include. It takes
            the covariates' effect out of some parameters, so that they can be tried on uniform points.
        bends: Whether the mean of its score is far from linear in the parameters, over a posterior's width.
    """

    on: Callable[[Records, bool], Criterion]
    starts: list[dict[str, Any]]
    without_trend: Callable[[Params], Params] | None = None
    bends: bool = False


class CompositeLikelihood(Algebra):
    """The Palm likelihood of clusters, or the pseudo-likelihood of a Gibbs model."""

    title = "a composite likelihood"
    families = ClusterModel, GibbsModel

    @classmethod
    def suits(cls, model: Model) -> bool:
        return super().suits(model) and _is_isotropic(model)


def _is_isotropic(model: Model) -> bool:
    return not (isinstance(model, ClusterModel) and model._is_anisotropic)


def composite_of(job: Job, r_max: float | None, border: float | None) -> Composite:
    criterion: Any = pseudo_likelihood if isinstance(job.model, GibbsModel) else palm_likelihood
    return criterion(job.model, job.records, r_max, border)


def palm_likelihood(model: MomentModel, records: Records, r_max: float | None, border: float | None) -> Composite:
    if border is not None:
        raise ValueError(_WRONG_OPTION)
    reach = lags(None, records)[-1] if r_max is None else check_positive("r_max", r_max)
    rate = mean_rate(records)[0]
    starts = [model._as_sites(model._matching(rate, shape)) for shape in model._shape_starts(rate, reach)]
    return Composite(
        lambda data, fine: _palm(model, data, reach, fine),
        starts,
        functools.partial(_without_trend, model._design),
        bends=model.traits.is_cox,
    )


def pseudo_likelihood(model: GibbsModel, records: Records, r_max: float | None, border: float | None) -> Composite:
    if r_max is not None:
        raise ValueError(_WRONG_OPTION)
    margin = model._interaction.reach if border is None else border and check_positive("border", border)
    return Composite(lambda data, fine: _pseudo(model, data, margin, fine), model._starts(records))


def _without_trend(design: Any, params: Params) -> Params:
    return {**params, **{each.name: 0 * params[each.name] for each in design.parameters}}


class Moments(Algebra):
    """Closed forms for K and the pair correlation, in the parameters that are free once the intensity is matched.

    That is fitted first, as if the points were Poisson.
    """

    title = "closed-form moments"
    families = (MomentModel,)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return super().suits(model) and _is_isotropic(model)

    @classmethod
    def of(cls, model: Any, records: Records) -> "Moments":
        return cls(model, records)

    def __init__(self, model: MomentModel, records: Records) -> None:
        self.model = model
        self.records = records
        self.first_order = FirstOrder(model._design, records)
        self.rate, self.coef = self.first_order.optimum(model._design.known(model.fixed()))
        self.known = model._matching(self.rate, model.fixed())

    def intensities(self) -> list[np.ndarray] | None:
        return self.first_order.intensities(self.records, self.rate, self.coef) if len(self.coef) else None

    def k_function(self, r: np.ndarray, **shape: Any) -> np.ndarray:
        return self.model._k(r, self.known | shape)

    def pair_correlation(self, r: np.ndarray, **shape: Any) -> np.ndarray:
        return self.model._g(r, self.known | shape)

    def starts(self, reach: float) -> list[dict[str, float]]:
        starts = self.model._shape_starts(mean_rate(self.records)[0], reach)
        return [{name: value for name, value in start.items() if name not in self.known} for start in starts]

    def upper_bounds(self) -> dict[str, float]:
        return self.model._upper_bounds(self.known.get(self.model._level, self.rate))

    def params(self, shape: Params) -> dict[str, np.ndarray]:
        params = self.model._matching(self.rate, self.known | dict(shape))
        return self.model._checked(params | self.model._design.params_of(self.coef))


# Every simulation of a calibration asks again.
@functools.lru_cache(maxsize=2)
def _on_grid(design: Any, grid: Grid) -> np.ndarray:
    return design.features(grid.points)


class FirstOrder:
    """The Poisson likelihood of a log-linear intensity, whose optimum is consistent whatever the interaction."""

    def __init__(self, design: Any, records: Records) -> None:
        nodes = []
        volumes = []
        for _, own in grouped(records, design.record_key):
            covariates = design.for_record(own[0])
            grid = make_grid(regions_of(own), tuple(covariates.plans(extent(own))))
            nodes.append(_on_grid(covariates, grid))
            volumes.append(grid.volumes)
        self.design = design
        self.volumes = np.concatenate(volumes)
        self.nodes = np.concatenate(nodes)
        self.count = total_count(records)
        self.totals = design.features_in(records, [record.points for record in records]).sum(axis=0)

    def log_likelihood(self, rate: Any, coef: np.ndarray) -> float:
        return self.count * np.log(rate) + self.totals @ coef - self.volumes @ np.exp(np.log(rate) + self.nodes @ coef)

    def optimum(self, known: np.ndarray) -> tuple[float, np.ndarray]:
        """The rate where the covariates are zero, and the coefficients. Those to be found are NaN in ``known``."""
        from scipy.optimize import minimize
        from scipy.special import logsumexp, softmax

        is_free = np.isnan(known)
        coef = np.nan_to_num(known)
        if is_free.any() and self.count:
            sd = np.where(self.nodes.std(axis=0) > 0, self.nodes.std(axis=0), 1)
            scaled = ((self.nodes - self.totals / self.count) / sd)[:, is_free]
            logs = np.log(self.volumes) + self.nodes @ coef

            def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
                return logsumexp(logs + scaled @ beta), softmax(logs + scaled @ beta) @ scaled

            coef[is_free] = minimize(loss, np.zeros(is_free.sum()), jac=True, options={"gtol": 1e-8}).x / sd[is_free]
        return float(np.exp(np.log(max(self.count, 0.5)) - logsumexp(self.nodes @ coef, b=self.volumes))), coef

    def intensities(self, records: Records, rate: float, coef: np.ndarray) -> list[np.ndarray]:
        return [
            np.exp(np.log(rate) + self.design.for_record(record).features(record.points) @ coef) for record in records
        ]


def _palm(model: MomentModel, records: Records, reach: float, fine: bool) -> Criterion:
    """The Poisson likelihood of the intensity, plus the Palm likelihood of the pair correlation less its Poisson value.

    In the second, the intensity is held at its first-order estimate. With covariates, each neighbour is weighted by
    the mean over its own intensity, which keeps the score unbiased with no integral of the trend around each point.
    """
    first, rate = FirstOrder(model._design, records), mean_rate(records)[0]
    rate = first.count / first.volumes.sum() or rate
    edges, rings = np.linspace(0, reach, (20_000 if fine else 500) + 1), np.linspace(0, reach, _RINGS + 1)
    pairs, shares = np.zeros(len(edges)), np.zeros(_RINGS)
    for record, own in zip(
        records, first.intensities(records, *first.optimum(model._design.known(model.fixed()))), strict=True
    ):
        counter = pair_counter(record._region, edges, "none")
        pairs += counter.sums(record.points, None, rate / own if model._design.width else None)[0]
        shares += pair_counter(record._region, (rings[1:] + rings[:-1]) / 2, "isotropic").circle_shares(record.points)
    counts = np.diff(pairs, prepend=0)
    distances, counts = np.maximum(edges - edges[1] / 2, 0)[counts > 0], counts[counts > 0]

    def criterion(params: Mapping[str, Any]) -> float:
        palm = counts @ np.log(model._g(distances, params)) - rate * shares @ np.diff(
            model._k(rings, params) - np.pi * rings**2
        )
        return palm + first.log_likelihood(model._rate(params), model._design.coefficients(params))

    return criterion


def _pseudo(model: GibbsModel, records: Records, border: float, fine: bool) -> Criterion:
    interaction = model._interaction
    costly = interaction.by_area or model._design.width
    per_radius = (24 if costly else 128) if fine else (4 if costly else 8)
    terms = conditionals(records, interaction, model._design, border, per_radius)

    def criterion(params: Mapping[str, Any]) -> float:
        own = interaction.natural(params["activity"], params.get("interaction", 0.0))
        return terms.log_pseudo_likelihood(np.append(own, model._design.coefficients(params)))

    return criterion
