"""The M-step of a state-space model, and the gradient of the same expected log density."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels.distributions.state_space._priors import LINEAR, Priors, with_transition
from ppmodels.distributions.state_space._smoother import Path, log_prior, output_values, regressions
from ppmodels.distributions.state_space._system import System, expected


@dataclass(frozen=True)
class OutputTerms:
    """For each output: its expected log-likelihood, the slope in its weights, and minus their Hessian."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def output_terms(system: System, path: Path, curved: bool, outputs: Any = None) -> OutputTerms:
    """``outputs(system, series, mean, cov, rows)`` may stand in for the likelihood."""
    (size, width), d, n = system.weights.shape, system.dim, system.n_channels
    value, slope, spread = np.zeros(size), np.zeros((size, width)), np.zeros((size, d * d))
    curvature = np.zeros((size, width, width))
    tilts = np.column_stack([system.loadings * (np.arange(size) < n)[:, None], np.ones(size)])
    for rows, part in path.series.pieces():
        mean, cov = path.mean[rows], path.cov[rows]
        terms = expected(system, part, mean, cov) if outputs is None else outputs(system, part, mean, cov, rows)
        features = np.hstack([mean, part.covariates])
        value += terms.value
        slope += terms.slope.T @ features
        spread += terms.curvature.T @ cov.reshape(len(cov), -1)
        if curved:
            # Weighting a normal state by a rate moves its mean by cov @ loading.
            stacked = np.zeros((d + 1, width, len(cov)))
            stacked[:d, :d], stacked[d] = cov.transpose(1, 2, 0), features.T
            tilted = (tilts @ stacked.reshape(d + 1, -1)).reshape(size, width, len(cov))
            tilted *= np.sqrt(np.ascontiguousarray(terms.curvature.T))[:, None]
            curvature += tilted @ tilted.mT
    slope[:, :d] -= np.einsum("kij,kj->ki", spread.reshape(size, d, d), system.loadings)
    curvature[:, :d, :d] += spread.reshape(size, d, d)
    return OutputTerms(value, slope, curvature)


