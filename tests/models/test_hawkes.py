import numpy as np
import numpyro.distributions as dist
import pytest

import ppmodels as pp

from twins import HAWKES, hawkes_log_likelihood

MAXIMUM_LIKELIHOOD = [("mle", {}), ("em", {"use_priors": False})]
# Direct double sums, confirmed by hawkesbook 0.1.0: estimates, standard errors, log-likelihood.
BUNDLED = {
    "coal": ([0.43517896, 0.74999727, 0.37293213], [0.162403, 0.108877, 0.114595], -64.66253191796),
    "ridgecrest": ([25.0917910, 0.78916997, 26.3060230], [5.324664, 0.052278, 4.630024], 3316.08197694898),
}


@pytest.mark.parametrize(("method", "options"), MAXIMUM_LIKELIHOOD)
@pytest.mark.parametrize("name", BUNDLED)
def test_reference_fits(name, method, options):
    estimates, errors, log_likelihood = BUNDLED[name]
    fit = pp.fit(pp.Hawkes(), getattr(pp.datasets, name)(), method, **options)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    np.testing.assert_allclose(list(fit.params.values()), estimates, rtol=1e-3)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-3)


@pytest.mark.parametrize(("method", "options"), MAXIMUM_LIKELIHOOD)
@pytest.mark.parametrize(("name", "least"), [("hawkes_miyagi_all", -np.inf), ("hawkes_miyagi_m2.5", 2.5)])
def test_reference_fits_of_miyagi(shared, reference, name, least, method, options):
    [expected] = [entry for entry in reference("temporal")["fits"] if entry["id"] == name]
    table = np.genfromtxt(shared / "data" / "miyagi.csv", delimiter=",", names=True)
    events = pp.Events(table["time"][table["magnitude"] >= least] / 86400, expected["window"])
    fit = pp.fit(pp.Hawkes(), events, method, **options)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-6)


@pytest.mark.slow
def test_sampling_matches_the_exact_posterior(coal):
    wide = dist.LogNormal(np.log(0.5), 1)
    fit = pp.fit(pp.Hawkes(priors={"baseline": wide, "branching_ratio": dist.Beta(2, 2), "decay": wide}), coal, "mcmc")
    # By quadrature on a 161^3 grid.
    mean, sd = np.array([0.469066, 0.723808, 0.411662]), np.array([0.150186, 0.094656, 0.132475])
    assert (np.abs(fit.summary()["mean"] - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(fit.summary()["sd"], sd, rtol=0.1)


def test_em_climbs_the_true_objective_to_the_posterior_mode(coal):
    em, laplace = pp.fit(pp.Hawkes(), coal, "em"), pp.fit(pp.Hawkes(), coal)
    assert len(em.objective) > 2 and (np.diff(em.objective) > -1e-10).all()
    assert em.objective[-1] == pytest.approx(laplace.objective[-1], abs=1e-6)
    plain = pp.fit(pp.Hawkes(), coal, "em", use_priors=False)
    assert plain.objective[-1] == pytest.approx(hawkes_log_likelihood(coal, **plain.params), abs=1e-9)


def test_rounded_times_do_not_send_the_decay_to_infinity():
    events = pp.Hawkes().simulate(HAWKES, (0, 2000))
    rounded = pp.Events(np.round(events.times * 2) / 2, events.window)
    assert np.mean(np.diff(rounded.times) == 0) > 0.25
    assert 0.3 < pp.fit(pp.Hawkes(), rounded, "mle").params["decay"] < 2


@pytest.mark.parametrize("method", ["laplace", "mle", "em"])
def test_unix_seconds_and_days_give_the_same_fit(method):
    days = pp.Hawkes().simulate(HAWKES, (0, 500))
    seconds = pp.Events(1.7e9 + 86400 * days.times, (1.7e9, 1.7e9 + 86400 * 500))
    one, other = (pp.fit(pp.Hawkes(), events, method) for events in (days, seconds))
    for name, factor in [("baseline", 86400), ("branching_ratio", 1), ("decay", 86400)]:
        np.testing.assert_allclose(other.draws[name] * factor, one.draws[name], rtol=1e-4)


def test_the_higher_of_two_peaks_is_found():
    # Rare, very tight pairs on top of slow excitation.
    slow = pp.Hawkes().simulate({"baseline": 0.5, "branching_ratio": 0.5, "decay": 0.3}, (0, 600))
    events = pp.Events(np.append(slow.times, slow.times[:-1:12] + 1e-4), slow.window)
    decays = np.geomspace(0.1, 1e4, 6)
    profile = [pp.fit(pp.Hawkes(priors={"decay": d}), events, "mle").log_likelihood for d in decays[[0, 1, 4, 5]]]
    assert pp.fit(pp.Hawkes(), events, "mle").log_likelihood >= max(profile)


def test_a_long_record_starts_from_a_subsample():
    events = pp.Hawkes().simulate(HAWKES, (0, 40_000))
    fit = pp.fit(pp.Hawkes(), list(events.split(25_000)), "mle")
    assert all(abs(fit.params[name] - HAWKES[name]) < 4 * fit.standard_errors[name] for name in HAWKES)


THIN = {"none": [], "one": [30.0], "regular": np.arange(0.5, 100)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.parametrize("method", ["laplace", "mcmc"])
@pytest.mark.parametrize("name", THIN)
def test_data_with_no_excitation_have_a_proper_posterior(name, method):
    table = pp.fit(pp.Hawkes(), pp.Events(THIN[name], (0, 100)), method).summary()
    assert np.isfinite(table.to_numpy()).all() and (table["sd"] > 0).all()


@pytest.mark.parametrize(("method", "options"), MAXIMUM_LIKELIHOOD)
@pytest.mark.parametrize("name", THIN)
def test_maximum_likelihood_says_when_it_is_on_the_boundary(name, method, options):
    events = pp.Events(THIN[name], (0, 100))
    with pytest.warns(pp.ConvergenceWarning, match="on the boundary.*decay is not identified"):
        fit = pp.fit(pp.Hawkes(), events, method, **options)
    assert fit.params["baseline"] == pytest.approx(len(events) / 100, rel=1e-3)
    assert fit.params["branching_ratio" if len(events) else "baseline"] == 0
    assert fit.uncertainty == "none" and fit.standard_errors["decay"] == np.inf
    assert np.isfinite([fit.log_likelihood, *fit.params.values()]).all()


def test_priors_do_not_constrain_maximum_likelihood(coal):
    fit = pp.fit(pp.Hawkes(priors={"branching_ratio": dist.Uniform(0, 0.5)}), coal, "mle")
    assert fit.params["branching_ratio"] == pytest.approx(0.75, abs=1e-3)


@pytest.mark.parametrize("bad", [-1, 0, np.nan, np.inf, "fast", dist.Normal(1, 1), dist.Poisson(3.0)])
def test_a_bad_decay_is_named(coal, bad):
    with pytest.raises(ValueError, match="decay must"):
        pp.Hawkes(priors={"decay": bad})
    with pytest.raises(ValueError, match="decay must"):
        pp.Hawkes().log_likelihood(coal, HAWKES | {"decay": bad})


def test_misspelt_and_missing_names(coal):
    with pytest.raises(ValueError, match="'decai'. Did you mean 'decay'"):
        pp.Hawkes(priors={"decai": 1.0})
    with pytest.raises(ValueError, match="no value for branching_ratio, decay"):
        pp.Hawkes().simulate({"baseline": 1}, (0, 1))
