"""The likelihood of a block Hawkes process as a function of its labels."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.special import softmax

from ppmodels.parameters._parameter import Params


class HiddenLabels(dist.Independent):
    """Equally likely labels. NUTS asks whether they can be summed out, and is told what to use instead."""

    @classmethod
    def of(cls, n_items: int, n_labels: int) -> "HiddenLabels":
        return cls(dist.Categorical(logits=np.zeros((n_items, n_labels))), 1)

    @property
    def has_enumerate_support(self) -> bool:
        raise ValueError(
            "A block model has hidden labels, which NUTS cannot sample. Use MCMC(pp.kernels.LabelsKernel(model), ...), "
            "or pp.fit."
        )

    @has_enumerate_support.setter
    def has_enumerate_support(self, value: bool) -> None:
        pass


class BlockLikelihood:
    """At given parameters: a row for each event, sorted by channel, with its excitation from each source."""

    def __init__(self, duration: float, params: Params, terms: Any) -> None:
        is_real = terms["targets"] >= 0
        self.duration = duration
        self.mass = terms["mass"]
        self.targets = terms["targets"][is_real]
        self.excitation = terms["excitation"][is_real]
        self.baseline = params["baseline"]
        self.matrix = np.maximum(params["branching_ratio"], 1e-300)
        edges = np.searchsorted(self.targets, np.arange(len(self.baseline) + 1))
        self.rows = [slice(*edges[k : k + 2]) for k in range(len(self.baseline))]

    def features(self) -> np.ndarray:
        links = np.sqrt(self.free_links(self.duration))
        return np.hstack([links, links.T])

    def offspring(self, baseline: np.ndarray, links: np.ndarray) -> np.ndarray:
        """The expected number of each target's events that each source triggered."""
        own = (self.excitation[rows] for rows in self.rows)
        return links * [(1 / (base + each @ row)) @ each for base, row, each in zip(baseline, links, own, strict=True)]

    def free_links(self, duration: float) -> np.ndarray:
        """A rough matrix with no blocks, whose rows and columns show which channels are alike."""
        counts, n = np.bincount(self.targets, minlength=len(self.mass)), len(self.mass)
        baseline, links = (counts + 0.5) / duration / 2, np.full((n, n), 0.5 / n)
        for _ in range(25):
            offspring = self.offspring(baseline, links)
            baseline, links = (
                (counts - offspring.sum(axis=1) + 0.5) / duration,
                (offspring + 0.1) / (self.mass + 0.2 * n),
            )
        return links

    def soft_update(self, shares: np.ndarray) -> np.ndarray:
        """Coordinate ascent on the bound, a channel at a time."""
        shares, logs = shares.copy(), np.log(self.matrix)
        counts = self.offspring(self.baseline, np.exp(shares @ logs @ shares.T))
        for k in range(len(shares)):
            shares[k] = 0
            scores = logs @ (counts[k] @ shares) + (counts[:, k] @ shares) @ logs + counts[k, k] * np.diag(logs)
            scores -= self.matrix @ (self.mass @ shares) + self.mass[k] * (
                shares.sum(axis=0) @ self.matrix + np.diag(self.matrix)
            )
            shares[k] = softmax(scores)
        return shares

    def conditional(self, labels: np.ndarray, k: int, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each label of channel ``k``: the log-likelihood up to a constant, and the rates at all events."""
        trials = np.tile(labels, (len(self.matrix), 1))
        trials[:, k] = np.arange(len(self.matrix))
        change = (self.matrix - self.matrix[:, labels[k], None]).T[:, labels[self.targets]]
        new = np.maximum(rates + change * self.excitation[:, k], 1e-300)
        new[:, self.rows[k]] = (
            self.baseline[k] + self.matrix[trials[:, k, None], trials] @ self.excitation[self.rows[k]].T
        )
        outgoing = np.array([self.matrix[trial].sum(axis=0)[trial] for trial in trials])
        return np.log(new).sum(axis=1) - outgoing @ self.mass, new

    def rates(self, labels: np.ndarray) -> np.ndarray:
        links = self.matrix[labels[:, None], labels]
        return np.concatenate(
            [
                base + self.excitation[rows] @ row
                for base, row, rows in zip(self.baseline, links, self.rows, strict=True)
            ]
        )

    def gibbs(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        labels, rates = labels.copy(), self.rates(labels)
        for k in range(len(labels)):
            logs, options = self.conditional(labels, k, rates)
            labels[k] = np.argmax(logs + rng.gumbel(size=len(logs)))
            rates = options[labels[k]]
        return labels