def _noise_terms(system: System, path: Path, values: np.ndarray, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """Half the number of each signal's values, and half its expected squared errors, with the prior's share of both.

    The errors include the uncertainty of the state, ``loading @ cov @ loading``.
    """
    noise, halves = system.signal_noise, np.sum(~np.isnan(path.series.signals), axis=0) / 2
    squares = -noise * (values[system.n_channels :] + halves * np.log(2 * np.pi * noise))
    return halves + priors.weight * priors.precision.signal_noise, squares + priors.weight * priors.loc.signal_noise


def better_outputs(system: System, path: Path, priors: Priors) -> System:
    """A Newton step for each output's weights, halved where it does not rise. Then the signals' noise."""
    terms, (score, precision), free = (
        output_terms(system, path, True),
        priors.derivatives(system, "weights"),
        priors.free.weights,
    )
    eye, gradient = np.eye(free.shape[1]), (terms.slope + score) * free
    curvature = (
        (terms.curvature * (1 + 1e-10 * eye) + eye * (precision + 1e-100)[:, None]) * free[:, None] * free[..., None]
    )
    step = np.linalg.solve(curvature + eye * ~free[:, None], gradient[..., None])[..., 0]
    for halving in range(31):
        trial = replace(system, weights=system.weights + step)
        values = output_values(trial, path)
        gain = values - terms.value + np.sum(step * (score - precision * step / 2), axis=1)
        falls = ~(gain >= -1e-12 * np.abs(terms.value))
        if not falls.any():
            break
        step[falls] *= 0.5 * (halving < 29)
    halves, squares = _noise_terms(trial, path, values, priors)
    least = 1e-10 * priors.units[system.n_channels :] ** 2
    noise = np.maximum(squares / np.maximum(halves, 1e-300), least)
    return replace(trial, signal_noise=np.where(priors.free.signal_noise & (halves > 0), noise, system.signal_noise))


def _regression_slopes(system: System, moments: Any) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the steps and the start: the noise's precision, and the slopes in the coefficients and the covariance."""
    found = []
    for (residual, cov), sums in zip(regressions(system), moments, strict=True):
        inverse = np.linalg.inv(cov)
        pulled = inverse @ residual @ sums
        found.append(
            (inverse, pulled[:, system.dim :], (pulled @ residual.T - sums[-1, -1] * np.eye(len(cov))) @ inverse / 2)
        )
    return found


def gradient(system: System, path: Path, priors: Priors, outputs: Any = None) -> np.ndarray:
    """In the unconstrained vector. At the best path it is also that of the bound with the path optimised out."""
    terms, d = output_terms(system, path, False, outputs), system.dim
    (inverse, steps, noise), (_, start, _) = _regression_slopes(system, path.moments)
    slopes = {
        "transition": steps[:, :d] - 2 * (noise + priors.barrier * inverse) @ system.transition,
        "input_weights": steps[:, d:-1],
        "initial_mean": start[:, 0],
        "weights": terms.slope,
    }
    halves, squares = _noise_terms(system, path, terms.value, priors)
    slopes = {name: slope + priors.derivatives(system, name)[0] for name, slope in slopes.items()}
    return priors.vector_slope(system, signal_noise=squares / system.signal_noise - halves, **slopes)


class Dynamics:
    """Fisher scoring for the dynamics, together with a stretch and a shift of the state that leave every rate alone.

    Without those, EM would move the state's scale and origin only as fast as the data let go of them.
    """

    def __init__(self, priors: Priors) -> None:
        self.priors, free, d = priors, priors.free, priors.loc.dim
        masks = [free.transition, free.input_weights, free.initial_mean]
        masks += [np.tri(d, dtype=bool) & free.loadings.all(), np.full(d, free.weights[:, d].all())]
        basis = np.eye(sum(mask.size for mask in masks))[np.concatenate([mask.ravel() for mask in masks])]
        parts = np.split(basis, np.cumsum([mask.size for mask in masks])[:-1], axis=1)
        self.moves = [part.reshape(len(basis), *mask.shape) for part, mask in zip(parts, masks, strict=True)]
        self.moves[3] = self.moves[3] + self.moves[3].mT

    def better(self, system: System, path: Path) -> tuple[System, Path]:
        d, moments, n = system.dim, path.moments, len(path.mean)
        matrix, origin, value = np.eye(d), np.zeros(d), log_prior(system, moments) + self.priors.log_density(system)
        for _ in range(5 if len(self.moves[0]) else 0):
            step, gain = self._step(system, moments)
            for length in 0.5 ** np.arange(20 if gain > 1e-9 else 0):
                trial, sums, stretch, shift = self._moved(system, moments, length * step)
                if np.linalg.eigvalsh(trial.state_noise)[0] > 1e-9:
                    reached = log_prior(trial, sums) + self.priors.log_density(trial)
                    if reached + n * np.linalg.slogdet(stretch)[1] >= value:
                        system, moments, value = trial, sums, reached
                        matrix, origin = stretch @ matrix, origin + np.linalg.solve(matrix, shift)
                        break
            if gain < 0.1:
                break
        return system, path.moved(matrix, origin)

    def _step(self, system: System, moments: Any) -> tuple[np.ndarray, float]:
        """Each move is written as the change that it makes to the two regressions, in the present frame."""
        transition, inputs, start, stretch, shift = self.moves
        a, d, size = system.transition, system.dim, len(shift)
        noise = -transition @ a.T - a @ transition.mT
        drift = (shift - shift @ a.T)[..., None]
        changes = [
            (
                np.concatenate(
                    [transition + a @ stretch - stretch @ a, inputs - stretch @ system.input_weights, drift], 2
                ),
                noise - stretch @ system.state_noise - system.state_noise @ stretch,
            ),
            ((start - stretch @ system.initial_mean + shift)[..., None], -2 * stretch),
        ]

        def inner(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return one.reshape(size, -1) @ other.reshape(len(other), -1).T

        slope, curvature, found = np.zeros((size, 1)), np.zeros((size, size)), _regression_slopes(system, moments)
        for (coefficients, cov), (inverse, *slopes), sums in zip(changes, found, moments, strict=True):
            slope += inner(coefficients, slopes[0][None]) + inner(cov, slopes[1][None])
            curvature += inner(inverse @ coefficients @ sums[d:, d:], coefficients)
            curvature += sums[-1, -1] / 2 * inner(inverse @ cov @ inverse, cov)
        inverse = found[0][0]
        slope += self.priors.barrier * inner(noise, inverse[None])
        curvature += self.priors.barrier * (
            inner(inverse @ noise @ inverse, noise) + 2 * inner(inverse @ transition, transition)
        )
        weights = np.zeros((size, *system.weights.shape))
        weights[..., :d], weights[..., d] = -system.loadings @ stretch, shift @ system.loadings.T
        for name, change in zip(LINEAR, (transition, inputs, start, weights), strict=True):
            score, precision = self.priors.derivatives(system, name)
            slope, curvature = slope + inner(change, score[None]), curvature + inner(change * precision, change)
        step = np.linalg.solve(curvature + np.diag(1e-12 * np.diag(curvature) + 1e-100), slope)[:, 0]
        return step, float(step @ slope[:, 0]) / 2

    def _moved(self, system: System, moments: Any, step: np.ndarray) -> tuple[System, Any, np.ndarray, np.ndarray]:
        transition, inputs, start, stretch, shift = (np.tensordot(step, moves, 1) for moves in self.moves)
        (values, axes), d = np.linalg.eigh(stretch), system.dim
        matrix, weights = (axes * np.exp(np.clip(values, -3, 3))) @ axes.T, system.weights.copy()
        weights[:, :d], weights[:, d] = system.loadings @ np.linalg.inv(matrix), weights[:, d] + system.loadings @ shift
        sums = []
        for own, copies in zip(moments, (2, 1), strict=True):
            affine = np.eye(len(own))
            for k in range(0, copies * d, d):
                affine[k : k + d, k : k + d], affine[k : k + d, -1] = matrix, -matrix @ shift
            sums.append(affine @ own @ affine.T)
        others = {"input_weights": system.input_weights + inputs, "initial_mean": system.initial_mean + start}
        return with_transition(system, system.transition + transition, weights=weights, **others), sums, matrix, shift
