"""Exact sampling of a latent Gaussian field and its hyperparameters, in coordinates that remove the funnel.

The field is ``x = mean(theta) + inv(L(theta).T) @ u``, the Gaussian approximation given ``theta`` with the
likelihood's curvature held at the overall mode. Then ``u`` is close to standard normal and independent of ``theta``,
however much or little the data say. Hamiltonian steps on ``u`` alternate with Metropolis steps on ``theta``, and only
the second needs a factorisation, where NUTS would need one for every gradient.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppmodels.inference.core._gaussian import at_mode
from ppmodels.inference.core._proposals import is_walk, propose, quarter_turn
from ppmodels.inference.structured._nested import Peak
from ppmodels.structures._banded import Cholesky, Symmetric, factorised


@dataclass(frozen=True)
class _Map:
    theta: np.ndarray
    precision: Symmetric
    factor: Cholesky
    mean: np.ndarray
    constant: float


@dataclass(frozen=True)
class State:
    chain: int
    iteration: int
    theta: np.ndarray
    noise: np.ndarray
    log_step: float = -0.5
    log_spread: float = 0.3


class Transport:
    def __init__(self, peak: Peak, seed: int, num_warmup: int, target_accept_prob: float, most_steps: int) -> None:
        centre = peak.centre
        self.block, self.outer = centre.block, at_mode(peak.optimum)[0]
        self.seed, self.num_warmup, self.target, self.most_steps = seed, num_warmup, target_accept_prob, most_steps
        self.curvature = self.block.field.safe_curvature(centre.mode)
        # Chosen so that at the peak the map is centred on the corrected mean.
        self.pull = (self.block.prior(centre.theta)[0].matrix + self.curvature) @ centre.moments[0]

    def begin(self, chain: int) -> State:
        rng = np.random.default_rng([self.seed, chain])
        theta = self.outer.at(rng.standard_normal(len(self.outer.mean)))
        return State(chain, 0, theta, rng.standard_normal(self.block.size) / 2)

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        rows, mapping = [], self._map(state.theta)
        for iteration in range(state.iteration, state.iteration + n):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])
            density = partial(self._density, mapping)
            noise, value, row = quarter_turn(density, state.noise, np.exp(state.log_step), self.most_steps, rng)
            state = replace(state, iteration=iteration + 1, noise=noise)
            rate = (iteration < self.num_warmup) / np.sqrt(iteration + 2)
            if len(state.theta):
                mapping, value, chance = self._metropolis(mapping, value, state, rng)
                spread = state.log_spread + rate * (chance - 0.35) * is_walk(state.iteration)
                state = replace(state, theta=mapping.theta, log_spread=spread)
            state = replace(state, log_step=min(state.log_step + rate * (row["acceptance_rate"] - self.target), 0.5))
            rows.append(row | {"lp": value, "theta": state.theta, "x": mapping.mean + mapping.factor.colour(noise)})
        return state, {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    def _map(self, theta: np.ndarray) -> _Map:
        prior, log_prior = self.block.prior(theta)
        factor = factorised(prior.matrix + self.curvature)
        constant = log_prior + (prior.log_determinant - factor.log_determinant) / 2
        return _Map(theta, prior.matrix, factor, factor.solve(self.pull), constant)

    def _density(self, mapping: _Map, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, and the gradient of its departure from a standard normal."""
        x = mapping.mean + mapping.factor.colour(noise)
        (value, slope), pull = self.block.field.likelihood(x), mapping.precision @ x
        return value - x @ pull / 2 + mapping.constant, mapping.factor.whiten(slope - pull) + noise

    def _metropolis(self, mapping: _Map, value: float, state: State, rng: Any) -> tuple[_Map, float, float]:
        there, correction = propose(self.outer, state.theta, state.iteration, np.exp(state.log_spread), rng)
        try:
            with np.errstate(all="ignore"):
                proposed = self._map(there)
                new = self._density(proposed, state.noise)[0]
        except np.linalg.LinAlgError:
            return mapping, value, 0.0
        chance = float(np.exp(min(new - value + correction, 0))) if np.isfinite(new) else 0.0
        return (proposed, new, chance) if rng.random() < chance else (mapping, value, chance)
