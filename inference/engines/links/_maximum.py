"""Maximum likelihood for a network: at a given kernel the targets are separate concave problems.

If the kernel has a free parameter, it is found outside them, on their profile. Its uncertainty then adds to that of
each weight, by how far the weight follows it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.parallel import run_each
from ppmodels._core.progress import progress_bar
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import MAX_STEP, out_of_iterations, rounding
from ppmodels.inference.core._options import Shape
from ppmodels.inference.core._result import NONE, Result, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.links._expansion import for_each_target
from ppmodels.inference.engines.links._positive_rates import Solution, information_at, maximum
from ppmodels.inference.engines.links._structure import Links
from ppmodels.inference.program._mle import BOUNDARY, FLAT, UNIDENTIFIED, ByName, with_errors
from ppmodels.models._model import PriorsOf

# Of the differences in the kernel's coordinate.
_STEP = 0.01
_SINGULAR = 1e-11
_MOST_DOUBTFUL = 0.1
# With so many events for each weight, the kernel is first found roughly from a part of them.
_MANY_EVENTS = 80
_STRIDE = 4
_ROUGH = 0.1
_FIRST_STEP = 0.2
# Beyond this far from the start, the function is taken to rise for ever.
_FURTHEST = 30.0
_NARROWEST = 1e-7


@dataclass(frozen=True)
class _Spread:
    """For one target at a given kernel.

    Attributes:
        root: Of its weights' covariance.
        is_unidentified: Which weights have no standard error.
        doubtful: How many of its events are put down to links within two standard errors of zero.
    """

    root: np.ndarray
    is_unidentified: np.ndarray
    doubtful: float


class _Profile:
    """The targets' maxima at each kernel. A target's weights are its baseline and then its free links.

    With a ``stride``, it scores only one event in so many.
    """

    def __init__(self, job: Job, links: Links, max_iter: int, tol: float, stride: int = 1) -> None:
        self.links = links
        self.stride = stride
        self.max_iter = max_iter
        self.tol = tol
        self.n = len(links.layout.exposure)
        self.model = job.model._for_likelihood()
        self.kernel = Density(PriorsOf(self.model, links.kernel), job.records) if links.kernel else None
        self.latest: list[Solution | None] = [None] * self.n
        self.weights: dict[float, np.ndarray] = {}
        self.values: dict[float, float] = {}
        self.converged: dict[float, bool] = {}

    def kernel_params(self, zs: Any) -> ByName:
        return {} if self.kernel is None else self.kernel.constrain(np.asarray(zs)[..., None])

    def for_each_target(self, z: float, function: Callable[[int, np.ndarray, np.ndarray], Any]) -> list[Any]:
        """``function(target, features, totals)``."""
        layout = self.links.layout
        excitation: Any = (self.links.stream or self.links.excitation)(self.kernel_params(z))

        def one(target: int, rates: np.ndarray) -> Any:
            """``rates`` has a row for each of the target's events."""
            sources = layout.sources[layout.link_edges[target] : layout.link_edges[target + 1]]
            scored = rates[:: self.stride].T
            features = np.empty((1 + len(sources), scored.shape[1]))
            features[0] = 1
            features[1:] = scored if len(sources) == len(scored) else scored[sources]
            totals = np.append(layout.exposure[target], excitation.counts[target, sources])
            return function(target, features, totals * (scored.shape[1] / len(rates) if len(rates) else 1))

        def stored(target: int) -> Any:
            return one(target, excitation.rates[:, layout.event_edges[target] : layout.event_edges[target + 1]].T)

        if self.links.stream is not None:
            return for_each_target(layout, excitation, one)
        return run_each(stored, range(self.n), None, "targets", False, threads=True)

    def solve(self, target: int, features: np.ndarray, totals: np.ndarray) -> Solution:
        return maximum(features, totals, self.latest[target], self.max_iter, self.tol)

    def value(self, z: float) -> float:
        return self._record(z, self.for_each_target(z, self.solve))

    def spreads(self, z: float) -> list[_Spread]:
        """It solves too, so that a kernel which is given costs one pass."""

        def solved_with_spread(target: int, features: np.ndarray, totals: np.ndarray) -> tuple[Solution, _Spread]:
            solution = self.solve(target, features, totals)
            return solution, _spread(features, totals, solution.weights)

        solutions, spreads = zip(*self.for_each_target(z, solved_with_spread), strict=True)
        self._record(z, list(solutions))
        return list(spreads)

    def _record(self, z: float, solutions: list[Any]) -> float:
        self.latest = solutions
        self.weights[z] = np.concatenate([each.weights for each in solutions])
        self.values[z] = sum(each.value for each in solutions)
        self.converged[z] = all(each.converged for each in solutions)
        return self.values[z]

    def laid_out(self, weights: np.ndarray, kernel: ByName) -> ByName:
        """As the model's parameters, from all targets' weights end to end on the last axis."""
        baselines = self.links.layout.link_edges[:-1] + np.arange(self.n)
        return self.links.params(weights[..., baselines], np.delete(weights, baselines, axis=-1), kernel)


