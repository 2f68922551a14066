"""EM and the Laplace approximation for models with a latent Markov path.

The objective is the evidence lower bound under the best Gaussian for the path, plus the log prior. Both steps raise
it, and for Gaussian outputs it is the exact log posterior. Anderson's extrapolation is kept only when it raises it too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.limits import check_parameters
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.data._replicates import Records
from ppmodels.distributions.state_space._problem import StateProblem
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._approximation import UNCHECKED, Gaussian, is_off, standard_noise
from ppmodels.inference.core._at_modes import AtModes
from ppmodels.inference.core._newton import hessian_from, out_of_iterations, rounding
from ppmodels.inference.core._options import Laplace, takes
from ppmodels.inference.core._repair import draws_of
from ppmodels.inference.core._result import GAUSSIAN, NONE, Result, log_likelihood_at, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.models._lds import StateSpaceModel
from ppmodels.parameters._parameter import Params, check_mapping

_MEMORY = 10
# EM has converged when so many steps together gain less than the tolerance.
_WINDOW = 10
TOL = 0.01
MAX_ITER = 2000
# The least curvature, in units of the priors' scales.
_FLAT = 0.02
_CENTRING_PAIRS = 64
_CHECKED = 200
# Each draw takes a pass over the path, so only short records are worth a few rounds of resampling.
_RESAMPLING_BUDGET = 2000
_MOST_ROUNDS = 4


class MarkovPath(StateProblem, Algebra):
    title = "a Markov path"
    families = (StateSpaceModel,)

    @classmethod
    def of(cls, model: Any, records: Records) -> "MarkovPath | None":
        return None if model._unusual() else cls(**vars(model._problem(records)))


@dataclass(frozen=True)
class PathMode:
    """Where EM ended. ``scores`` has each restart's held-out log-likelihood."""

    problem: MarkovPath
    iterate: Any
    history: tuple[float, ...]
    failure: str | None
    scores: tuple[float, ...] = ()


def maximise(problem: MarkovPath, iterate: Any, max_iter: int, tol: float, tick: Callable[[], Any]) -> PathMode:
    history, points, images = [iterate.value], list[np.ndarray](), list[np.ndarray]()
    for _ in range(max_iter):
        z, path = problem.maximised(iterate)
        points, images = [*points[-_MEMORY:], iterate.z], [*images[-_MEMORY:], z]
        iterate = problem.at(z, path)
        if len(points) > 2 and iterate.value - history[-1] > rounding(iterate.value):
            moves = (np.array(images) - points) / problem.scale
            leap = -np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0] @ np.diff(images, axis=0)
            # Near a saddle the extrapolation points back at it, and the way on is the opposite one.
            leap *= np.sign(leap / problem.scale @ moves[-1]) / max(
                1, np.abs(leap / (problem.scale + np.abs(z))).max(initial=0)
            )
            for trial in (z + leap, z + leap / 4):
                with np.errstate(all="ignore"):
                    further = problem.at(trial, iterate.path) if problem.allows(trial) else iterate
                if further.value > iterate.value:
                    iterate = further
                    break
        history.append(iterate.value)
        tick()
        if len(history) > _WINDOW and history[-1] - history[-1 - _WINDOW] < tol:
            return PathMode(problem, iterate, tuple(history), None)
    return PathMode(problem, iterate, tuple(history), out_of_iterations(max_iter))


def tail_fits(problem: MarkovPath, seed: int, restarts: int, max_iter: int, tol: float, tick: Any) -> list[PathMode]:
    """From each start, without the records' tails."""
    head = problem.head()
    return [maximise(head, _start(head, seed, k), max_iter, tol, tick) for k in range(restarts)]


def _start(problem: MarkovPath, seed: int, restart: int) -> Any:
    return problem.start(np.random.default_rng([seed, restart]), 1.0 if restart else 0.1)


def find_path_mode(
    job: Job, max_iter: int, tol: float, restarts: int, start: Params | None, use_priors: bool = True
) -> PathMode:
    max_iter, tol = check_integer("max_iter", max_iter), check_positive("tol", tol)
    problem = job.offered(MarkovPath)
    problem = problem if use_priors else problem.without_priors()
    with progress_bar("EM", None, job.progress) as bar:
        if start is not None:
            if restarts != 1:
                raise ValueError("Restarts are from random guesses. Give start or restarts, not both.")
            first = problem.started(check_mapping(start, "start"), np.random.default_rng([job.seed, 0]))
            return maximise(problem, first, max_iter, tol, bar.update)
        if check_integer("restarts", restarts) == 1:
            return maximise(problem, _start(problem, job.seed, 0), max_iter, tol, bar.update)
        ends = [each.iterate.z for each in tail_fits(problem, job.seed, restarts, max_iter, tol, bar.update)]
        scores = tuple(float(problem.tail_scores(z).sum()) for z in ends)
        return replace(maximise(problem, problem.at(ends[np.argmax(scores)]), max_iter, tol, bar.update), scores=scores)


