"""The default fit of Hawkes networks that are large enough to be sampled under an expansion."""

import warnings

import numpy as np

import ppmodels as pp

from harness import target

CHANNELS = 20


def study_coverage() -> None:
    """40 networks of 20 channels and about 25,000 events, with gamma links of any sparsity and a decay of 1 to 100."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    covered: dict[str, list[float]] = {"baseline": [], "branching_ratio": [], "decay": []}
    converged = []
    for _ in range(40):
        matrix = rng.gamma(np.exp(rng.uniform(np.log(0.1), np.log(4))), size=(CHANNELS, CHANNELS))
        matrix *= rng.uniform(0.3, 0.7) / np.abs(np.linalg.eigvals(matrix)).max()
        truth = {"baseline": rng.uniform(0.5, 2, CHANNELS), "branching_ratio": matrix, "decay": 10 ** rng.uniform(0, 2)}
        fit = pp.fit(pp.Hawkes(), pp.Hawkes().simulate(truth, (0, 500), rng))
        converged.append(fit.converged)
        for name, shares in covered.items():
            low, high = np.quantile(fit.draws[name], [0.05, 0.95], axis=(0, 1))
            shares.append(float(np.mean((low < truth[name]) & (truth[name] < high))))
    target("large networks, share that converge", float(np.mean(converged)), low=0.9)
    for name, shares in covered.items():
        # There is one decay in each, so its share has a standard error of 0.05.
        allowed = 0.1 if name == "decay" else 0.05
        target(f"large networks, coverage of {name}", float(np.mean(shares)), 0.9 - allowed, 0.9 + allowed)
