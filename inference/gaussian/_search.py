"""The nested Laplace approximation, for any model with a latent Gaussian block.

A joint mode over a block and its hyperparameters ignores the volume that the block takes up, and can be anywhere.
So the block is integrated out, and the hyperparameters are found, and then integrated over, on what is left.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._approximation import Gaussian, at_mode
from ppmodels.inference.core._density import Density, Point, Start
from ppmodels.inference.core._newton import Optimum, ascent_step, differences, hessian_from, out_of_iterations
from ppmodels.inference.core._options import MAX_ITER
from ppmodels.inference.core._search import REFINEMENTS, Job, unsettled
from ppmodels.inference.gaussian._conditional import Conditional, FieldBlock, side_by_side
from ppmodels.inference.gaussian._dense import DenseBlock
from ppmodels.inference.gaussian._nodes import hyper_nodes
from ppmodels.inference.gaussian._quadratic import search_by_quadratics
from ppmodels.inference.gaussian._structure import AddedField, LatentBlocks
from ppmodels.inference.program._em import accelerated
from ppmodels.models._life_cycle import finer, random_terms, refined
from ppmodels.structures import GaussianBlock

# Hyperparameters take shorter steps than Newton's default, as each step is costly.
STEP_SCALE = 0.3


class NoMode(ValueError):
    """A latent block has no mode, so it cannot be integrated out."""


@dataclass(frozen=True)
class MarginalMode:
    """The mode of the hyperparameters' marginal posterior, and the block there."""

    centre: Conditional
    optimum: Optimum


Block = FieldBlock | DenseBlock
# For a job, whose model's quadrature may have been refined.
MakeBlock = Callable[[Job], Block]
Maximiser = Callable[[Conditional, Start, int, float, Callable[[], Any]], MarginalMode]


def blocks_of(job: Job, use_priors: bool = True) -> list[MakeBlock]:
    """Those of the structure that a job's route was chosen by."""
    structure = job.structure
    if isinstance(structure, GaussianBlock):
        return [lambda job: DenseBlock(Density(job.model, job.records), structure.sites)]
    assert isinstance(structure, LatentBlocks)

    def made(k: int, job: Job) -> FieldBlock:
        return FieldBlock(job.model, job.records, job.offered(type(structure)).blocks[k], use_priors)

    return [functools.partial(made, k) for k in range(len(structure.blocks))]


def by_fastest(job: Job) -> Job:
    """With the first structure of the engine that its model has."""
    found = (
        kind.of(job.model, job.records) for kind in (LatentBlocks, AddedField, GaussianBlock) if kind.suits(job.model)
    )
    return replace(job, structure=next(filter(None, found)))


def marginal_point(at: Conditional, start: Start) -> Point:
    def gradient(move: np.ndarray) -> np.ndarray:
        moved = at.block.given(at.theta + move, at.mode)
        return moved.gradient if np.isfinite(moved.value) else at.gradient

    hessian = hessian_from(gradient, at.gradient, 0.05 * start.scale, functools.partial(side_by_side, at.block))
    return Point(at.theta, at.value, at.log_likelihood, at.gradient, hessian)


def quasi_newton(at: Conditional, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> MarginalMode:
    """BFGS. Convergence is confirmed with a fresh Hessian, which the integration needs anyway."""
    hessian, history, failure = -np.diag(10 / start.scale**2), [at.value], out_of_iterations(max_iter)
    for _ in range(max_iter):
        step, gain = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)
        if gain < tol:
            point = marginal_point(at, start)
            hessian = point.hessian
            step, gain = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)
            if gain < tol:
                return MarginalMode(at, Optimum(point, start, tuple(history)))
        while (
            not (trial := at.block.given(at.theta + step, at.mode)).value > at.value and step @ at.gradient > tol / 100
        ):
            step = step / 3
        if not trial.value > at.value:
            failure = "no step in the hyperparameters improved the marginal likelihood"
            break
        change, predicted = trial.gradient - at.gradient, hessian @ step
        if change @ step < 0 and predicted @ step < 0:
            hessian = (
                hessian
                + np.outer(change, change) / (change @ step)
                - np.outer(predicted, predicted) / (predicted @ step)
            )
        at = trial
        history.append(at.value)
        tick()
    return MarginalMode(at, Optimum(marginal_point(at, start), start, tuple(history), failure))


