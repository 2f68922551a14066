"""The draws of a nested Laplace fit, and their check."""

from dataclasses import dataclass

import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels.inference.core._approximation import (
    FEW_COORDINATES,
    UNCHECKED,
    Check,
    GradientCheck,
    advice_from,
    by_gradients,
    by_weights,
    in_pairs,
)
from ppmodels.inference.core._gaussian import at_mode
from ppmodels.inference.core._pareto import pareto_smooth
from ppmodels.inference.core._repair import Draws, Shape
from ppmodels.inference.core._resampling import Weighted
from ppmodels.inference.core._result import GAUSSIAN, Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._conditional import Conditional
from ppmodels.inference.structured._mixture import Mixture, mixture
from ppmodels.inference.structured._nested import Peak

_CHECKED = 1000
# For a large block, where each draw costs a pass over the grid.
_CHECKED_IF_LARGE = 200
_POOL = 6000
# Draws that are less efficient than this leave importance resampling no chance.
_HOPELESS = 0.05


@dataclass(frozen=True)
class _Pool:
    """Draws of the hyperparameters and the block side by side, and the log of the posterior over their density."""

    points: np.ndarray
    log_ratios: np.ndarray


def integrated(job: Job, peak: Peak, shape: Shape, repair: bool = True) -> Result:
    """Draws of the hyperparameters from their marginal, and of the block from the Gaussian at the nearest node."""
    block = peak.centre.block
    gaussian, is_maximum = at_mode(peak.optimum)
    failure = peak.optimum.failure
    if failure is None and not is_maximum:
        failure = "the hyperparameters are not identified; use priors"
    rng = np.random.default_rng(job.seed)
    with progress_bar("integrating", None, job.progress) as bar:
        mixed = mixture(peak.centre, gaussian, bar.update, rng)
    if failure is None:
        found = _checked_draws(peak.centre, mixed, shape, repair, rng)
    else:
        found = Draws(_plain_draws(mixed, shape, rng), dict(UNCHECKED))
    thetas, xs = np.split(found.points, [len(gaussian.mean)], axis=-1)
    return Result(
        model=block.model,
        params=block.params(peak.centre.theta, peak.centre.mode),
        draws=block.params(thetas, xs),
        log_likelihood=peak.centre.log_likelihood,
        uncertainty=GAUSSIAN,
        failures=() if failure is None else (failure,),
        advice=found.advice + mixed.advice,
        diagnostics=found.diagnostics | {"nodes": len(mixed.nodes)},
        objective=peak.optimum.history,
    )


def _checked_draws(centre: Conditional, mixed: Mixture, shape: Shape, repair: bool, rng: np.random.Generator) -> Draws:
    is_large = centre.block.size > FEW_COORDINATES
    pool = _pool(mixed, _CHECKED_IF_LARGE if is_large else _CHECKED, rng, weigh=True)
    check = by_weights(pool.points, pool.log_ratios)
    verdict: Check = check
    is_unclear = check.efficiency < 0.2 or check.shift <= check.noise
    if is_large and not check.passed and is_unclear:
        verdict = _by_gradients(centre, rng)
    is_good_enough = verdict.passed if is_large else check.is_close
    if repair and not is_good_enough and check.efficiency > _HOPELESS:
        pool = _pool(mixed, _POOL, rng, weigh=True)
        log_weights, pareto_k = pareto_smooth(pool.log_ratios)
        weighted = Weighted(pool.points, pool.log_ratios, np.exp(log_weights), pareto_k)
        if weighted.is_reliable:
            points = weighted.resampled((shape.num_chains, shape.num_samples), rng)
            return Draws(points, check.diagnostics() | weighted.diagnostics(), (), weighted)
    return Draws(_plain_draws(mixed, shape, rng), verdict.diagnostics(), advice_from(verdict))


def _plain_draws(mixed: Mixture, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    points = _pool(mixed, shape.num_chains * shape.num_samples, rng, weigh=False).points
    return points.reshape(shape.num_chains, shape.num_samples, -1)


def _pool(mixed: Mixture, n: int, rng: np.random.Generator, weigh: bool) -> _Pool:
    assigned, thetas = mixed.draw(n, rng)
    block = mixed.nodes[0].block
    points = np.empty((n, thetas.shape[1] + block.size))
    points[:, : thetas.shape[1]] = thetas
    log_ratios = np.zeros(n)
    for k, node in enumerate(mixed.nodes):
        own = np.flatnonzero(assigned == k)
        if not len(own):
            continue
        noise = rng.standard_normal((len(own), block.size))
        xs = block.draw(node, noise)
        node.forget()
        points[own, thetas.shape[1] :] = xs
        if weigh:
            log_ratios[own] = block.log_ratios(node, xs, noise)
    return _Pool(points, log_ratios)


def _by_gradients(centre: Conditional, rng: np.random.Generator) -> GradientCheck:
    """Of the block's Gaussian at the peak."""
    block = centre.block
    noise = in_pairs(rng, block.size)
    xs = block.draw(centre, noise.reshape(-1, block.size))
    offsets = (xs - centre.mean).reshape(noise.shape)
    pulls = block.pulls(centre, xs).reshape(noise.shape) + offsets
    return by_gradients(offsets, pulls, block.variances(centre))
