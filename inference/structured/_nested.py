"""The nested Laplace approximation, for any model with a latent Gaussian block.

A joint mode over a block and its hyperparameters ignores the volume that the block takes up, and can be anywhere.
So the block is integrated out, and the hyperparameters are found, and then integrated over, on what is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_integer, check_positive
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._density import Density, Point, Start
from ppmodels.inference.core._differences import differences, hessian_from
from ppmodels.inference.core._gaussian import Gaussian, at_mode
from ppmodels.inference.core._newton import Optimum, ascent_step, out_of_iterations
from ppmodels.inference.core._search import REFINEMENTS, Job, unsettled
from ppmodels.inference.structured._added import FieldAndRest
from ppmodels.inference.structured._conditional import Conditional, FieldBlock
from ppmodels.inference.structured._dense import DenseBlock
from ppmodels.inference.structured._mixture import mixture
from ppmodels.structures import AddedField, GaussianBlock, LatentField

OUTER_TOL = 1e-3
# Hyperparameters take shorter steps than Newton's default, as each step is costly.
STEP_SCALE = 0.3


class NoMode(ValueError):
    """A latent block has no mode, so it cannot be integrated out."""


@dataclass(frozen=True)
class Peak:
    """The mode of the hyperparameters' marginal posterior, and the block there."""

    centre: Conditional
    optimum: Optimum


OuterClimb = Callable[[Conditional, Start, int, float, Callable[[], Any]], Peak]


def block_of(job: Job, latent: Sequence[str] | None = None, use_priors: bool = True) -> FieldBlock | DenseBlock:
    field = None
    if not latent:
        field = job.structure if isinstance(job.structure, LatentField) else _offered(job, LatentField)
    if field is None and not latent and not isinstance(job.structure, GaussianBlock):
        added = job.structure if isinstance(job.structure, AddedField) else _offered(job, AddedField)
        field = added and FieldAndRest(added, job.records)
    if field is not None:
        return FieldBlock(job.model, job.records, field, use_priors)
    density = Density(job.model, job.records)
    for name in latent or ():
        check_choice("latent site", name, density.positions())
    return DenseBlock(density, tuple(latent or job.offered(GaussianBlock).sites))


def _offered(job: Job, kind: Any) -> Any:
    return job.model.structure(kind, job.records) if kind in job.model.offers else None


def marginal_point(at: Conditional, start: Start) -> Point:
    def gradient(move: np.ndarray) -> np.ndarray:
        moved = at.block.given(at.theta + move, at.mode)
        return moved.gradient if np.isfinite(moved.value) else at.gradient

    hessian = hessian_from(gradient, at.gradient, 0.05 * start.scale)
    return Point(at.theta, at.value, at.log_likelihood, at.gradient, hessian)


def quasi_newton(at: Conditional, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> Peak:
    """BFGS. Convergence is confirmed with a fresh Hessian, which the integration needs anyway."""
    hessian, history, failure = -np.diag(10 / start.scale**2), [at.value], out_of_iterations(max_iter)
    for _ in range(max_iter):
        step, gain = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)
        if gain < tol:
            point = marginal_point(at, start)
            hessian = point.hessian
            step, gain = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)
            if gain < tol:
                return Peak(at, Optimum(point, start, tuple(history)))
        while (
            not (trial := at.block.given(at.theta + step, at.mode)).value > at.value and step @ at.gradient > tol / 100
        ):
            step = step / 3
        if not trial.value > at.value:
            failure = "no step in the hyperparameters improved the marginal likelihood"
            break
        change, pull = trial.gradient - at.gradient, hessian @ step
        if change @ step < 0 and pull @ step < 0:
            hessian = hessian + np.outer(change, change) / (change @ step) - np.outer(pull, pull) / (pull @ step)
        at = trial
        history.append(at.value)
        tick()
    return Peak(at, Optimum(marginal_point(at, start), start, tuple(history), failure))


def find_peak(
    job: Job,
    max_iter: int,
    tol: float | None,
    *,
    latent: Sequence[str] | None = None,
    use_priors: bool = True,
    climb: OuterClimb = quasi_newton,
) -> Peak:
    max_iter, tol = check_integer("max_iter", max_iter), check_positive("tol", OUTER_TOL if tol is None else tol)
    peak = None
    with progress_bar("optimising", None, job.progress) as bar:
        for _ in range(REFINEMENTS):
            block = block_of(job, latent, use_priors)
            start, guess = block.start(job.seed)
            at = block.given(start.z, guess) if peak is None else block.given(peak.centre.theta, peak.centre.mode)
            if not np.isfinite(at.value):
                raise NoMode(
                    f"The latent block of {job.model!r} has no mode at the starting hyperparameters. Check the "
                    'priors and the fixed values, or use method="mcmc".'
                )
            peak = climb(at, start, max_iter, tol, bar.update)
            finer = job.model.refined(block.params(peak.centre.theta, peak.centre.mode), job.records)
            if finer is None:
                return peak
            job = replace(job.with_model(finer), structure=job.structure if isinstance(block, DenseBlock) else None)
    raise unsettled(job.model)


def grown(job: Job) -> Job:
    """With any latent block whose size was left to the data as large as the hyperparameters that they favour need."""
    while (block := _offered(job, GaussianBlock)) is not None and block.finer is not None:
        with one_blas_thread():
            centre = find_peak(job, 30, 0.1).centre
        finer = block.finer(centre.block.params(centre.theta, centre.mode))
        if finer is None:
            break
        job = job.with_model(finer)
    return job


def log_evidence(job: Job) -> float:
    """The log probability of the data with everything integrated out, up to a constant of the model alone."""
    with one_blas_thread():
        peak = find_peak(job, 200, None)
        mixed = mixture(peak.centre, at_mode(peak.optimum)[0], lambda: None, np.random.default_rng(0))
        return float(mixed.log_integral)


def nested_frame(job: Job, peak: Peak) -> tuple[Density, Gaussian]:
    """One Gaussian over all of a model's coordinates, to start and precondition another method."""
    outer = at_mode(peak.optimum)[0]
    block = peak.centre.block
    if isinstance(block, DenseBlock):
        at = peak.centre
    else:
        block = DenseBlock(Density(block.model, job.records), job.offered(GaussianBlock).sites)
        at = block.given(outer.mean, block.start(job.seed)[1])

    def mode(noise: np.ndarray) -> np.ndarray:
        return block.given(outer.at(noise), at.mode).mode

    drift = differences(mode, 0 * outer.mean, np.full(len(outer.mean), 0.1)).reshape(-1, block.size)
    columns = np.concatenate([block.joined(outer.factor.T, drift), block.joined(0 * outer.mean, at.factor.T)])
    return block.density, Gaussian(block.joined(at.theta, at.moments[0]), columns.T)