def find_marginal_mode(
    job: Job, make: MakeBlock, max_iter: int, tol: float | None = None, maximise: Maximiser = quasi_newton
) -> MarginalMode:
    mode = None
    with progress_bar("optimising", None, job.progress) as bar:
        for _ in range(REFINEMENTS):
            block = make(job)
            start, guess = block.start(job.seed)
            tol = tol or block.tol
            if isinstance(block, FieldBlock) and block.field.groups is not None:
                return MarginalMode(*search_by_quadratics(block, start, max_iter, tol, bar.update, job.seed))
            at = block.given(start.z, guess) if mode is None else block.given(mode.centre.theta, mode.centre.mode)
            if not np.isfinite(at.value):
                raise NoMode(
                    f"The latent block of {job.model!r} has no mode at the starting hyperparameters. Check the "
                    'priors and the fixed values, or use method="mcmc".'
                )
            mode = maximise(at, start, max_iter, tol, bar.update)
            sharper = refined(job.model, block.params(mode.centre.theta, mode.centre.mode), job.records)
            if sharper is None:
                return mode
            job = job.with_model(sharper)
    raise unsettled(job.model)


def fastest_mode(job: Job, max_iter: int, tol: float | None = None) -> MarginalMode:
    """For a model with one block, whatever route its fit takes."""
    job = by_fastest(job)
    with one_blas_thread():
        return find_marginal_mode(job, blocks_of(job)[0], max_iter, tol)


def grown(job: Job) -> Job:
    """With any random terms whose size was left to the data as large as the hyperparameters that they favour need."""
    while any(term.may_grow for term in random_terms(job.model)):
        centre = fastest_mode(job, 30, 0.1).centre
        larger = finer(job.model, centre.block.params(centre.theta, centre.mode), job.records)
        if larger is None:
            break
        job = job.with_model(larger)
    return job


def log_evidence(job: Job) -> float:
    """The log probability of the data with everything integrated out, up to a constant of the model alone."""
    mode = fastest_mode(job, MAX_ITER)
    with one_blas_thread():
        nodes = hyper_nodes(mode.centre, at_mode(mode.optimum)[0], lambda: None, np.random.default_rng(0))
    return float(nodes.log_integral)


def joint_gaussian(job: Job, mode: MarginalMode) -> tuple[Density, Gaussian]:
    """One Gaussian over all of a model's coordinates, to start and precondition another method."""
    outer = at_mode(mode.optimum)[0]
    block = mode.centre.block
    if isinstance(block, DenseBlock):
        at = mode.centre
    else:
        block = DenseBlock(Density(block.model, job.records), job.offered(GaussianBlock).sites)
        at = block.given(outer.mean, block.start(job.seed)[1])

    def conditional_mode(noise: np.ndarray) -> np.ndarray:
        return block.given(outer.at(noise), at.mode).mode

    drift = differences(conditional_mode, 0 * outer.mean, np.full(len(outer.mean), 0.1)).reshape(-1, block.size)
    columns = np.concatenate([block.joined(outer.factor.T, drift), block.joined(0 * outer.mean, at.factor.T)])
    return block.density, Gaussian(block.joined(at.theta, at.mean), columns.T)


def em_steps(at: Conditional, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> MarginalMode:
    """The E-step is the block's Laplace approximation, and the M-step moves the hyperparameters."""
    block, latest = at.block, [at]

    def solved(theta: np.ndarray) -> Conditional:
        if not np.array_equal(theta, latest[0].theta):
            trial = block.given(theta, latest[0].mode)
            if not np.isfinite(trial.value):
                return trial
            latest[0] = trial
        return latest[0]

    def step(theta: np.ndarray) -> tuple[float, np.ndarray]:
        at = solved(theta)
        if not np.isfinite(at.value) or not len(theta):
            return at.value, theta
        surrogate, steps = block.expected_log_prior(at), np.full(len(theta), 0.01)
        hessian = differences(lambda point: differences(surrogate, point, steps), theta, steps)
        move, level = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)[0], surrogate(theta)
        while not surrogate(theta + move) >= level and move @ at.gradient > tol / 1000:
            move = move / 3
        return at.value, theta + move

    start = replace(start, z=at.theta)
    optimum = accelerated(step, lambda theta: marginal_point(solved(theta), start), start, max_iter, tol, tick)
    return MarginalMode(solved(optimum.point.z), optimum)
