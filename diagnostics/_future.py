"""Leave-future-out cross-validation, with importance sampling between refits (Bürkner, Gabry and Vehtari)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppmodels.data._blocks import Blocks
from ppmodels.inference import Fit
from ppmodels.inference._dispatch import refit
from ppmodels.inference._draws import block_log_likelihood
from ppmodels.inference._pareto import pareto_smooth

TRAINING_SHARE = 0.2
_MAX_PARETO_K = 0.7
_FEWEST_EFFECTIVE = 0.05


@dataclass(frozen=True)
class Validation:
    """The score of each held-out block, and how many refits it took and how many of those failed."""

    pointwise: np.ndarray
    refits: int
    failures: int


def first_scored(blocks: Blocks) -> int:
    return max(1, round(TRAINING_SHARE * blocks.shape[1]))


def leave_future_out(fit: Fit, blocks: Blocks, tick: Any, always_refit: bool = False) -> Validation:
    """Score each block by the posterior given all before it. Replicates move forward together.

    A fit to the past is reweighted by the blocks since, until the weights are no longer reliable.
    """
    scores, refits, failures = [], 0, 0
    terms, fitted_to = np.zeros(0), -1
    for block in range(first_scored(blocks), blocks.shape[1]):
        weights = None if fitted_to < 0 or always_refit else _reweighted(fit, terms[:, :, fitted_to:block])
        if weights is None:
            past = tuple(record.split(blocks.edges[k, block])[0] for k, record in enumerate(fit._records))
            partial = refit(fit, past)
            terms, fitted_to = block_log_likelihood(partial, fit._records, blocks), block
            weights = np.full(len(terms), -np.log(len(terms)))
            refits, failures = refits + (fit.method is not None), failures + (not partial.converged)
        scores.append(logsumexp(terms[:, :, block] + weights[:, None], axis=0))
        tick()
    return Validation(np.transpose(scores).ravel(), refits, failures)


def _reweighted(fit: Fit, since: np.ndarray) -> np.ndarray | None:
    if len(since) == 1:
        return np.zeros(1) if fit.method is None else None
    weights, shape = pareto_smooth(since.sum(axis=(1, 2)))
    efficiency = 1 / np.sum(np.exp(2 * weights)) / len(weights)
    return weights if shape <= _MAX_PARETO_K and efficiency >= _FEWEST_EFFECTIVE else None
