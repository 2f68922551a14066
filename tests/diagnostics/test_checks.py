"""Each check both ways, in brief. ``make calibrate`` has the levels and powers over 1,000 runs."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels import diagnostics as dx

from twins import HAWKES

STATE = {"transition": 0.8, "loadings": [[1.0], [0.8], [-0.7]], "bias": 0.0}
PAIR = {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.2], [0.4, 0.2]], "decay": 2.0}
ETAS = {"baseline": 1.0, "productivity": 0.02, "alpha": 1.0, "c": 0.01, "p": 1.2}


def known(model, params, end, seed=0):
    return pp.Fit.from_params(model, model.simulate(params, (0, end), seed), params)


def is_uniform(values):
    return stats.kstest(values, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("family", "mean"), [("bernoulli", 0.3), ("bernoulli", 0.9), ("poisson", 3.0)])
def test_discrete_rescaling_is_exact_where_the_plain_one_is_not(family, mean):
    rng, means = np.random.default_rng(0), mean * (0.6 + 0.4 * np.sin(np.arange(20_000) / 5))

    def draw(n):
        spikes = rng.random(n) < means[:n] if family == "bernoulli" else rng.poisson(means[:n])
        return dx.discrete_rescaling(spikes, means[:n], family=family, seed=rng)

    long = draw(20_000)
    assert is_uniform(long.uniforms) and long.uncorrected.p_value < 1e-10 and long.plot().lines
    assert is_uniform([draw(200).p_value for _ in range(60)])


def test_discrete_rescaling_rejects_a_missed_refractory_period():
    spikes = np.random.default_rng(0).random(3000) < 0.3
    spikes[1:] &= ~spikes[:-1].copy()
    assert dx.discrete_rescaling(spikes, spikes.mean()).p_value < 1e-4
    for arguments, message in [(([2, 0], 0.5), "poisson"), (([1, 0], [0.5]), "each bin"), (([1, 0], np.nan), "nan")]:
        with pytest.raises(ValueError, match=message):
            dx.discrete_rescaling(*arguments)


def test_a_state_space_model_is_tested_one_step_ahead():
    fit = known(pp.PoissonLDS(1), STATE, 6000)
    assert is_uniform(dx.time_rescaling(fit).uniforms)
    results = dx.check(fit)
    assert results.p_value > 0.001 and {"population_check", "smoothed_residuals"} <= set(results)
    wrong = pp.Fit.from_params(pp.PoissonLDS(1), fit.data, STATE | {"loadings": np.multiply(STATE["loadings"], 0.5)})
    assert dx.time_rescaling(wrong).p_value < 1e-4
    past, future = fit.data.split(5900)
    later = dx.time_rescaling(pp.Fit.from_params(pp.PoissonLDS(1), past, STATE), future)
    assert len(later.uniforms) == future.counts.sum()


def test_signals_are_tested_by_their_innovations():
    params = STATE | {"signal_noise": 0.3}
    fit = known(pp.GaussianLDS(1), params, 500)
    assert list(dx.check(fit)) == ["innovation_check"] and dx.innovation_check(fit).p_value > 0.001
    wrong = dx.innovation_check(pp.Fit.from_params(pp.GaussianLDS(1), fit.data, params | {"transition": 0.2}))
    assert wrong.rejected and "more states" in repr(wrong)


@pytest.mark.parametrize(
    "test", [dx.interval_autocorrelation, dx.smoothed_residuals, dx.population_check, dx.mark_check]
)
def test_level_on_two_exciting_channels(test):
    fit = known(pp.Hawkes(), PAIR, 200)
    results = [test(fit, data, seed=k) for k, data in enumerate(fit.simulate(50))]
    assert sum(each.rejected for each in results) <= stats.binom.isf(0.001, 50, 0.05)
    assert np.mean([each.p_value for each in results]) == pytest.approx(0.5, abs=0.15)
    assert np.ravel(results[0].plot())[0].get_title()


def test_a_drifting_rate_is_found():
    fit = pp.fit(pp.Poisson(), pp.Poisson(lambda t: 2 + 1.7 * np.sin(t / 20)).simulate({}, (0, 400)))
    assert "drifts" in repr(dx.interval_autocorrelation(fit)) and "rate that varies" in repr(dx.smoothed_residuals(fit))


def test_ljung_and_box_by_the_plain_formula():
    fit = known(pp.Hawkes(), HAWKES, 300)
    scores = stats.norm.ppf(dx.time_rescaling(fit).uniforms)
    scores, n = scores - scores.mean(), len(scores)
    values = np.array([scores[k:] @ scores[:-k] for k in (1, 2)]) / (scores @ scores)
    result = dx.interval_autocorrelation(fit, n_lags=2)
    assert result.values == pytest.approx(values)
    assert result.p_value == pytest.approx(stats.chi2.sf(n * (n + 2) * values**2 @ [1 / (n - 1), 1 / (n - 2)], 2))


def test_synchrony_passes_each_channel_and_fails_the_population():
    rng = np.random.default_rng(0)
    shared = rng.uniform(1, 499, 250)
    trains = [np.append(shared + rng.normal(0, 0.005, 250), rng.uniform(0, 500, 250)) for _ in range(3)]
    events = pp.Events(np.concatenate(trains), (0, 500), channels=np.repeat(list("abc"), 500))
    result = dx.population_check(pp.Fit.from_params(pp.Poisson(), events, {"rate": np.ones(3)}))
    assert not result["channels"].rejected and result["channels"]["a"].name == "Channel a"
    assert result["superposed"].rejected and result["labels"].rejected and result.p_value < 1e-4
    off = dx.population_check(pp.Fit.from_params(pp.Poisson(), events, {"rate": [1.0, 1.3, 0.8]}))
    assert off["chi_square"].rejected


def test_marks():
    fit = known(pp.ETAS(0, b_value=1, max_magnitude=5), ETAS, 800)
    times, sizes = fit.data.times, fit.data.marks["magnitude"]

    def with_marks(values):
        return dx.mark_check(fit, pp.Events(times, (0, 800), marks={"magnitude": values}))

    assert min(with_marks(each).p_value for each in (sizes, np.floor(10 * sizes) / 10)) > 0.001
    assert with_marks(0.7 * sizes)["marks"].rejected
    tied = with_marks(np.sort(sizes)[np.argsort(np.argsort(np.diff(times, prepend=0)))])
    assert tied["joint"].rejected and tied["marks"].p_value > 0.001
    assert dx.mark_check(fit, distribution=stats.expon(scale=1 / np.log(10))).p_value > 0.001
    assert dx.mark_check(fit, distribution=lambda values, events: 1 - np.exp(-values)).rejected


def test_temporal_summaries_of_short_poisson_trials():
    rng = np.random.default_rng(0)
    trials = [pp.Events(rng.random(rng.poisson(3)), (0, 1)) for _ in range(3000)]
    curve = pp.summaries.interval_distribution(trials, [0.1, 0.3, 0.6])
    assert curve.values == pytest.approx(1 - np.exp(-3 * curve.r), abs=0.02)
    for summary in (pp.summaries.fano_factor, pp.summaries.autocorrelogram):
        assert summary(trials, [0.25, 0.5, 1.0]).values == pytest.approx(1, abs=0.07)
    counts = pp.Counts([0, 3, 1, 0, 2, 6], 0.1)
    assert pp.summaries.fano_factor(counts, [0.2]).values == pytest.approx(np.var([3, 1, 8], ddof=1) / 4)


def test_temporal_envelopes_both_ways():
    fit = known(pp.Hawkes(), HAWKES, 300)
    result = dx.envelope(fit, n_sim=99)
    assert list(result.parts) == ["intervals", "fano", "autocorrelogram"] and not result.rejected
    assert "more clustered" in repr(dx.envelope(pp.fit(pp.Poisson(), fit.data), "fano", n_sim=99))


def test_the_bootstrap_restores_the_level():
    rng = np.random.default_rng(0)
    result = dx.bootstrap(pp.fit(pp.Poisson(), pp.Poisson().simulate({"rate": 1}, (0, 100)), "mle"), n_sim=99)
    assert np.mean(result.simulated) > 0.58  # the plain test is lenient
    assert result.p_value == (1 + np.sum(result.simulated <= result.result.p_value)) / 100
    times = np.cumsum(rng.gamma(2, 0.5, 150))
    assert dx.bootstrap(pp.fit(pp.Poisson(), pp.Events(times, (0, times[-1])), "mle"), n_sim=39).rejected


class Doubled(pp.Poisson):
    def program(self, packed):
        params = self.sample_parameters()
        with numpyro.handlers.scale(scale=2.0):
            numpyro.sample("events", self.process(params), obs=packed)
        return params


@pytest.mark.long
def test_simulation_based_calibration_both_ways():
    like, priors = pp.Events([], (0, 10)), {"rate": dist.Gamma(20.0, 2.0)}
    right, wrong = (
        dx.simulation_based_calibration(kind(priors=priors), like, n_sim=150) for kind in (pp.Poisson, Doubled)
    )
    assert right.p_value > 0.001 and list(right.ranks) == ["rate", "log_likelihood"] and len(right.plot()) == 2
    assert wrong.p_value < 0.001 and "too" in repr(wrong)


def test_priors_of_a_users_function():
    def own(events):
        rate = numpyro.sample("rate", dist.Gamma(20.0, 2.0))
        numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)

    few = pp.Events([1, 2], (0, 10))
    result = dx.prior_check(own, few)
    assert result.rejected and result.simulated.mean() == pytest.approx(100, rel=0.06)
    assert dx.simulation_based_calibration(own, few, n_sim=2).ranks.shape == (2, 2)
    with pytest.raises(ValueError, match="factor"):
        pp.Fit.from_prior(pp.PoissonLDS(1, transition_sd=0.1), few.bin(1))


def test_the_default_transition_is_uniform_over_stable_ones():
    draws = pp.Fit.from_prior(pp.PoissonLDS(2), pp.Counts(np.ones((9, 3)), 1), num_samples=1500).draws["transition"][0]
    cube = np.random.default_rng(0).uniform(-1, 1, (20_000, 2, 2))
    ours, theirs = np.linalg.svd(draws).S, np.linalg.svd(cube).S
    assert min(stats.ks_2samp(ours, theirs[theirs[:, 0] < 1]).pvalue) > 0.001


def test_checks_read_as_html_with_the_users_text_escaped():
    events = pp.Events(
        np.append(np.arange(100.0), np.random.default_rng(0).uniform(0, 100, 100)),
        (0, 100),
        channels=["<b>"] * 100 + ["c"] * 100,
    )
    page = dx.check(pp.fit(pp.Poisson(), events))._repr_html_()
    assert "REJECTED" in page and "<b>" not in page and "&lt;b&gt;" in page


def test_a_printed_check_has_one_verdict():
    fit = pp.Fit.from_params(pp.Poisson(), pp.Events([1.0], (0, 2)), {"rate": 1.0})

    def printed(*p_values):
        results = {k: dx.CountCheck(f"Check {k}", p, 1, np.arange(9.0)) for k, p in enumerate(p_values)}
        checks = dx.CheckResults(fit, results, {}, False)
        return repr(checks), checks._repr_html_()

    for text in printed(0.03, 0.5, 0.6):
        assert "not rejected" in text and "within chance" in text and "REJECTED" not in text
    for text in printed(0.001, 0.5, 0.6):
        assert text.count("REJECTED") == 2 and "not rejected" not in text


@pytest.mark.parametrize(
    ("start", "second", "place"),
    [(np.datetime64("2020-03-01T12:00"), np.timedelta64(1, "s"), "2020-03-01T12:05:0"), (1.6e9, 1, "160000030")],
)
def test_residuals_are_placed_in_the_users_dates_and_units(start, second, place):
    seconds = np.append(np.arange(0, 1000, 10), np.full(60, 305))
    events = pp.Events(start + seconds * second, (start, start + 1000 * second), unit="s")
    fit = pp.Fit.from_params(pp.Poisson(), events, {"rate": 0.1})
    result = dx.smoothed_residuals(fit, bandwidth=3)
    assert f"near {place}" in result.finding and result.plot().get_ylabel().endswith("per second")
    assert "seconds" in dx.envelope(fit, "fano", n_sim=19).finding
