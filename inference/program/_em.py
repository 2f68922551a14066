"""Expectation-maximisation, accelerated by squared extrapolation (Varadhan and Roland's SQUAREM).

Each observed process supplies its own E-step and expected log-likelihood. The M-step is one guarded Newton step
on their sum with the priors, so it serves any priors and any way of building the processes. Where the latent parents
hold most of the information, as under a power law, EM crawls. So after ``_PATIENCE`` cycles each one also tries
Aitken's acceleration, which is a Newton step on the true objective (Louis 1982), and keeps it only if it rises.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels.distributions import PointProcess
from ppmodels.inference.core._compilation import reads_sites
from ppmodels.inference.core._density import Density, Point, Start, second_order
from ppmodels.inference.core._newton import (
    MAX_STEP,
    Optimum,
    ascent_step,
    out_of_iterations,
    predicted_gain,
    rounding,
)
from ppmodels.inference.core._options import Em, takes
from ppmodels.inference.core._program import Program, scaled, site_log_prob
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job, find_mode
from ppmodels.inference.program._laplace import around_mode
from ppmodels.inference.program._mle import maximum_likelihood

_PATIENCE = 12


@takes(Em, tol=1e-7)
def em(job: Job, options: Em) -> Result:
    density, optimum = find_mode(job, options.max_iter, options.tol, use_priors=options.use_priors, maximise=_maximise)
    if options.use_priors:
        return around_mode(job, density, optimum, options).result
    return maximum_likelihood(density, optimum, job.seed, options)


def _maximise(density: Density, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> Optimum:
    def step(z: np.ndarray) -> tuple[float, np.ndarray]:
        joined = np.asarray(density.call(_step, z, start.scale))
        return float(joined[0]), joined[1:]

    return accelerated(step, density.at, start, max_iter, tol, tick)


def accelerated(
    step: Callable[[np.ndarray], tuple[float, np.ndarray]],
    examine: Callable[[np.ndarray], Point],
    start: Start,
    max_iter: int,
    tol: float,
    tick: Callable[[], Any],
) -> Optimum:
    """``step`` gives the true objective at a point and EM's next point; ``examine`` gives its derivatives."""
    z = start.z
    value, once = step(z)
    history, reach = [value], 4.0
    for cycle in range(max_iter if np.isfinite(value) else 0):
        plain, twice = step(once)
        # A small gain does not show that EM is near the top, so the true curvature decides.
        if plain - value < tol + rounding(value):
            point = examine(once)
            if predicted_gain(point, start) < tol:
                return Optimum(point, start, (*history, plain))
        first, bend = once - z, twice - 2 * once + z
        speed, turn = (float(np.linalg.norm(move / start.scale)) for move in (first, bend))
        length = max(1.0, min(reach, speed / max(turn, 1e-300), MAX_STEP / max(2 * speed, 1e-300)))
        leap = step(z + 2 * length * first + length**2 * bend)[1]
        value, once = step(leap)
        if value >= plain - rounding(plain):
            z, reach = leap, reach * (4 if length == reach else 1)
        else:
            z, reach = twice, max(1.0, length / 4)
            value, once = step(z)
        if cycle >= _PATIENCE:
            point = examine(once)
            move = ascent_step(point.gradient, point.hessian, start.scale)[0] if point.finite else None
            for trial in () if move is None else (once + move, once + move / 3, once + move / 10):
                reached, after = step(trial)
                if reached > point.value:
                    z, value, once = trial, reached, after
                    break
        history.append(value)
        tick()
    return Optimum(examine(z), start, tuple(history), out_of_iterations(max_iter))


@reads_sites
def _step(program: Program, z: Any, scale: Any) -> Any:
    """The true objective at ``z``, followed by the next point."""
    value, statistics = program.weighted_prior(z), {}
    for site in program.run(z).observed:
        if isinstance(site["fn"], PointProcess):
            log_prob, statistics[site["name"]] = site["fn"].expect(site["fn"]._packed(site["value"]))
            value += scaled(site, log_prob)
        else:
            value += site_log_prob(site)

    def surrogate(z: Any) -> Any:
        total = program.weighted_prior(z)
        for site in program.run(z).observed:
            if site["name"] in statistics:
                packed = site["fn"]._packed(site["value"])
                total += scaled(site, site["fn"].expected_log_prob(statistics[site["name"]], packed))
            else:
                total += site_log_prob(site)
        return total

    (level, _), gradient, hessian = second_order(lambda z: (surrogate(z), None), z)

    def falls(length: Any) -> Any:
        return (length > 1e-9) & ~(surrogate(z + length * direction) >= level - rounding(level))

    direction = ascent_step(gradient, hessian, scale, jnp)[0]
    length = jax.lax.while_loop(falls, lambda length: length / 3, jnp.ones_like(level))
    return jnp.append(value, jnp.where(length > 1e-9, z + length * direction, z))
