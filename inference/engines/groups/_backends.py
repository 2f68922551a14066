"""The backends for a likelihood whose random effects are integrated out exactly."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.threads import cores, one_blas_thread
from ppmodels.data._replicates import Records
from ppmodels.distributions.poisson._setting import Table
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._approximation import at_mode
from ppmodels.inference.core._at_modes import AtModes
from ppmodels.inference.core._density import Density, Point, Start
from ppmodels.inference.core._newton import Optimum, newton
from ppmodels.inference.core._options import Em, Laplace, Search, takes
from ppmodels.inference.core._repair import draws_of, rounds_for
from ppmodels.inference.core._result import MARGINAL, NONE, Result
from ppmodels.inference.core._search import REFINEMENTS, Job, unsettled
from ppmodels.inference.gaussian._backends import nested_laplace
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._parts import Part, Rows, has_wide_factor, params_of, parts_of_rate
from ppmodels.inference.program._mle import maximum_likelihood
from ppmodels.models._additive import Additive
from ppmodels.models._life_cycle import random_terms, refined
from ppmodels.models._model import Model, PriorsOf
from ppmodels.parameters._parameter import support_bounds
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._group import Group

# In numbers read. The Gaussian is of a few parameters only, so a few hundred weights judge it.
_CHECKING_BUDGET = 1e7
_LOG_SDS = (-30.0, 10.0)
_NUMBERS_AT_ONCE = 100_000
# Beyond this many numbers in the other terms' columns, the groups stay in the sparse block.
_MOST_DENSE_NUMBERS = 20_000_000
# Draws are made in this many pieces, whatever the number of cores, so that a seed always gives the same ones.
_N_PIECES = 8
_NO_MOMENTS = np.zeros((0, 5))


class _Posterior:
    """Of ``x`` and then the log of the sd."""

    def __init__(self, job: Job, use_priors: bool) -> None:
        self.model = job.model
        self.marginal = job.offered(RandomIntercepts)
        self.weight = float(use_priors)
        self.prior = Density(PriorsOf(job.model, (self.marginal.sd_name,)), job.records, use_priors)

    def at(self, z: np.ndarray) -> Point:
        log_likelihood, gradient, hessian = self.marginal.derivatives(z[:-1], _sd(z))
        own = self.prior.at(z[-1:])
        value = log_likelihood + own.value - self.weight * z[:-1] @ z[:-1] / 2
        gradient = gradient + np.append(-self.weight * z[:-1], own.gradient)
        hessian = hessian + np.diag(np.append(np.full(len(z) - 1, -self.weight), own.hessian))
        return Point(z, value, log_likelihood, gradient, hessian)

    def values(self, zs: np.ndarray) -> np.ndarray:
        likelihoods = self.marginal.values(zs[:, :-1], _sd(zs))
        values = likelihoods + self.prior.values(zs[:, -1:]) - self.weight * np.sum(zs[:, :-1] ** 2, axis=1) / 2
        return np.where(np.isnan(values), -np.inf, values)

    def gradients(self, zs: np.ndarray) -> np.ndarray:
        return np.array([self.at(z).gradient for z in zs])

    def constrain(self, zs: np.ndarray, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        flat = zs.reshape(-1, zs.shape[-1])
        found = self.marginal.params(flat[:, :-1], _sd(flat), rng)
        return {each.name: found[each.name].reshape(zs.shape[:-1] + each.shape) for each in self.model.parameters}


def _sd(z: np.ndarray) -> Any:
    return np.exp(np.clip(z[..., -1], *_LOG_SDS))


def _search(job: Job, options: Search, use_priors: bool) -> tuple[_Posterior, Optimum]:
    size = job.offered(RandomIntercepts).size
    start = Start(
        np.append(np.zeros(size), np.log(0.5)), np.append(np.full(size, 0.3), 0.5), np.arange(size + 1) == size
    )
    for _ in range(REFINEMENTS):
        posterior = _Posterior(job, use_priors)
        optimum = newton(posterior, start, options.max_iter, options.tol or 1e-7, lambda: None)
        finer = refined(job.model, posterior.constrain(optimum.point.z), job.records)
        if finer is None:
            return posterior, optimum
        job = job.with_model(finer)
        start = replace(start, z=optimum.point.z)
    raise unsettled(job.model)


@takes(Laplace)
def marginal_laplace(job: Job, options: Laplace) -> Result:
    with one_blas_thread():
        result = _around_mode(job, options)
    if not (options.repair and result.advice):
        return result
    # An sd near 0 may be too skewed for one Gaussian, and is then better integrated over.
    job = job.with_model(result.model)
    return nested_laplace(replace(job, structure=job.offered(LatentBlocks)), **vars(options) | {"tol": None})


def _around_mode(job: Job, options: Laplace) -> Result:
    posterior, optimum = _search(job, options, True)
    gaussian = at_mode(optimum)[0]
    cost = posterior.marginal.cost
    approximation = AtModes(posterior, [gaussian], int(min(_CHECKING_BUDGET / cost, 1000)), rounds_for(cost))
    found = draws_of(approximation, options, job.seed, is_sound=optimum.failure is None)
    draws = posterior.constrain(found.points, np.random.default_rng([job.seed, 2]))
    log_likelihood = posterior.marginal.conditional(gaussian.mean[:-1], _sd(gaussian.mean))
    result = found.result(posterior.model, posterior.constrain(gaussian.mean), draws, log_likelihood, optimum)
    return replace(result, diagnostics=result.diagnostics | {MARGINAL: optimum.point.log_likelihood})


@takes(Em)
def marginal_em(job: Job, options: Em) -> Result:
    """The E-step is exact, so its optimum is found by Newton's method. With no priors that is the marginal maximum."""
    if options.use_priors:
        return marginal_laplace(job, **{name: value for name, value in vars(options).items() if name != "use_priors"})
    with one_blas_thread():
        posterior, optimum = _search(job.with_model(job.model._for_likelihood()), options, False)
        drawing = functools.partial(posterior.constrain, rng=np.random.default_rng([job.seed, 2]))
        result = maximum_likelihood(posterior, optimum, job.seed, options, drawing)
    errors = dict(result.columns["se"])
    for each in posterior.model.parameters:
        if each.latent and result.uncertainty != NONE:
            errors[each.name] = result.draws[each.name].std(axis=(0, 1))
    z = optimum.point.z
    return replace(
        result,
        params=posterior.constrain(z),
        log_likelihood=posterior.marginal.conditional(z[:-1], _sd(z)),
        columns=result.columns | {"se": errors},
        diagnostics={MARGINAL: optimum.point.log_likelihood},
    )


