"""Maximum likelihood, with standard errors from the observed information."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.inference.core._approximation import at_mode
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import Optimum
from ppmodels.inference.core._options import Search, Shape, takes
from ppmodels.inference.core._result import GAUSSIAN, NONE, Result, single_draw
from ppmodels.inference.core._search import Job, find_mode

# Information below this, in natural units, is a standard error of over 100 of them.
FLAT = 1e-4
# A parameter whose log has a larger standard error is near its bound, where the likelihood is no Gaussian.
_WIDE = 1.0
_BISECTIONS = 6
BOUNDARY = "on the boundary"
UNIDENTIFIED = "not identified"

ByName = dict[str, np.ndarray]


@takes(Search, tol=1e-9)
def mle(job: Job, options: Search) -> Result:
    return maximum_likelihood(*find_mode(job, options.max_iter, options.tol, use_priors=False), job.seed, options)


def maximum_likelihood(density: Any, optimum: Optimum, seed: int, shape: Shape, drawn: Any = None) -> Result:
    """``density`` is a ``Density``, or anything with its ``at``, ``values``, ``constrain`` and ``model``.

    ``drawn`` takes the place of ``constrain`` for the draws.
    """
    point, scale = optimum.point, optimum.start.scale
    noise = shape.noise(seed, len(point.z))
    information = -point.hessian * np.outer(scale, scale)
    flat = np.abs(np.diag(information)) < FLAT
    z, on_boundary = _to_boundary(density, optimum, flat)
    factor, ridges = _covariance_root(information, flat)

    steps = scale * np.concatenate([factor.T, ridges, np.eye(len(z))[flat]])
    kinds = np.array(
        [""] * factor.shape[1]
        + [UNIDENTIFIED] * len(ridges)
        + [BOUNDARY if b else UNIDENTIFIED for b in on_boundary[flat]]
    )
    params = density.constrain(z)
    errors, notes = _propagated(density, point.z, steps, kinds)
    gaussian, is_maximum = at_mode(optimum)
    estimate = Result(
        model=density.model,
        params=params,
        draws=single_draw(params),
        log_likelihood=density.at(z).log_likelihood if on_boundary.any() else point.log_likelihood,
        uncertainty=NONE,
        failures=() if optimum.failure is None else (optimum.failure,),
        objective=optimum.history,
        n_free=len(z),
    )

    def draws() -> ByName:
        points = gaussian.at(noise)
        wide = gaussian.factor[optimum.start.bounded & (np.linalg.norm(gaussian.factor, axis=1) > _WIDE)]
        if len(wide):
            points -= _overshoot(density, optimum, gaussian.factor, noise @ np.linalg.pinv(wide) @ wide)
        return (drawn or density.constrain)(points)

    return with_errors(estimate, errors, notes, draws if is_maximum else None)


def _overshoot(density: Any, optimum: Optimum, factor: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How far each step from the estimate goes past where the likelihood has fallen as much as the Gaussian says."""
    centre = optimum.point.z
    steps = noise.reshape(-1, len(centre)) @ factor.T
    floors = optimum.point.value - np.sum(noise**2, axis=-1).ravel() / 2
    low, high = (density.values(centre + steps) >= floors).astype(float), np.ones(len(steps))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        holds = density.values(centre + middle[:, None] * steps) >= floors
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return ((1 - (low + high) / 2)[:, None] * steps).reshape(noise.shape)


def with_errors(estimate: Result, errors: ByName, notes: ByName, draws: Callable[[], ByName] | None) -> Result:
    """A note says that an entry is on the boundary or not identified. There are draws only if none has one."""
    irregular = [f"{name} is {kind}" for name, note in notes.items() for kind in np.unique(note) if kind]
    if not irregular:
        estimate = replace(estimate, columns={"se": errors})
        return estimate if draws is None else replace(estimate, draws=draws(), uncertainty=GAUSSIAN)
    estimate = replace(estimate, columns={"se": errors, "note": notes})
    # Some entries of an array at a bound, such as absent links, are an ordinary answer.
    if all(note.ndim and UNIDENTIFIED not in note and "" in note for note in notes.values() if any(note.flat)):
        advice = f"Some entries are {BOUNDARY}, so there are no draws; the summary marks them."
        return replace(estimate, advice=(*estimate.advice, advice))
    failure = f"there is no interior maximum: {'; '.join(irregular)}. Fix or drop these, or use priors"
    return replace(estimate, failures=estimate.failures or (failure,))


def _to_boundary(density: Density, optimum: Optimum, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A flat coordinate is on a boundary if the likelihood falls on one side of it only. Put it there."""
    z, start = optimum.point.z.copy(), optimum.start
    on_boundary, floor = np.zeros(len(z), dtype=bool), optimum.point.value - 1e-3
    for k in np.flatnonzero(flat):
        trials = np.array([z, z, z, z])
        trials[:2, k] += np.array([-40, 40]) * start.scale[k]
        trials[2:, k] = -800, 800  # a transform reaches its bound exactly
        holds = density.values(trials) > floor
        on_boundary[k] = holds[0] != holds[1]
        end = 2 if holds[0] else 3
        if on_boundary[k] and start.bounded[k] and holds[end]:
            moved = density.constrain(trials[end])
            z = trials[end] if all(np.isfinite(value).all() for value in moved.values()) else z
    return z, on_boundary


def _covariance_root(information: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance where there is information, and as rows the ridges along which there is none."""
    kept = np.eye(len(flat))[:, ~flat]
    size = np.sqrt(np.abs(np.diag(information)))[~flat]
    curvature, axes = np.linalg.eigh(kept.T @ information @ kept / np.outer(size, size))
    directions = kept @ (axes / size[:, None])
    length = np.linalg.norm(directions, axis=0)
    ridge = (curvature < 1e-11) | (curvature < FLAT * length**2 / 100)
    return directions[:, ~ridge] / np.sqrt(curvature[~ridge]), (directions[:, ridge] / length[ridge]).T


def _propagated(
    density: Density, z: np.ndarray, steps: np.ndarray, kinds: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The delta method by central differences, and for each entry the kind of irregular step that moves it."""
    h = 1e-4
    moved = density.constrain(np.stack([z + h * steps, z - h * steps]))
    errors, notes = {}, {}
    for name, (up, down) in moved.items():
        slopes = (up - down) / (2 * h)
        error = np.hypot.reduce(slopes[kinds == ""], axis=0, initial=0.0)
        note = np.full(error.shape, "", dtype=object)
        for kind in (UNIDENTIFIED, BOUNDARY):
            note[np.abs(slopes[kinds == kind]).max(axis=0, initial=0) > 1e-3 * error] = kind
        errors[name], notes[name] = np.where(note == "", error, np.inf), note
    return errors, notes