def _spread(features: np.ndarray, totals: np.ndarray, weights: np.ndarray) -> _Spread:
    is_free = weights > 0
    information = information_at(features if is_free.all() else features[is_free], weights @ features)
    sizes = np.sqrt(np.diag(information))
    curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    is_ridge = curvatures < _SINGULAR
    root = np.zeros((len(weights), np.count_nonzero(~is_ridge)))
    root[is_free] = axes[:, ~is_ridge] / np.sqrt(curvatures[~is_ridge]) / sizes[:, None]
    is_unidentified = totals <= 0
    is_unidentified[is_free] = np.abs(axes[:, is_ridge]).max(axis=1, initial=0) > 1e-3
    is_doubtful = weights < 2 * np.linalg.norm(root, axis=1)
    return _Spread(root, is_unidentified, float((weights * totals * is_doubtful)[1:].sum()))


def _noise_advice(spreads: list[_Spread], n_events: int) -> tuple[str, ...]:
    """A link cannot be negative, so noise only adds, and over many links it adds up."""
    share = sum(each.doubtful for each in spreads) / max(n_events, 1)
    if share <= _MOST_DOUBTFUL:
        return ()
    return (
        f"Links that are within two standard errors of zero take {share:.0%} of the events. Maximum likelihood then "
        "overstates the excitation and understates the baselines, and the kernel may be off by many standard errors. "
        "Use a mask, or a method with priors.",
    )


def maximise_links(job: Job, links: Links, shape: Shape, max_iter: int, tol: float) -> Result:
    profile = _Profile(job, links, max_iter, tol)
    z, converged = _best_kernel(job, profile)
    history = tuple(np.maximum.accumulate(list(profile.values.values())).tolist())
    spreads = profile.spreads(z)
    weights = profile.weights[z]
    kernel_error, drift = _kernel_spread(profile, z)
    params = profile.laid_out(weights, profile.kernel_params(z))
    estimate = Result(
        model=profile.model,
        params=params,
        draws=single_draw(params),
        log_likelihood=profile.values[z],
        uncertainty=NONE,
        failures=() if converged and profile.converged[z] else (out_of_iterations(max_iter),),
        advice=_noise_advice(spreads, int(links.layout.event_edges[-1])),
        objective=(*history, profile.values[z]),
        n_free=len(weights) + len(links.kernel),
    )

    def draws() -> ByName:
        """Gaussian in the logs, which keeps them positive."""
        noise = shape.noise(job.seed, len(weights) + 1)
        own = np.split(noise[..., 1:], np.cumsum([len(each.root) for each in spreads])[:-1], axis=-1)
        moves = np.concatenate([part @ each.root.T for part, each in zip(own, spreads, strict=True)], axis=-1)
        moves += noise[..., :1] * drift
        kernel = profile.kernel_params(z + kernel_error * noise[..., 0])
        return profile.laid_out(weights * np.exp(np.clip(moves / weights, -300, 300)), kernel)

    return with_errors(estimate, *_errors_and_notes(profile, z, spreads, kernel_error, drift), draws)


def _best_kernel(job: Job, profile: _Profile) -> tuple[float, bool]:
    if profile.kernel is None:
        return 0.0, True
    starts = [float(profile.kernel.start(values).z[0]) for values in job.model._starts(job.records)]
    with progress_bar("optimising", None, job.progress) as bar:

        def search(profile: _Profile, starts: list[float]) -> tuple[float, bool]:
            def value(z: float) -> float:
                bar.update()
                return profile.value(z)

            return line_maximum(value, starts, profile.max_iter, profile.tol)

        layout = profile.links.layout
        if layout.event_edges[-1] > _MANY_EVENTS * (profile.links.n_free + profile.n):
            near = search(_Profile(job, profile.links, profile.max_iter, _ROUGH, _STRIDE), starts)[0]
            starts = [near, near + _STEP, near - _STEP]
        return search(profile, starts)