def _rule(n: int) -> np.ndarray:
    """For an integral against nothing, over the root of two pi."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return np.array([nodes, np.log(weights / weights.sum()) + nodes**2 / 2])


_RULES = _rule(7), _rule(21)


def _pieces(n: int) -> list[slice]:
    step = -(-n // _N_PIECES)
    return [slice(first, first + step) for first in range(0, n, step)]


class RandomIntercepts(Algebra):
    """The likelihood of a vector ``x`` and of the groups' sd, with the groups' effects integrated out.

    ``parts[0]`` holds those effects, and all the parts are linear.

    Attributes:
        size: Of ``x``, whose prior is standard normal.
        sd_name: That parameter's name.
        cost: About how many numbers one ``value`` reads.
    """

    title = "the likelihood with each group's effect integrated out"
    families = (Additive,)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return super().suits(model) and [type(term) for term in random_terms(model)] == [Group]

    @classmethod
    def of(cls, model: Model, records: Records) -> "RandomIntercepts | None":
        """If the group has no slopes, and its sd may be any positive number."""
        predictor = model._predictor
        sd = random_terms(model)[0].parameters[0]
        is_free = sd.name not in model.fixed() and support_bounds(model.priors[sd.name]) == (0, np.inf)
        if sd.axes or not is_free or has_wide_factor(predictor):
            return None
        parts, table = parts_of_rate(model, records)
        if parts is None or table.pools is not None or not all(part.is_linear for part in parts):
            return None
        is_small = table.exposure.size * sum(part.size for part in parts[1:]) <= _MOST_DENSE_NUMBERS
        return cls(predictor, parts, table) if is_small else None

    def __init__(self, predictor: Predictor, parts: list[Part], table: Table) -> None:
        from scipy.sparse import csr_array

        from ppmodels.inference.engines.groups import _intercept_loops

        self.loops = _intercept_loops
        self.predictor = predictor
        self.parts = parts
        self.sd_name = parts[0].term.parameters[0].name
        self.n_groups = parts[0].size
        self.size = sum(part.size for part in parts[1:])
        events = Rows.of(parts, [part.observed for part in parts], table.counts, predictor.is_centred)
        self.counts, self.totals = np.split(events.totals(self.n_groups + self.size), [self.n_groups])
        self.constant = float(events.weights @ events.base)

        rows = Rows.of(parts, [part.features for part in parts], table.exposure, predictor.is_centred)
        n = len(rows.base)
        self.base = rows.base + np.log(rows.weights)
        self.groups = rows.index[:, 0].astype(np.intp)
        self.membership = csr_array((np.ones(n), (self.groups, np.arange(n))), (self.n_groups, n))
        self.columns = np.zeros((self.size, n))
        for index, factors in zip(rows.index.T[1:], rows.factors.T[1:], strict=True):
            self.columns[index - self.n_groups, np.arange(n)] += factors
        self.cost = self.columns.size + 5 * n + 100 * self.n_groups
        self.guesses = np.zeros(self.n_groups)

    def _masses(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected count with no group effect: of each row, and of each group."""
        rows = np.exp(np.minimum(self.base + x @ self.columns, 300))
        return rows, np.bincount(self.groups, rows, self.n_groups)

    def value(self, x: np.ndarray, sd: float) -> float:
        masses = self._masses(x)[1]
        integral = self.loops.log_integral(self.counts, masses, sd**2, self.guesses, *_RULES, _NO_MOMENTS)
        return self.constant + float(self.totals @ x) + integral

    def derivatives(self, x: np.ndarray, sd: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, with its gradient and its Hessian in ``x`` and then in the log of the sd."""
        rows, masses = self._masses(x)
        self.guesses = self.loops.modes(self.counts, masses, sd**2)
        moments = np.zeros((self.n_groups, 5))
        integral = self.loops.log_integral(self.counts, masses, sd**2, self.guesses, *_RULES, moments)
        e, q, ee, eq, qq = moments.T
        weighted = self.columns * rows
        by_group = self.membership @ weighted.T
        gradient = np.append(self.totals - e @ by_group, np.sum(q - 1))
        hessian = np.empty((self.size + 1, self.size + 1))
        hessian[:-1, :-1] = (by_group.T * (ee - e**2)) @ by_group - (weighted * e[self.groups]) @ self.columns.T
        hessian[-1, :-1] = hessian[:-1, -1] = -(eq - e * q) @ by_group
        hessian[-1, -1] = np.sum(qq - q**2 - 2 * q)
        return self.constant + float(self.totals @ x) + integral, gradient, hessian

    def conditional(self, x: np.ndarray, sd: float) -> float:
        """The log-likelihood with the effects at their mode, and not integrated out."""
        masses = self._masses(x)[1]
        effects = self.loops.modes(self.counts, masses, sd**2)
        return self.constant + float(self.totals @ x + self.counts @ effects - masses @ np.exp(effects))

    def values(self, xs: np.ndarray, sds: np.ndarray) -> np.ndarray:
        pieces = _pieces(len(xs))
        with ThreadPoolExecutor(cores()) as pool:
            found = pool.map(lambda own: list(map(self.value, xs[own], sds[own])), pieces)
            return np.concatenate(list(found))

    def _fill(self, xs: np.ndarray, sds: np.ndarray, rng: np.random.Generator | None, effects: np.ndarray) -> None:
        step = max(1, _NUMBERS_AT_ONCE // len(self.base))
        for first in range(0, len(xs), step):
            own = slice(first, first + step)
            logs = xs[own] @ self.columns
            logs += self.base
            rows = np.exp(np.minimum(logs, 300, out=logs), out=logs)
            masses = self.loops.sums(rows, self.groups, self.n_groups)
            variances = sds[own] ** 2
            if rng is None:
                effects[own] = [self.loops.modes(self.counts, *pair) for pair in zip(masses, variances, strict=True)]
            else:
                self.loops.draw(self.counts, masses, variances, self.guesses, rng, effects[own])

    def params(self, xs: np.ndarray, sds: np.ndarray, rng: np.random.Generator | None) -> dict[str, Any]:
        """For each row. The effects are drawn given the rest, or with no ``rng`` are at their mode."""
        effects = np.empty((len(xs), self.n_groups))
        pieces = _pieces(len(xs))
        streams = [None] * len(pieces) if rng is None else rng.spawn(len(pieces))
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(lambda own, stream: self._fill(xs[own], sds[own], stream, effects[own]), pieces, streams))
        weights = self.parts[0].term.parameters[-1]
        others = [replace(part, first=part.first - self.n_groups) for part in self.parts[1:]]
        found = {self.sd_name: sds, weights.name: effects.reshape(len(xs), *weights.shape)}
        return params_of(self.predictor, others, xs) | found
