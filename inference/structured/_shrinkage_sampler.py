"""Exact sampling of a regression with grouped shrinkage.

The weights are written as their mean under the quadratic likelihood, plus whitened noise. The noise moves by
Hamiltonian steps that follow the Gaussian exactly, and are pushed only by what the quadratic leaves out. The spreads
move with the noise held still, so that the weights follow them and no funnel forms. Where the quadratic is poor that
is seldom accepted, so each spread also moves with its weights held still, and with those in proportion to it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ppmodels.inference.core._gaussian import at_mode
from ppmodels.inference.structured._shrinkage_peak import Peak

_MOST_STEPS = 40
# Of the t distribution that the spreads are proposed from.
_FREEDOM = 8


class _Frame(NamedTuple):
    log_spreads: np.ndarray
    value: float
    mean: np.ndarray
    lower: np.ndarray


class _Place(NamedTuple):
    """``remainder`` is the log-likelihood less the quadratic, and ``push`` its gradient in the noise."""

    noise: np.ndarray
    weights: np.ndarray
    remainder: float
    push: np.ndarray


class ShrinkageSampler:
    def __init__(self, peak: Peak, seed: tuple[int, ...], num_warmup: int, target: float) -> None:
        self.peak = peak
        self.quadratic = peak.quadratic
        self.seed = seed
        self.num_warmup = num_warmup
        self.target = target
        self.proposal = None if peak.spreads is None else at_mode(peak.spreads)[0]

    def begin(self, chain: int) -> dict[str, Any]:
        rng = np.random.default_rng([*self.seed, chain])
        # A whole draw of the Gaussian can land where the likelihood is so steep that no step is accepted.
        noise = 0.3 * rng.standard_normal(len(self.peak.weights))
        steps = {"log_step": -1.0, "log_stretches": np.full(len(self.peak.log_spreads), -1.0)}
        return {"chain": chain, "done": 0, "log_spreads": self.peak.log_spreads, "noise": noise} | steps

    def _frame(self, log_spreads: np.ndarray) -> _Frame:
        return _Frame(log_spreads, *self.quadratic.given(log_spreads))

    def _place(self, frame: _Frame, noise: np.ndarray) -> _Place:
        weights = frame.mean + solve_triangular(frame.lower, noise, lower=True, trans=1, check_finite=False)
        value, gradient = self.quadratic.regression.likelihood.likelihood(weights)
        bent = self.quadratic.curvature @ weights
        push = solve_triangular(frame.lower, gradient - self.quadratic.pull + bent, lower=True, check_finite=False)
        return _Place(noise, weights, value - weights @ (self.quadratic.pull - bent / 2), push)

    def _moved_noise(self, frame: _Frame, place: _Place, step: float, rng: np.random.Generator) -> tuple[_Place, float]:
        """About a quarter of a turn, and the chance with which it was accepted."""
        n_steps = int(min(np.ceil(np.pi / 2 / step), _MOST_STEPS))
        angle = min(step, np.pi / 2 / n_steps) * rng.uniform(0.8, 1.2)
        momentum = rng.standard_normal(len(place.noise))
        before = place.remainder - (place.noise @ place.noise + momentum @ momentum) / 2
        trial = place
        for _ in range(n_steps):
            momentum = momentum + angle / 2 * trial.push
            noise = np.cos(angle) * trial.noise + np.sin(angle) * momentum
            momentum = np.cos(angle) * momentum - np.sin(angle) * trial.noise
            trial = self._place(frame, noise)
            momentum = momentum + angle / 2 * trial.push
        gain = trial.remainder - (trial.noise @ trial.noise + momentum @ momentum) / 2 - before
        chance = float(np.exp(min(gain, 0))) if np.isfinite(gain) else 0.0
        return (trial if rng.random() < chance else place), chance

    def _moved_spreads(self, frame: _Frame, place: _Place, rng: np.random.Generator) -> tuple[_Frame, _Place]:
        """Part of the way to a fresh draw of a t distribution, which is a Gaussian given its scale."""
        assert self.proposal is not None
        score = np.linalg.solve(self.proposal.factor, frame.log_spreads - self.proposal.mean)
        scale = np.sqrt((_FREEDOM + score @ score) / rng.chisquare(_FREEDOM + len(score)))
        angle = np.pi / 2 * rng.uniform(0.2, 1)
        other = np.cos(angle) * score + np.sin(angle) * scale * rng.standard_normal(len(score))
        try:
            trial_frame = self._frame(self.proposal.at(other))
        except np.linalg.LinAlgError:
            return frame, place
        trial = self._place(trial_frame, place.noise)
        gain = trial_frame.value + trial.remainder - frame.value - place.remainder
        gain += (_FREEDOM + len(score)) / 2 * np.log((_FREEDOM + other @ other) / (_FREEDOM + score @ score))
        return (trial_frame, trial) if -rng.standard_exponential() < gain else (frame, place)

    def _log_prior(self, logs: np.ndarray) -> np.ndarray:
        prior = self.quadratic.prior
        return -(((logs - np.asarray(prior.loc)) / np.asarray(prior.scale)) ** 2) / 2

    def _given_weights(self, logs: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The spreads after a few Metropolis steps, which need no likelihood."""
        sizes = self.quadratic.members.sum(axis=1)
        squares = self.quadratic.members @ (weights / self.quadratic.regression.scales) ** 2

        def log_density(logs: np.ndarray) -> np.ndarray:
            return self._log_prior(logs) - sizes * logs - squares * np.exp(-2 * logs) / 2

        for _ in range(4):
            trial = logs + 1.7 / np.sqrt(sizes) * rng.standard_normal(len(logs))
            logs = np.where(-rng.standard_exponential(len(logs)) < log_density(trial) - log_density(logs), trial, logs)
        return logs

    def _stretched(
        self, logs: np.ndarray, weights: np.ndarray, steps: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spreads and the weights, with each group scaled in turn; and which moves were accepted."""
        likelihood = self.quadratic.regression.likelihood.likelihood
        value = likelihood(weights)[0]
        moves = steps * rng.standard_normal(len(logs))
        needed = self._log_prior(logs) - self._log_prior(logs + moves) - rng.standard_exponential(len(logs))
        accepted = np.zeros(len(logs), dtype=bool)
        for group, members in enumerate(self.quadratic.members):
            trial = weights * np.exp(moves[group] * members)
            reached = likelihood(trial)[0]
            if reached - value > needed[group]:
                weights, value = trial, reached
                accepted[group] = True
        return logs + moves * accepted, weights, accepted

    def advance(self, state: dict[str, Any], n: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        frame = self._frame(np.asarray(state["log_spreads"]))
        place = self._place(frame, np.asarray(state["noise"]))
        log_step = float(state["log_step"])
        first = int(state["done"])
        rng = np.random.default_rng([*self.seed, int(state["chain"]), 1 + first])
        spreads = np.empty((n, len(frame.log_spreads)))
        weights = np.empty((n, len(place.weights)))
        log_stretches = np.asarray(state["log_stretches"])
        for k in range(n):
            pace = (first + k < self.num_warmup) / np.sqrt(1 + first + k)
            with np.errstate(all="ignore"):
                place, chance = self._moved_noise(frame, place, np.exp(log_step), rng)
                log_step = min(log_step + pace * (chance - self.target), 0.5)
                if self.proposal is not None:
                    frame, place = self._moved_spreads(frame, place, rng)
                    logs = self._given_weights(frame.log_spreads, place.weights, rng)
                    logs, moved, accepted = self._stretched(logs, place.weights, np.exp(log_stretches), rng)
                    log_stretches = log_stretches + pace * (accepted - 0.44)
                    frame = self._frame(logs)
                    place = self._place(frame, (moved - frame.mean) @ frame.lower)
            spreads[k] = np.exp(frame.log_spreads)
            weights[k] = place.weights
        state = state | {"done": first + n, "log_spreads": frame.log_spreads, "noise": place.noise}
        state |= {"log_step": log_step, "log_stretches": log_stretches}
        regression = self.quadratic.regression
        return state, {regression.spreads: spreads, regression.weights: weights}
