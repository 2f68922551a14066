"""Newton's method, guarded so that it rises from anywhere in any units; and derivatives by differences for it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppmodels.inference.core._density import Density, Point, Start

# The longest step, in natural units of a coordinate.
MAX_STEP = 4.0
_HARD_CUT = 0.02
# Beyond this size of the log density, its rounding nears the usual tolerance, which then grows with it.
_LARGE = 1e4


class Surface(Protocol):
    def at(self, z: np.ndarray, /) -> Point: ...


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. ``failure`` says why, if that is not a maximum.

    ``others`` are the ends of the searches from other starts.
    """

    point: Point
    start: Start
    history: tuple[float, ...]
    failure: str | None = None
    others: tuple["Optimum", ...] = ()


def ascent_step(gradient: Any, hessian: Any, scale: Any, xp: Any = np) -> tuple[Any, Any]:
    """The Newton step with all curvature made negative, cut to length, and the gain that the full one predicts."""
    size = xp.sqrt(xp.maximum(xp.abs(xp.diag(hessian)), 1e-12 / scale**2))
    if xp is np and np.count_nonzero(hessian) == np.count_nonzero(np.diag(hessian)):
        step = gradient / size**2
    else:
        curvature, axes = xp.linalg.eigh(-hessian / xp.outer(size, size))
        step = axes @ (axes.T @ (gradient / size) / xp.maximum(xp.abs(curvature), 1e-10)) / size
    return step / xp.maximum(1.0, xp.max(xp.abs(step / scale), initial=0.0) / MAX_STEP), gradient @ step / 2


def predicted_gain(point: Point, start: Start) -> float:
    return float(ascent_step(point.gradient, point.hessian, start.scale)[1])


def newton(density: Surface, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> Optimum:
    """Stop when the next step is predicted to gain less than ``tol``."""
    point = density.at(start.z)
    history = [point.value]
    if not point.finite:
        return Optimum(point, start, tuple(history), "the log density or its slope is not finite at the start")
    for _ in range(max_iter):
        step, gain = ascent_step(point.gradient, point.hessian, start.scale)
        if gain < tol * max(1.0, abs(point.value) / _LARGE):
            return Optimum(point, start, tuple(history))
        better = _line_search(density, point, step)
        if better is None:
            return Optimum(point, start, tuple(history), "no step improved the fit, though the slope is not zero")
        was_cut = np.abs(better.z - point.z).max() < _HARD_CUT * np.abs(step).max()
        point = better
        # Sums that were laid out for other parameters can have small jumps, which a search would crawl toward for ever.
        if was_cut and isinstance(density, Density) and density.is_stale(point.z):
            return Optimum(point, start, (*history, point.value), "its sums over pairs of events are out of date")
        history.append(point.value)
        tick()
    return Optimum(point, start, tuple(history), out_of_iterations(max_iter))


def out_of_iterations(max_iter: int) -> str:
    return f"it stopped at max_iter={max_iter}; raise max_iter"


def rounding(value: Any) -> Any:
    """How far a log density may seem to fall through rounding alone."""
    return 1e-13 * (abs(value) + 100)


def _line_search(density: Surface, point: Point, step: np.ndarray) -> Point | None:
    for _ in range(30):
        trial = density.at(point.z + step)
        if trial.finite and trial.value >= point.value + 1e-4 * (point.gradient @ step) - rounding(point.value):
            return trial
        step = step / 3
    return None


def differences(function: Callable[[np.ndarray], Any], at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Central differences, a row for each coordinate."""
    moves = zip(np.diag(steps), steps, strict=True)
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move, step in moves])


def hessian_from(
    gradient: Callable[[np.ndarray], np.ndarray], known: np.ndarray, steps: np.ndarray, each: Any = map
) -> np.ndarray:
    """By forward differences of ``gradient(move)``, which is ``known`` for no move. ``each`` maps it over the moves."""
    rows = [(moved - known) / step for moved, step in zip(each(gradient, np.diag(steps)), steps, strict=True)]
    hessian = np.reshape(rows, (len(steps), len(steps)))
    return (hessian + hessian.T) / 2


@dataclass(frozen=True)
class Stencil:
    """Central differences for a gradient and a Hessian."""

    steps: np.ndarray

    @property
    def offsets(self) -> np.ndarray:
        axes = np.diag(self.steps)
        moves = np.array([*axes, *(one + other for one, other in itertools.combinations(axes, 2))])
        return np.concatenate([np.zeros((1, len(axes))), moves, -moves])

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d, (up, down) = len(self.steps), np.split(values[1:], 2)
        with np.errstate(invalid="ignore"):
            bends, (rows, columns) = up + down - 2 * values[0], np.triu_indices(d, 1)
            hessian = np.diag(bends[:d])
            hessian[rows, columns] = hessian[columns, rows] = (bends[d:] - bends[rows] - bends[columns]) / 2
            return (up - down)[:d] / (2 * self.steps), hessian / np.outer(self.steps, self.steps)