def _result(job: Job, mode: PathMode) -> Result:
    params = mode.problem.params(mode.iterate.z)
    return Result(
        model=job.model,
        params=params,
        draws=single_draw(params),
        log_likelihood=log_likelihood_at(job.model, job.records, params),
        uncertainty=NONE,
        failures=() if mode.failure is None else (mode.failure,),
        diagnostics=UNCHECKED | ({"restart_scores": np.array(mode.scores)} if mode.scores else {}),
        objective=mode.history,
    )


def path_em(
    job: Job,
    *,
    use_priors: bool = True,
    restarts: int = 1,
    start: Params | None = None,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
) -> Result:
    with one_blas_thread():
        return _result(job, find_path_mode(job, max_iter, tol, restarts, start, use_priors))


def around(mode: PathMode, progress: bool | None) -> tuple[Any, Gaussian, bool]:
    """The mode with its path settled, the Gaussian there, and whether it is a strict maximum.

    The Hessian is by differences of the gradient, with the path found anew at each point.
    """
    problem = mode.problem
    check_parameters(len(problem.scale))
    centre = problem.at(mode.iterate.z, mode.iterate.path, 1e-11)
    directions = problem.directions(centre.z)
    with progress_bar("curvature", directions.shape[1], progress) as bar:

        def gradient(move: np.ndarray) -> np.ndarray:
            bar.update()
            return problem.gradient(problem.at(centre.z + directions @ move, centre.path, 1e-11)) @ directions

        hessian = hessian_from(gradient, problem.gradient(centre) @ directions, np.full(directions.shape[1], 1e-3))
    curvature, axes = np.linalg.eigh(-hessian)
    # A state that the data do not need leaves directions that are flat to second order. The priors bound those.
    gaussian = Gaussian(centre.z, directions @ axes / np.sqrt(np.maximum(curvature, _FLAT)))
    return centre, gaussian, bool(curvature[0] > _FLAT / 100)


def _centred(problem: MarkovPath, centre: Any, gaussian: Gaussian, seed: int) -> Gaussian:
    """Moved to where the gradient vanishes on average.

    A slower state goes with larger loadings, all of them at once, so there is more volume on that side of the mode.
    """
    noise = standard_noise(seed + 1, 1, _CENTRING_PAIRS, gaussian.factor.shape[1])[0] / 2
    with np.errstate(all="ignore"):
        slopes = [problem.gradient(problem.at(z, centre.path, 1e-4)) for z in gaussian.at(np.vstack([noise, -noise]))]
    # The average grows as the square of the spread, and half the spread keeps clear of higher terms.
    shift = 4 * (np.mean(slopes, axis=0) - problem.gradient(centre)) @ gaussian.factor
    return (
        replace(gaussian, mean=gaussian.at(shift / max(1, np.abs(shift).max() / 2)))
        if np.isfinite(shift).all()
        else gaussian
    )


@dataclass(frozen=True)
class _Bound:
    """The objective as a ``Posterior``, with the path found anew from the one at the mode."""

    problem: MarkovPath
    centre: Any

    def values(self, zs: np.ndarray) -> np.ndarray:
        found = [self._at(z) for z in zs]
        return np.array([-np.inf if each is None else each.value for each in found])

    def gradients(self, zs: np.ndarray) -> np.ndarray:
        found = [self._at(z) for z in zs]
        return np.array(
            [np.full(zs.shape[1], np.inf) if each is None else self.problem.gradient(each) for each in found]
        )

    def _at(self, z: np.ndarray) -> Any:
        """None where it cannot be computed."""
        if not self.problem.allows(z):
            return None
        with np.errstate(all="ignore"):
            iterate = self.problem.at(z, self.centre.path, 0.01)
        return iterate if np.isfinite(iterate.value) else None


@takes(Laplace, max_iter=MAX_ITER, tol=TOL / 10)
def path_laplace(job: Job, options: Laplace, *, restarts: int = 1, start: Params | None = None) -> Result:
    with one_blas_thread():
        mode = find_path_mode(job, options.max_iter, options.tol, restarts, start)
        problem, (centre, gaussian, is_maximum) = mode.problem, around(mode, job.progress)
        gaussian = _centred(problem, centre, gaussian, job.seed) if is_maximum else gaussian
        rounds = int(min(_RESAMPLING_BUDGET / centre.path.mean.size, _MOST_ROUNDS))
        approximation = AtModes(_Bound(problem, centre), [gaussian], _CHECKED, rounds)
        found = draws_of(approximation, options, job.seed, is_sound=mode.failure is None and is_maximum)
        result = _result(job, mode)
    flat = is_off("the posterior is flat in some direction, as when a state is not needed")
    return replace(
        result,
        draws=problem.params(found.points),
        uncertainty=GAUSSIAN,
        advice=found.advice + (flat,) * (not is_maximum and mode.failure is None),
        diagnostics=result.diagnostics | found.diagnostics,
    )
