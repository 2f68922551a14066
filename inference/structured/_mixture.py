"""Integration over hyperparameters: nodes at which the latent block is solved, and draws assigned to them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.domains._region import mesh
from ppmodels.inference.core._gaussian import Gaussian
from ppmodels.inference.core._resampling import stratified
from ppmodels.inference.structured._conditional import Conditional
from ppmodels.inference.structured._quasi_random import ENOUGH_EFFECTIVE, weighted_nodes

# In standard deviations, by dimension. A trapezoid rule as coarse as the second still gets a Gaussian's variance to
# within 1%. A single hyperparameter is usually a spread, whose log is very skewed, and nodes along a line are cheap.
_SPACINGS = {1: 0.6, 2: 1.5}
# The lattice grows from every node whose log density is within this of the top.
_DROP = 3.5
_MOST_NODES = 512
_SUBCELLS = 9


@dataclass(frozen=True)
class Mixture:
    nodes: list[Conditional]
    # For a number of draws: the node of each, and its hyperparameters.
    draw: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    # Of the marginal density, up to a constant that depends only on the sizes.
    log_integral: float
    advice: tuple[str, ...] = ()


def mixture(centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any], rng: np.random.Generator) -> Mixture:
    if len(centre.theta) == 0:
        return Mixture([centre], lambda n, _: (np.zeros(n, dtype=int), np.zeros((n, 0))), centre.value)
    if len(centre.theta) <= 2:
        return _on_lattice(centre, gaussian, tick)
    return _by_importance(centre, gaussian, tick, rng)


def _on_lattice(centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any]) -> Mixture:
    """The lattice spreads wherever the density is, so it follows a skewed or curved posterior."""
    from scipy.interpolate import RBFInterpolator

    d = len(centre.theta)
    spacing = _SPACINGS[d]
    found, queue = {(0,) * d: centre}, [(0,) * d]
    while queue and len(found) < _MOST_NODES:
        here = queue.pop(0)
        for move in itertools.product((-1, 0, 1), repeat=d):
            there = tuple(np.add(here, move))
            # Diagonal moves only from the centre, where they make sure of a quadratic's worth of nodes.
            if there not in found and (np.count_nonzero(move) == 1 or not any(here)):
                found[there] = centre.block.given(gaussian.at(spacing * np.array(there)), found[here].mode)
                tick()
                if found[there].value > centre.value - _DROP:
                    queue.append(there)
    values = np.array([node.value for node in found.values()]) - centre.value
    lattice, usable = np.array(list(found), dtype=float), np.flatnonzero(np.isfinite(values))
    # Hyperparameters are drawn from a smooth surface through the nodes, so that their quantiles are not steps.
    surface = RBFInterpolator(lattice, np.maximum(values, -25), kernel="cubic", degree=2)
    within = mesh([(np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5] * d)
    fine = (lattice[usable, None] + within).reshape(-1, d)
    heights = np.minimum(surface(fine), values.max() + 0.5)

    def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = _stratified(heights, n, rng)
        points = fine[chosen] + rng.uniform(-0.5, 0.5, (n, d)) / _SUBCELLS
        return usable[chosen // len(within)], gaussian.at(spacing * points)

    advice = ('The hyperparameters\' posterior is too spread out to integrate over. Use "mcmc".',) * bool(queue)
    total = centre.value + np.logaddexp.reduce(values) + np.linalg.slogdet(spacing * gaussian.factor)[1]
    return Mixture(list(found.values()), draw, total, advice)


def _by_importance(centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any], rng: Any) -> Mixture:
    found = weighted_nodes(centre, gaussian, tick, rng)
    advice: tuple[str, ...] = ()
    if found.effective < ENOUGH_EFFECTIVE:
        advice = (f'The hyperparameters rest on about {found.effective:.0f} nodes. Use "mcmc".',)

    def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = _stratified(found.log_weights, n, rng)
        return chosen, gaussian.at(found.spread(chosen, rng))

    total = np.logaddexp.reduce(found.log_weights) - np.log(len(found.nodes)) + np.linalg.slogdet(gaussian.factor)[1]
    return Mixture(found.nodes, draw, total, advice)


def _stratified(log_weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    return stratified(np.exp(log_weights - log_weights.max()), n, rng)
