import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.inference.core._approximation import pareto_smooth

from twins import HAWKES

CONJUGATE = pp.Poisson(priors={"rate": dist.Gamma(2.0, 3.0)})


@pytest.mark.parametrize("method", ["laplace", "mcmc", "svi"])
def test_the_conjugate_posterior(coal, method):
    fit, exact = pp.fit(CONJUGATE, coal, method, num_samples=2000), stats.gamma(193, scale=1 / 115)
    expected = [exact.mean(), exact.std(), *exact.ppf([0.05, 0.95])]
    np.testing.assert_allclose(fit.summary().iloc[0, :4], expected, atol=0.1 * exact.std())
    band = fit.intensity([1900], level=0.9)
    np.testing.assert_allclose([band.lower[0], band.upper[0]], expected[2:], atol=0.1 * exact.std())


def test_each_method_finds_its_own_answer_for_a_skewed_posterior():
    # The log of a Gamma(a, b) has its mode at log(a / b) with variance 1 / a. The best Gaussian in the
    # variational sense has the same variance, and its mean is lower by 1 / (2 a).
    events, a, b = pp.Events([], (0, 1)), 2.0, 4.0
    with pytest.warns(pp.ApproximationWarning, match="Gaussian approximation is off"):
        laplace = pp.fit(pp.Poisson(priors={"rate": dist.Gamma(0.1, 3.0)}), events, repair=False)
    assert laplace.params["rate"] == pytest.approx(0.1 / b, rel=1e-4)
    logs = np.log(pp.fit(CONJUGATE, events, "svi", num_samples=5000, repair=False).draws["rate"])
    assert logs.mean() == pytest.approx(np.log(a / b) - 1 / (2 * a), abs=0.03)
    assert logs.var() == pytest.approx(1 / a, rel=0.1)
    draws = pp.fit(CONJUGATE, events, "mcmc", num_samples=5000).draws["rate"]
    assert stats.kstest(draws[:, ::10].ravel(), stats.gamma(a, scale=1 / b).cdf).pvalue > 0.001


@pytest.mark.filterwarnings("error")
def test_a_good_approximation_gives_no_advice(coal):
    assert pp.fit(CONJUGATE, coal).diagnostics["importance_efficiency"] > 0.95


def test_too_short_a_run_is_not_convergence(coal):
    with pytest.warns(pp.ConvergenceWarning, match="effective draws"):
        assert not pp.fit(CONJUGATE, coal, "mcmc", num_samples=20, num_chains=1).converged


@pytest.mark.parametrize("tail", [0.2, 0.9])
def test_pareto_smoothing_finds_the_tail_as_arviz_does(tail):
    log_weights = tail * np.random.default_rng(0).exponential(size=20_000)
    smoothed, shape = pareto_smooth(log_weights)
    assert shape == pytest.approx(tail, abs=0.2)
    if hasattr(az, "psislw"):
        theirs = az.psislw(log_weights)
    else:  # which takes log-likelihoods, and negates them
        theirs = pytest.importorskip("arviz_stats.base").array_stats.psislw(-log_weights)
    assert shape == pytest.approx(theirs[1], abs=0.01)
    np.testing.assert_allclose(smoothed, theirs[0], atol=0.02)


@pytest.mark.slow
def test_fixed_parameters(coal):
    fit = pp.fit(pp.Hawkes(priors={"decay": 1.7}), coal, "mle")
    assert fit.params["decay"] == 1.7 and fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)
    assert fit.summary().loc["decay", "note"] == "fixed"
    assert set(fit.to_arviz().posterior.data_vars) == {"baseline", "branching_ratio"}


def test_priors_are_frozen_and_shown(coal):
    fit = pp.fit(pp.Poisson(pp.bases.Polynomial(1)), coal)
    assert "domain=(1851, 1963)" in repr(fit) and "intercept: Normal" in repr(fit)
    part = pp.fit(fit.model, coal.between(1900, 1963))
    assert part.priors["intercept"].loc == fit.priors["intercept"].loc and "(1851, 1963)" in repr(part.model)


@pytest.mark.slow
def test_exploded_draws_are_counted():
    events = pp.Hawkes().simulate(HAWKES | {"branching_ratio": 1.1}, (0, 30), seed=1)
    fit = pp.fit(pp.Hawkes(), events, "em")
    futures = fit.forecast(300, n=40)
    assert 0 < futures.exploded < len(futures) == 40
    doomed = pp.Fit.from_params(pp.Hawkes(), pp.Events([1.0], (0, 1000)), HAWKES | {"branching_ratio": 1.5})
    result = pp.diagnostics.count_check(doomed, n_sim=49)
    assert result.exploded == 49 and result.rejected and "49 exploded" in repr(result)
    with pytest.raises(pp.ExplosionError):
        doomed.simulate(2)


def test_forecasts_and_intensities_take_datetimes(quakes):
    fit = pp.fit(pp.Hawkes(), quakes, "em")
    assert fit.forecast("2019-07-14T03:20", n=1)[0].window == (7, 8)
    assert fit.intensity(["2019-07-07T03:20"]).mean == fit.intensity([1.0]).mean
    with pytest.raises(ValueError, match="fit.forecast"):
        fit.intensity([8.0])
    with pytest.raises(ValueError, match="after the window's end"):
        fit.forecast(3)


def test_progress_is_silent_in_a_pipe_unless_asked_for(coal, capsys):
    pp.fit(CONJUGATE, coal, "mcmc")
    assert capsys.readouterr().err == ""
    pp.fit(CONJUGATE, coal, "mcmc", progress=True)
    assert "sampling" in capsys.readouterr().err
