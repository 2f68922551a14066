"""Maximum composite likelihood, and the posterior that is calibrated from it."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer, check_positive
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.data._replicates import total_count
from ppmodels.inference.core._approximation import Gaussian, at_mode, is_off
from ppmodels.inference.core._density import Density, Point
from ppmodels.inference.core._newton import Optimum, Stencil, newton
from ppmodels.inference.core._options import Laplace, Shape, takes
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._result import CALIBRATED, NONE, Result, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.patterns._criteria import Composite, Criterion, composite_of
from ppmodels.inference.program._mle import maximum_likelihood

_STEP = 1e-3
_SEARCHES = 6
_ROUNDS = 4


class Surface:
    """A NumPy criterion, with or without the priors, in a model's unconstrained coordinates."""

    def __init__(self, job: Job, criterion: Criterion, use_priors: bool) -> None:
        self.model, self.criterion = job.model, criterion
        self.priors = Density(job.model, job.records, use_priors, use_data=False)
        self.scale = np.ones(0)

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        return self.priors.constrain(zs)

    def points(self, zs: np.ndarray) -> tuple[list[dict[str, Any]], np.ndarray]:
        """The parameters and the log prior at each row."""
        padded = np.resize(zs, (-(-len(zs) // 32) * 32, zs.shape[1]))
        params, log_priors = jax.device_get(self.priors.call(_params_and_prior, padded))
        return [{name: values[k] for name, values in params.items()} for k in range(len(zs))], log_priors[: len(zs)]

    def values(self, zs: np.ndarray) -> np.ndarray:
        params, log_priors = self.points(zs)
        return evaluated(self.criterion, params) + log_priors

    def at(self, z: np.ndarray) -> Point:
        stencil = Stencil(_STEP * self.scale)
        values = self.values(z + stencil.offsets)
        return Point(z, values[0], values[0], *stencil.derivatives(values))


def _params_and_prior(program: Program, zs: Any) -> Any:
    return jax.vmap(lambda z: (program.params(z), program.weighted_prior(z)))(zs)


def evaluated(criterion: Criterion, params: list[dict[str, Any]]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num([criterion(each) for each in params], nan=-np.inf, neginf=-np.inf)


def maximise(job: Job, composite: Composite, use_priors: bool, max_iter: int, tol: float) -> tuple[Surface, Optimum]:
    """Newton's method from the best few starts."""
    check_integer("max_iter", max_iter)
    surface = Surface(job, composite.on(job.records, True), use_priors)
    starts = [surface.priors.start(values) for values in composite.starts]
    surface.scale, zs = starts[0].scale, np.unique([start.z for start in starts], axis=0)
    best = zs[np.argsort(-surface.values(zs), kind="stable")[:_SEARCHES]]
    found = [newton(surface, replace(starts[0], z=z), max_iter, check_positive("tol", tol), lambda: None) for z in best]
    optimum = _highest(found)
    if not optimum.point.finite:
        raise ValueError(f"{job.model!r} gives these data no finite composite likelihood. Check the fixed values.")
    if len(zs) > 1 and not use_priors and optimum.failure is None:
        # A kernel with an edge makes small peaks, closer together than the starts.
        moves = np.outer(np.linspace(-0.1, 0.1, 6), np.eye(len(surface.scale)) * surface.scale).reshape(
            -1, len(surface.scale)
        )
        near = [replace(optimum.start, z=optimum.point.z + move) for move in moves]
        found += [newton(surface, start, max_iter, tol, lambda: None) for start in near]
    return surface, _highest(found)


def _highest(found: list[Optimum]) -> Optimum:
    return max(found, key=lambda each: (each.point.finite, each.point.value - 1e-3 * (each.failure is not None)))


def composite(
    job: Job, *, r_max: float | None = None, border: float | None = None, max_iter: int = 200, tol: float = 1e-7
) -> Result:
    job = job.with_model(job.model._for_likelihood())
    surface, optimum = maximise(job, composite_of(job, r_max, border), False, max_iter, tol)
    found = maximum_likelihood(surface, optimum, job.seed, Shape(1, 1))
    notes = {name: column for name, column in found.columns.items() if name == "note"}
    return Result(
        job.model,
        found.params,
        single_draw(found.params),
        None,
        NONE,
        found.failures,
        columns=notes,
        objective=optimum.history,
    )


@dataclass(frozen=True)
class Calibrated:
    surface: Surface
    gaussian: Gaussian
    failure: str | None
    history: tuple[float, ...]


def calibrate(job: Job, composite: Composite, n_sim: int, max_iter: int, tol: float) -> Calibrated:
    """Treat the composite score as a normal statistic, whose moments come from patterns simulated at the mode.

    With ``H`` the mean curvature and ``J`` the score's variance, the likelihood's curvature becomes ``H inv(J) H``.
    The priors are not rescaled with it. If that moves the mode far, the simulations are made again there.
    Where the score's mean bends, ``J`` is then its spread about that line over the whole posterior.
    """
    surface, optimum = maximise(job, composite, True, max_iter, tol)
    rng, stencil = np.random.default_rng(job.seed), Stencil(20 * _STEP * surface.scale)
    z, failure, observed = optimum.point.z, optimum.failure, composite.on(job.records, False)
    cap = 100_000 + 100 * total_count(job.records)

    def simulated_derivatives(truth: dict[str, Any], n: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the criterion at the stencil's ``params``, for ``n`` data sets."""
        [(process, _)] = job.model.sites(truth, job.records)
        found = []
        for _ in range(n):
            simulated = tuple(process.draw(record, rng, cap) for record in job.records)
            found.append(stencil.derivatives(evaluated(composite.on(simulated, False), params)))
            bar.update()
        return found

    with progress_bar("calibrating", None, job.progress) as bar, one_blas_thread():
        for _ in range(_ROUNDS):
            params = surface.points(z + stencil.offsets)[0]
            found = simulated_derivatives(params[0], n_sim)
            scores, curvatures = (np.array(part) for part in zip(*found, strict=True))
            surprise = stencil.derivatives(evaluated(observed, params))[0] - scores.mean(axis=0)
            synthetic = _Synthetic(surface.priors, z, surprise, curvatures.mean(axis=0), _precision_of(scores))
            adjusted = newton(synthetic, replace(optimum.start, z=z), 200, 1e-9, lambda: None)
            gaussian, is_maximum = at_mode(adjusted)
            if np.linalg.norm(np.linalg.solve(gaussian.factor, gaussian.mean - z)) < 1.5:
                break
            z = (z + gaussian.mean) / 2
        else:
            failure = failure or 'simulations from the fit do not resemble the data; try another model, or "mcmc"'

        if composite.bends and failure is None and is_maximum:
            moves = rng.standard_normal((n_sim // 2, len(z)))
            places = gaussian.at(np.vstack([moves, -moves]))
            residuals = []
            for place, truth in zip(places, surface.points(places)[0], strict=True):
                # Parameters that give a hundred times the observed points are no part of the posterior.
                with contextlib.suppress(ExplosionError):
                    [(score, _)] = simulated_derivatives(truth, 1)
                    residuals.append(score + synthetic.slope @ (place - z))
            synthetic = replace(synthetic, precision=_precision_of(np.array(residuals)))
            adjusted = newton(synthetic, replace(optimum.start, z=z), 200, 1e-9, lambda: None)
            gaussian, is_maximum = at_mode(adjusted)
    failure = failure or adjusted.failure or (None if is_maximum else "the calibrated posterior has no mode")
    return Calibrated(surface, gaussian, failure, optimum.history)


def _precision_of(scores: np.ndarray) -> np.ndarray:
    sd = np.where(scores.std(axis=0) > 0, scores.std(axis=0), 1)
    return np.linalg.pinv(np.atleast_2d(np.cov((scores / sd).T)), 1e-10, hermitian=True) / np.outer(sd, sd)


@dataclass(frozen=True)
class _Synthetic:
    """The log prior, plus the normal log density of the score as its mean moves linearly from ``centre``."""

    priors: Density
    centre: np.ndarray
    surprise: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    def at(self, z: np.ndarray) -> Point:
        prior, residual = self.priors.at(z), self.surprise + self.slope @ (z - self.centre)
        score = self.precision @ residual
        hessian = prior.hessian - self.slope @ self.precision @ self.slope
        return Point(z, prior.value - residual @ score / 2, 0.0, prior.gradient - self.slope @ score, hessian)


@takes(Laplace, tol=1e-7)
def calibrated_laplace(
    job: Job, options: Laplace, *, n_sim: int = 200, r_max: float | None = None, border: float | None = None
) -> Result:
    check_integer("n_sim", n_sim, least=20)
    composite = composite_of(job, r_max, border)
    found = calibrate(job, composite, n_sim, options.max_iter, options.tol)
    noise = options.noise(job.seed, len(found.gaussian.mean))
    params, draws = (found.surface.constrain(z) for z in (found.gaussian.mean, found.gaussian.at(noise)))
    failures = () if found.failure is None else (found.failure,)
    advice = _weak_signal(job, composite, composite.without_trend(params)) if composite.without_trend else ()
    return Result(job.model, params, draws, None, CALIBRATED, failures, advice, objective=found.history)


def _weak_signal(job: Job, composite: Composite, params: Any) -> tuple[str, ...]:
    """Whether the data suit these parameters much better than as many uniform points do."""
    rng = np.random.default_rng(job.seed)
    uniform = [tuple(each._like(each.domain.uniform(len(each), rng)) for each in job.records) for _ in range(50)]
    observed, *others = (evaluated(composite.on(records, False), [params])[0] for records in (job.records, *uniform))
    # The parameters were chosen to suit the data, so chance alone gives two or three standard deviations.
    if observed - np.mean(others) > 4 * np.std(others):
        return ()
    return (is_off("the data barely differ from a Poisson pattern, which is only a limit of this model"),)