def _kernel_spread(profile: _Profile, z: float) -> tuple[float, np.ndarray]:
    """The standard error of the kernel's coordinate, and how far each weight moves with one of those."""
    no_drift = np.zeros(len(profile.weights[z]))
    if profile.kernel is None:
        return 0.0, no_drift
    low = _neighbour(profile, z, -1)
    high = _neighbour(profile, z, 1)
    falls = [(profile.values[z] - profile.values[each]) / abs(each - z) for each in (low, high)]
    information = 2 * sum(falls) / (high - low)
    if not information > FLAT:
        return np.inf, no_drift
    error = information**-0.5
    return error, (profile.weights[high] - profile.weights[low]) / (high - low) * error


def _neighbour(profile: _Profile, z: float, side: int) -> float:
    """About a step to one side, where the profile is known. A point of the search serves if there is one."""
    for each in profile.values:
        if _STEP / 10 < side * (each - z) < 3 * _STEP:
            return each
    profile.value(z + side * _STEP)
    return z + side * _STEP


def _errors_and_notes(
    profile: _Profile, z: float, spreads: list[_Spread], kernel_error: float, drift: np.ndarray
) -> tuple[ByName, ByName]:
    given_kernel = np.concatenate([np.linalg.norm(each.root, axis=1) for each in spreads])
    ends = profile.kernel_params([z - _STEP, z + _STEP])
    slopes = {name: np.abs(high - low) / (2 * _STEP) for name, (low, high) in ends.items()}
    kernel_errors = {name: slope * kernel_error if kernel_error < np.inf else slope for name, slope in slopes.items()}
    errors = profile.laid_out(np.hypot(given_kernel, drift), kernel_errors)
    is_zero = profile.laid_out(1.0 * (profile.weights[z] == 0), {name: 0 * each for name, each in slopes.items()})
    is_unidentified = profile.laid_out(
        1.0 * np.concatenate([each.is_unidentified for each in spreads]),
        {name: np.full(each.shape, kernel_error == np.inf) for name, each in slopes.items()},
    )
    notes = {}
    for name, error in errors.items():
        notes[name] = np.full(np.shape(error), "", dtype=object)
        if name in profile.model.fixed():
            errors[name] = np.zeros(np.shape(error))
            continue
        notes[name][is_zero[name] > 0] = BOUNDARY
        notes[name][is_unidentified[name] > 0] = UNIDENTIFIED
        errors[name] = np.where(notes[name] == "", error, np.inf)
    return errors, notes


def line_maximum(
    function: Callable[[float], float], starts: Sequence[float], max_iter: int, tol: float
) -> tuple[float, bool]:
    """The best point, and whether the next step would gain under ``tol``. Steps of 1 should be of a natural size."""
    values = {start: function(start) for start in starts}
    for _ in range(max_iter):
        best = max(values, key=values.__getitem__)
        trial = _next_point(values, best, tol + rounding(values[best]))
        if trial is None or abs(trial - starts[0]) > _FURTHEST:
            return best, trial is None
        values[trial] = function(trial)
    return max(values, key=values.__getitem__), False


def _next_point(values: dict[float, float], best: float, tol: float) -> float | None:
    below = max((point for point in values if point < best), default=None)
    above = min((point for point in values if point > best), default=None)
    if above is None:
        return best + (_FIRST_STEP if below is None else min(2 * (best - below), MAX_STEP))
    if below is None:
        return best - min(2 * (above - best), MAX_STEP)
    if above - below < _NARROWEST or values[best] - min(values[below], values[above]) < tol:
        return None
    highest = sorted(values, key=values.__getitem__)[-3:]
    bend, slope, _ = np.polyfit(np.subtract(highest, best), [values[point] - values[best] for point in highest], 2)
    if bend < 0 and below < best - slope / (2 * bend) < above:
        return None if -(slope**2) / (4 * bend) < tol else float(best - slope / (2 * bend))
    return (best + (above if above - best > best - below else below)) / 2
