"""Ways to score a fit on data that it has not seen. Each gives a log predictive density for each of some units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppmodels._core.parallel import run_each
from ppmodels._core.progress import with_progress
from ppmodels._core.threads import one_blas_thread
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records
from ppmodels.inference import Fit
from ppmodels.inference.core._approximation import pareto_smooth
from ppmodels.inference.core._result import GAUSSIAN
from ppmodels.inference.gaussian._conditional import FieldBlock
from ppmodels.inference.gaussian._removal import Removal
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian
from ppmodels.inference.posterior._draws import block_log_likelihood, flat_draws, thinned_log_likelihood
from ppmodels.inference.posterior._fitting import refit
from ppmodels.models._model import Model

TRAINING_SHARE = 0.2
MAX_PARETO_K = 0.7
_FEWEST_EFFECTIVE = 0.05
# A fit with no draws cannot be reweighted. It is made again when the past has grown by this factor.
_GROWTH = 1.1
_FOLDS = 3
_THINNING_DRAWS = 1000
# Between a block's log-likelihood as a field of its own and as a part of the whole, which differ in their quadrature.
_MOST_MISMATCH = 0.1


@dataclass(frozen=True)
class Plan:
    blocks: Blocks
    seed: int
    executor: Any = None
    progress: bool | None = False
    # For tests of the importance sampling.
    always_refit: bool = False


@dataclass(frozen=True)
class Validation:
    """The score of each unit, whether each refit converged, and how many units needed a refit that was not possible."""

    pointwise: np.ndarray
    converged: tuple[bool, ...] = ()
    unreliable: int = 0


def _log_mean(terms: np.ndarray) -> Any:
    return logsumexp(terms, axis=0) - np.log(len(terms))


def leave_future_out(fit: Fit, plan: Plan) -> Validation:
    """Score each block by the posterior given all before it (Bürkner, Gabry and Vehtari). Replicates move together.

    A fit to the past is reweighted by the blocks since, until the weights are no longer reliable.
    """
    blocks, scores, converged, terms, fitted_to = plan.blocks, [], [], np.zeros(0), 0
    scored = range(max(1, round(TRAINING_SHARE * blocks.shape[1])), blocks.shape[1])
    for block in with_progress(scored, "scoring blocks", len(scored), plan.progress):
        weights = None
        if fitted_to and not plan.always_refit and len(terms) > 1:
            weights = _reweighted(terms[:, :, fitted_to:block])
        elif fitted_to and not plan.always_refit and (fit.method is None or block < _GROWTH * fitted_to):
            weights = np.zeros(1)
        if weights is None:
            partial = refit(
                fit, tuple(record.split(blocks.edges[k, block])[0] for k, record in enumerate(fit._records))
            )
            terms, fitted_to = block_log_likelihood(partial._affordable, fit._records, blocks), block
            weights = np.full(len(terms), -np.log(len(terms)))
            converged += [partial.converged] * (fit.method is not None)
        scores.append(logsumexp(terms[:, :, block] + weights[:, None], axis=0))
    return Validation(np.transpose(scores).ravel(), tuple(converged))


def _reweighted(since: np.ndarray) -> np.ndarray | None:
    weights, shape = pareto_smooth(since.sum(axis=(1, 2)))
    efficiency = 1 / np.sum(np.exp(2 * weights)) / len(weights)
    return weights if shape <= MAX_PARETO_K and efficiency >= _FEWEST_EFFECTIVE else None


def leave_block_out(fit: Fit, plan: Plan) -> Validation:
    """For models whose blocks are independent given the parameters."""
    blocks, records = plan.blocks, fit._records
    units = np.flatnonzero(blocks.meet(records).ravel())

    def terms(of: Fit) -> np.ndarray:
        return block_log_likelihood(of, records, blocks).reshape(of._n_draws, -1)[:, units]

    def removed(doubtful: np.ndarray) -> np.ndarray:
        return removed_scores(fit, blocks, units[doubtful], plan.progress)

    return _left_out(fit, plan, terms, lambda k: blocks.without(records, int(units[k])), removed)


def leave_replicate_out(fit: Fit, plan: Plan) -> Validation:
    records = fit._records

    def terms(of: Fit) -> np.ndarray:
        return block_log_likelihood(of._affordable, records, plan.blocks).sum(axis=2)

    return _left_out(fit, plan, terms, lambda k: records[:k] + records[k + 1 :])


def _left_out(fit: Fit, plan: Plan, terms: Any, without: Any, removed: Any = None) -> Validation:
    """By Pareto-smoothed importance sampling. A unit with a high Pareto k is ``removed``, or else refitted."""
    own = terms(fit)
    if fit.method is None:
        return Validation(_log_mean(own))
    scores, shapes = own[0].copy(), np.full(own.shape[1], np.inf)
    varies = np.isfinite(own).all(axis=0) & (len(own) >= 25)
    for unit in () if plan.always_refit else np.flatnonzero(varies):
        weights, shapes[unit] = pareto_smooth(-own[:, unit])
        scores[unit] = logsumexp(own[:, unit] + weights)
    doubtful = np.flatnonzero(~(shapes <= MAX_PARETO_K))
    if fit.model._is_function:
        return Validation(scores, (), len(doubtful))
    if removed is not None and not plan.always_refit:
        scores[doubtful] = removed(doubtful)
        doubtful = doubtful[np.isnan(scores[doubtful])]

    def one(k: int) -> tuple[float, bool]:
        partial = refit(fit, without(k))
        return _log_mean(terms(partial)[:, k]), partial.converged

    found = run_each(one, doubtful, plan.executor, "refitting", plan.progress)
    scores[doubtful] = [score for score, _ in found]
    return Validation(scores, tuple(converged for _, converged in found))


def thinning(fit: Fit, plan: Plan) -> Validation:
    """Deal the points at random into folds, and score each fold's blocks by a fit to the other folds.

    Given the intensity of a Cox process the folds are independent Poisson patterns. Each point gets ``log(folds)``
    added, which puts the sum on the scale of the whole pattern.
    """
    records, rng = fit._records, np.random.default_rng(plan.seed)
    # In sorted order, so that every fit of these points has the same folds, whatever the order of its rows.
    folds = [rng.integers(_FOLDS, size=len(each))[np.argsort(np.lexsort(each.points.T))] for each in records]

    def part(fold: int, kept: bool) -> Records:
        return tuple(record.select((own == fold) == kept) for record, own in zip(records, folds, strict=True))

    def one(fold: int) -> tuple[np.ndarray, bool]:
        if fit.method is None:
            return _log_mean(thinned_log_likelihood(fit, part(fold, True), plan.blocks, 1 / _FOLDS)), True
        # Only sampling finds a cluster model's parents.
        by_parents = not fit.model.traits.has_likelihood and not fit._traits.is_local
        partial = refit(fit, part(fold, False), "mcmc" if by_parents else None)
        terms = thinned_log_likelihood(
            partial._thinned(_THINNING_DRAWS), part(fold, True), plan.blocks, 1 / (_FOLDS - 1)
        )
        return _log_mean(terms), partial.converged

    found = run_each(one, range(_FOLDS), plan.executor, "refitting", plan.progress)
    scores = np.sum([score for score, _ in found], axis=0) + plan.blocks.counts(records) * np.log(_FOLDS)
    converged = tuple(each for _, each in found if fit.method is not None)
    return Validation(scores[plan.blocks.meet(records)], converged)


def run_scheme(scheme: Any, fits: list[Fit], plan: Plan) -> list[Validation]:
    if scheme is not leave_future_out:
        return run_each(lambda fit: scheme(fit, plan), fits, None, "comparing", plan.progress)
    # Each refit depends on the one before, so here it is the fits that run side by side.
    alone = replace(plan, executor=None, progress=plan.progress if plan.executor is None else False)
    return run_each(lambda fit: leave_future_out(fit, alone), fits, plan.executor, "comparing", plan.progress)


def _block_of(model: Model, records: Records) -> LatentGaussian | None:
    """If the model is one block, whose Hessian is cheap."""
    structure = LatentBlocks.of(model, records)
    return None if structure is None or structure.blocks[0].groups is not None else structure.blocks[0]


def removed_scores(fit: Fit, blocks: Blocks, units: np.ndarray, progress: bool | None) -> np.ndarray:
    """The log predictive density of each of some blocks given the others, or NaN where it needs a refit."""
    unknown = np.full(len(units), np.nan)
    model, records = fit.model, fit._records
    if not (len(units) and fit.converged and fit.uncertainty == GAUSSIAN and LatentBlocks.suits(model)):
        return unknown
    field = _block_of(model, records)
    if field is None or not field.is_concave or fit.options.get("use_priors") is False:
        return unknown
    with one_blas_thread():
        try:
            removal = Removal(FieldBlock(model, records, field), flat_draws(fit))
        except np.linalg.LinAlgError:
            return unknown
        mode = removal.centre.mode
        at_mode = Fit.from_params(model, fit.data, field.params(mode) | removal.hyper | model.fixed())
        in_whole = block_log_likelihood(at_mode, records, blocks).ravel()

        def score(unit: int) -> float:
            alone = blocks.alone(records, unit)
            part = _block_of(model, alone) if alone else None
            if part is None or part.size != field.size:
                return np.nan
            mismatch = in_whole[unit] - part.likelihood(mode)[0]
            if not abs(mismatch) <= _MOST_MISMATCH:
                return np.nan
            return mismatch + removal.log_density(part, np.random.default_rng([fit.seed, unit]))

        return np.array(run_each(score, units.tolist(), None, "leaving out", progress))
