"""The four core families by the three core methods, through ArviZ, the checks, a held-out score and a file."""

import functools

import arviz as az
import numpy as np
import pytest

import ppmodels as pp

from twins import SQUARE, assert_same_fit, reloaded

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning", "ignore:Estimated shape parameter"),
]


@functools.cache
def case(family):
    """The model, a simpler rival, the data to fit, and those to hold out."""
    if family == "lgcp":
        made = pp.LGCP(12).simulate({"intercept": 1.5, "length_scale": 15.0, "field_sd": 1.0}, (0, 60), 3)
        return pp.LGCP(12), pp.Poisson(), *made.split(55)
    if family == "thomas":
        made = pp.Thomas().simulate({"parent_rate": 15, "mean_offspring": 8, "scale": 0.04}, SQUARE)
        return pp.Thomas(), pp.Poisson(), *made.thin(0.8)
    if family == "hawkes":
        made = pp.Hawkes().simulate({"baseline": 1.0, "branching_ratio": 0.6, "decay": 4.0}, (0, 150))
        return pp.Hawkes(), pp.Poisson(), *made.split(130)
    made = pp.PoissonLDS(1).simulate({"transition": 0.9, "loadings": np.full((5, 1), 0.7), "bias": 0.0}, (0, 330))
    return pp.PoissonLDS(1), pp.Poisson(), *made.split(300)


@pytest.mark.parametrize("method", ["laplace", "em", "mcmc"])
@pytest.mark.parametrize("family", ["lgcp", "thomas", "hawkes", "lds"])
def test_every_cell(family, method, tmp_path):
    model, rival, train, test = case(family)
    # The sampler of a path gives about one effective draw in eight.
    draws = {"num_chains": 2, "num_samples": 800 if (family, method) == ("lds", "mcmc") else 400}
    options = {} if (family, method) == ("lds", "em") else draws
    fit = pp.fit(model, train, method, **options)
    flat = pp.fit(rival, train)
    assert fit.converged

    exported = fit.to_arviz(n_sim=20)
    assert (az.summary(exported, kind="stats")["sd"] > 0).any()
    assert np.isfinite(az.loo(exported).elpd_loo)
    assert az.compare({"flat": flat.to_arviz(n_sim=0), "own": exported}).index[0] == "own"
    assert np.ravel(az.plot_ppc(exported))[0].lines

    assert len(pp.diagnostics.check(fit)) > 0
    own, other = (pp.diagnostics.predictive_log_likelihood(each, test) for each in (fit, flat))
    assert own.n_events == other.n_events
    assert np.isfinite([own.total, own.monte_carlo_error]).all()
    assert own.total > other.total
    assert_same_fit(reloaded(fit, tmp_path), fit)
