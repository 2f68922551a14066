"""Chains that have not converged go on."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._search import Job


def run(memory, centres):
    """Of autoregressions with standard normal margins about some centres. Also the steps that were kept."""
    records = (pp.Events([0.5], (0, 1)),)
    job = Job(pp.Poisson().frozen(records), records, 0, False)

    def advance(state, n):
        chain, done, value = state
        rows = []
        for noise in np.random.default_rng([chain, done]).standard_normal(n):
            value = memory * value + np.sqrt(1 - memory**2) * noise
            rows.append(value + centres[chain])
        return (chain, done + n, value), {"rate": np.exp(rows), "step": done + np.arange(n)}

    def result_of(rows):
        return sampled_result(job.model, records, {"rate": rows.pop("rate")}, rows, likelihood=lambda _: 0.0)

    return run_chains(advance, [(k, 0, 0.0) for k in range(4)], 0, 200, 25, job, result_of, threads=False)


def test_slow_chains_are_thinned_evenly_until_they_mix():
    result = run(0.97, np.zeros(4))
    thin = result.diagnostics["thin"]
    assert not result.failures and thin >= 4 and result.draws["rate"].shape == (4, 200)
    steps = result.sample_stats["step"][0]
    assert steps[-1] == 200 * thin - 1 and np.diff(steps).min() >= thin / 2 and np.diff(steps).max() < 2 * thin


@pytest.mark.parametrize(("centres", "thin", "n_failures"), [(np.zeros(4), 1, 0), (10 * np.arange(4), 2, 2)])
def test_they_stop_at_once_if_they_mix_and_soon_if_they_are_in_different_modes(centres, thin, n_failures):
    result = run(0.0, centres)
    assert result.diagnostics["thin"] == thin and len(result.failures) == n_failures
