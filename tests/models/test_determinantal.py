import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.distributions import FiniteDeterminantal

from twins import L_SHAPE, SQUARE

ROOT = np.random.default_rng(0).normal(size=(5, 4))
LIKELIHOOD = ROOT @ ROOT.T


@pytest.mark.parametrize("form", ["likelihood", "marginal", "size"])
def test_finite_samplers_match_enumerated_probabilities(form):
    process, size, rng = FiniteDeterminantal(LIKELIHOOD), 2 if form == "size" else None, np.random.default_rng(1)
    if form == "marginal":
        process = FiniteDeterminantal.from_marginal(LIKELIHOOD @ np.linalg.inv(np.eye(5) + LIKELIHOOD))
    subsets = [subset for k in ([size] if size else range(5)) for subset in itertools.combinations(range(5), k)]
    minors = np.array([np.linalg.det(LIKELIHOOD[np.ix_(subset, subset)]) for subset in subsets])
    seen = Counter(tuple(process.sample(rng, size=size)) for _ in range(6000))
    assert set(seen) <= set(subsets)
    assert stats.chisquare([seen[subset] for subset in subsets], 6000 * minors / minors.sum()).pvalue > 0.001


def test_bad_matrices_and_sizes():
    with pytest.raises(ValueError, match="eigenvalues from 0 to 1"):
        FiniteDeterminantal.from_marginal(LIKELIHOOD)
    with pytest.raises(ValueError, match="symmetric"):
        FiniteDeterminantal([[1, 0.5], [0, 1]])
    with pytest.raises(ValueError, match="from 0 to 4"):
        FiniteDeterminantal(LIKELIHOOD).sample(size=5)


@pytest.mark.slow
def test_simulations_have_the_models_count_and_k():
    model, params, r = pp.Determinantal(), {"rate": 100, "scale": 0.05}, np.array([0.03, 0.06, 0.15])
    rng = np.random.default_rng(0)
    data = [model.simulate(params, L_SHAPE, rng) for _ in range(200)]
    counts = [len(each) for each in data]
    assert np.mean(counts) == pytest.approx(75, abs=4 * stats.sem(counts)) and np.var(counts) < 0.85 * 75
    curves = np.array([pp.summaries.k_function(each, r, intensity=100).values for each in data])
    assert (np.abs(curves.mean(axis=0) - model.k_function(r, params)) < 4 * stats.sem(curves)).all()
    assert pp.fit(model, data, q=0.5).params["scale"] == pytest.approx(0.05, rel=0.05)


def test_the_contrast_fit_stops_at_the_existence_bound():
    # As spatstat 3.0-3's dppm does.
    with pytest.warns(pp.ApproximationWarning, match="largest value"):
        fit = pp.fit(
            pp.Determinantal(), pp.datasets.swedishpines(), q=0.5, r=23.54192 * np.arange(513) / 512, r_range=(1, 20)
        )
    assert fit.params == pytest.approx({"rate": 0.00739583333, "scale": 6.5604177}, rel=1e-6)
    with pytest.raises(ValueError, match="exists only for scale up to 0.0564"):
        pp.Determinantal().simulate({"rate": 100, "scale": 0.06}, SQUARE)
