"""Composite likelihoods, as NumPy functions of the parameters. None of them is a density of the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data._grid import make_grid
from ppmodels.data._replicates import Records, extent, mean_rate, regions_of, total_count
from ppmodels.distributions._gibbs import conditionals
from ppmodels.models._interacting import MomentModel
from ppmodels.summaries._curve import lags
from ppmodels.summaries._pairs import pair_counter

Criterion = Callable[[Mapping[str, Any]], float]
_RINGS = 256


@dataclass(frozen=True)
class Composite:
    """``on(records, fine)`` builds the criterion; simulations can do with a coarser one."""

    on: Callable[[Records, bool], Criterion]
    starts: list[dict[str, Any]]
    # Whether the Poisson process is only a limit of the model, which no Gaussian can include.
    excludes_poisson: bool = False


def composite_of(model: Any, records: Records, r_max: float | None, border: float | None) -> Composite:
    """The Palm likelihood if the model has a pair correlation, and else the pseudo-likelihood."""
    palm = isinstance(model, MomentModel)
    if (border if palm else r_max) is not None:
        raise ValueError("r_max is for the Palm likelihood of cluster models, and border for Gibbs models.")
    if palm:
        reach, rate = (
            lags(None, records)[-1] if r_max is None else check_positive("r_max", r_max),
            mean_rate(records)[0],
        )
        starts = [model._as_sites(model._matching(rate, shape)) for shape in model._shape_starts(rate, reach)]
        return Composite(lambda data, fine: _palm(model, data, reach, fine), starts, True)
    border = model._interaction.reach if border is None else border and check_positive("border", border)
    return Composite(lambda data, fine: _pseudo(model, data, border, fine), model._starts(records))


class FirstOrder:
    """The Poisson likelihood of a log-linear intensity, whose optimum is consistent whatever the interaction."""

    def __init__(self, design: Any, records: Records) -> None:
        grid = make_grid(regions_of(records), tuple(design.plans(extent(records))))
        self.design, self.volumes, self.nodes = design, grid.volumes, design.on_cells(grid)[: len(grid.volumes), 1:-1]
        self.count = total_count(records)
        self.totals = np.sum([design.covariate_values(record.points).sum(axis=0) for record in records], axis=0)

    def log_likelihood(self, rate: Any, coef: np.ndarray) -> float:
        return self.count * np.log(rate) + self.totals @ coef - self.volumes @ np.exp(np.log(rate) + self.nodes @ coef)

    def optimum(self, coef: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The rate where the covariates are zero, and the coefficients unless they are given."""
        from scipy.optimize import minimize
        from scipy.special import logsumexp, softmax

        if coef is None and self.nodes.shape[1] and self.count:
            sd = np.where(self.nodes.std(axis=0) > 0, self.nodes.std(axis=0), 1)
            scaled, logs = (self.nodes - self.totals / self.count) / sd, np.log(self.volumes)

            def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
                return logsumexp(logs + scaled @ beta), softmax(logs + scaled @ beta) @ scaled

            coef = minimize(loss, np.zeros(len(sd)), jac=True, options={"gtol": 1e-8}).x / sd
        coef = np.zeros(self.nodes.shape[1]) if coef is None else coef
        return float(np.exp(np.log(max(self.count, 0.5)) - logsumexp(self.nodes @ coef, b=self.volumes))), coef

    def intensities(self, records: Records, rate: float, coef: np.ndarray) -> list[np.ndarray]:
        return [np.exp(np.log(rate) + self.design.covariate_values(record.points) @ coef) for record in records]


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
        records, first.intensities(records, *first.optimum(model._fixed().get("coef"))), strict=True
    ):
        counter = pair_counter(record._region, edges, "none")
        pairs += counter.sums(record.points, None, rate / own if model._design.covariates else None)[0]
        shares += pair_counter(record._region, (rings[1:] + rings[:-1]) / 2, "isotropic").circle_shares(record.points)
    counts = np.diff(pairs, prepend=0)
    distances, counts = np.maximum(edges - edges[1] / 2, 0)[counts > 0], counts[counts > 0]

    def criterion(params: Mapping[str, Any]) -> float:
        palm = counts @ np.log(model._g(distances, params)) - rate * shares @ np.diff(
            model._k(rings, params) - np.pi * rings**2
        )
        return palm + first.log_likelihood(model._rate(params), params.get("coef", np.zeros(0)))

    return criterion


def _pseudo(model: Any, records: Records, border: float, fine: bool) -> Criterion:
    costly = model._interaction.by_area or model._design.covariates
    per_radius = (24 if costly else 128) if fine else (4 if costly else 8)
    terms = conditionals(records, model._interaction, model._design, border, per_radius)

    def criterion(params: Mapping[str, Any]) -> float:
        coef = params.get("coef", np.zeros(0))
        return terms.log_pseudo_likelihood(params["activity"], params.get("interaction", 0.0), coef)

    return criterion
