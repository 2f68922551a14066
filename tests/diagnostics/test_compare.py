import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import gammaln

import ppmodels as pp
from ppmodels.data._blocks import default_blocks
from ppmodels.diagnostics import predictive_log_likelihood
from ppmodels.diagnostics.comparison._ranking import stacking_weights
from ppmodels.diagnostics.comparison._schemes import Plan, leave_block_out, leave_future_out
from ppmodels.inference.posterior._draws import block_log_likelihood

from twins import HAWKES, L_SHAPE, SQUARE, hawkes_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
CONJUGATE = pp.Poisson(priors={"rate": dist.Gamma(2.0, 1.0)})


def evidence(events):
    """The log marginal likelihood of a constant rate with that prior."""
    return gammaln(2 + len(events)) - (2 + len(events)) * np.log(1 + events.duration)


def test_predictive_score_equals_the_ratio_of_evidences():
    events = pp.Poisson().simulate({"rate": 2}, (0, 60))
    past, future = events.split(40)
    score = predictive_log_likelihood(pp.fit(CONJUGATE, past, "mcmc"), future)
    assert score.total == pytest.approx(evidence(events) - evidence(past), abs=0.05)
    assert score.pointwise.sum() == pytest.approx(score.total) and 0 < score.monte_carlo_error < 0.05


def test_predictive_score_is_given_the_history():
    events = pp.Events([1, 9.5, 9.9, 10, 10.2, 12], (0, 13))
    for past in (events.split(10)[0], events.between(0, 10)):
        fit = pp.Fit.from_params(pp.Hawkes(), past, HAWKES)
        expected = hawkes_log_likelihood(events, **HAWKES) - hawkes_log_likelihood(past, **HAWKES)
        for data in (events, pp.Events(events.times[len(past) :], (10, 13))):
            assert predictive_log_likelihood(fit, data).total == pytest.approx(expected)
    replicate = pp.Events([2, 3], (0, 5))
    assert predictive_log_likelihood(fit, replicate).total == pytest.approx(hawkes_log_likelihood(replicate, **HAWKES))
    with pytest.raises(ValueError, match="in between"):
        predictive_log_likelihood(fit, events.between(11, 13))


def test_later_datetimes_are_moved_onto_the_fitted_clock(quakes):
    past, future = quakes.split(5.1)
    dated = pp.Events(future.datetimes, ("2019-07-11T05:44", "2019-07-13T03:20"), unit="h")
    fit = pp.fit(pp.Hawkes(), past, "em")
    assert predictive_log_likelihood(fit, dated).total == pytest.approx(predictive_log_likelihood(fit, future).total)


def test_later_counts(coal):
    past, future = coal.bin(1).split(1900)
    score = predictive_log_likelihood(pp.Fit.from_params(pp.Poisson(), past, {"rate": 2}), future)
    assert score.total == pytest.approx(future.counts.sum() * np.log(2) - 2 * 63)


def test_leave_future_out_equals_the_closed_form():
    events = pp.Poisson().simulate({"rate": 2}, (0, 100))
    table = pp.compare({"only": pp.fit(CONJUGATE, events, "mcmc")}, n_blocks=20, scheme="leave-future-out")
    expected = np.diff([evidence(events.between(0, end)) for end in range(20, 101, 5)])
    np.testing.assert_allclose(table.attrs["pointwise"]["only"], expected, atol=0.05)
    assert table.attrs["refits"]["only"] <= 3


def test_ranking_both_ways(quakes):
    table = pp.compare({"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes, "em")})
    assert list(table.columns) == ["elpd", "se", "elpd_diff", "dse", "weight"]
    assert list(table.index) == ["hawkes", "poisson"] and table.iloc[1]["elpd_diff"] > 4 * table.iloc[1]["dse"]
    flat = [pp.Poisson().simulate({"rate": 2}, (0, 50), seed) for seed in range(2)]
    table = pp.compare({"flat": pp.fit(pp.Poisson(), flat), "wiggly": pp.fit(pp.Poisson(pp.bases.BSpline(8)), flat)})
    assert table.index[0] == "flat"


def test_stacking_weights_in_closed_form():
    # Each model alone can predict some blocks, so the weights are their shares.
    scores = np.log([[1, 1, 1, 1e-30], [1e-30, 1e-30, 1e-30, 1], [1e-30] * 4])
    np.testing.assert_allclose(stacking_weights(scores), [0.75, 0.25, 0], atol=1e-6)


def test_fits_of_different_data_are_refused(coal):
    def known(data):
        return pp.Fit.from_params(pp.Poisson(), data, {"rate": 1})

    others = {"window": pp.Events(coal.times, (1850, 1963)), "event times": coal.select(coal.times < 1950)}
    for word, other in others.items():
        with pytest.raises(ValueError, match=f"'a' and 'b'.*differ in their {word}"):
            pp.compare({"a": known(coal), "b": known(other)})
    with pytest.raises(ValueError, match="differ in their counts"):
        pp.compare({"a": known(coal), "b": known(others["event times"].bin(1))})
    with pytest.raises(ValueError, match="different blocks.*'a': 10, 'b': 20"):
        pp.compare({"a": pp.fit(pp.Poisson(), coal, n_blocks=10), "b": pp.fit(pp.Poisson(), coal, n_blocks=20)})
    with pytest.raises(ValueError, match="share more edges"):
        pp.compare({"a": known(coal), "b": known(coal.bin(16)), "c": known(coal.bin(7))})
    with pytest.raises(ValueError, match="not valid for 'a': it has a memory"):
        pp.compare({"a": pp.Fit.from_params(pp.Hawkes(), coal, HAWKES)}, scheme="leave-one-block-out")


def conjugate_scores(counts, sizes):
    """Each count given all the others."""

    def log_evidence(n, size):
        return gammaln(2 + n) - (2 + n) * np.log(1 + size)

    return log_evidence(counts.sum(), sizes.sum()) - log_evidence(counts.sum() - counts, sizes.sum() - sizes)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["events", "counts", "polygon", "cube"])
def test_leave_block_out_equals_the_closed_form(layout, float64):
    window = {"polygon": L_SHAPE, "cube": (*SQUARE, (0, 1))}.get(layout, (0, 1))
    data = pp.Poisson().simulate({"rate": 6}, window)
    data = data.bin(1 / 16) if layout == "counts" else data
    fit = pp.fit(CONJUGATE, data, "mcmc", num_chains=2, num_samples=3000, n_blocks=4 if layout == "polygon" else 8)
    blocks = default_blocks((data,), fit.n_blocks)
    counts = blocks.counts((data,))[blocks.meet((data,))]
    expected = conjugate_scores(counts, np.full(len(counts), 0.25 if layout == "polygon" else 0.125))
    table = pp.compare({"only": fit})
    assert table.attrs["scheme"] == "leave-one-block-out" and table.attrs["scheme"] in repr(table)
    assert table.attrs["pointwise"]["only"] == pytest.approx(expected, abs=0.03)
    assert leave_block_out(fit, Plan(blocks, 0, always_refit=True)).pointwise == pytest.approx(expected, abs=0.03)


def test_leave_replicate_out_equals_the_closed_form():
    trials = [pp.Poisson().simulate({"rate": 2}, (0, 1 + k), k) for k in range(5)]
    table = pp.compare({"only": pp.fit(CONJUGATE, trials, "mcmc", num_samples=10_000)})
    expected = conjugate_scores(np.array([len(each) for each in trials]), np.arange(1.0, 6))
    assert table.attrs["scheme"] == "leave-one-replicate-out"
    assert table.attrs["pointwise"]["only"] == pytest.approx(expected, abs=0.05)


@pytest.mark.long
def test_importance_sampling_agrees_with_brute_force(coal, float64):
    fit, blocks = pp.fit(pp.LGCP(10), coal), default_blocks((coal,), 16)
    quick, slow = (leave_block_out(fit, Plan(blocks, 0, always_refit=flag)) for flag in (False, True))
    assert np.abs(quick.pointwise - slow.pointwise).mean() < 0.05 and len(quick.converged) <= 4

    events = pp.Hawkes().simulate(HAWKES | {"decay": 3.0}, (0, 700))
    fit, blocks = pp.fit(pp.Hawkes(), events), default_blocks((events,), 50)
    quick, slow = (leave_future_out(fit, Plan(blocks, 0, always_refit=flag)) for flag in (False, True))
    assert np.abs(quick.pointwise - slow.pointwise).mean() < 0.05 and 5 * len(quick.converged) <= len(slow.converged)


def test_binned_and_continuous_models_meet_on_one_scale():
    truth = {"transition": 0.9, "loadings": 1.0, "bias": 0.0}
    counts = pp.PoissonLDS(1).simulate(truth, (0, 300), bin_width=0.5)
    events = pp.Events(counts._scattered(np.random.default_rng(0))[0], (0, 300))
    fits = {"events": pp.fit(pp.Poisson(), events), "bins": pp.fit(pp.Poisson(), events.bin(3))}
    fits |= {"state": pp.fit(pp.PoissonLDS(1), counts), "binning": pp.fit(pp.PoissonLDS(1, bin_width=0.5), events)}
    table = pp.compare(fits, n_blocks=20)
    assert table.attrs["scheme"] == "leave-future-out" and table.loc["events", "elpd_diff"] > 50
    for one, other in (("events", "bins"), ("state", "binning")):
        assert table.attrs["pointwise"][one] == pytest.approx(table.attrs["pointwise"][other], abs=1e-6)
    assert len(pp.diagnostics.plot_comparison(table).get_yticklabels()) == 4


@pytest.mark.long
def test_thinning_ranks_cluster_models():
    pattern = pp.Thomas().simulate({"parent_rate": 12, "mean_offspring": 12, "scale": 0.03}, SQUARE)
    fits = {
        "thomas": pp.fit(pp.Thomas(), pattern, num_chains=2, num_samples=400),
        "poisson": pp.fit(pp.Poisson(), pattern),
    }
    table = pp.compare(fits | {"known": pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 150})})
    assert table.attrs["scheme"] == "thinning" and table.index[0] == "thomas"
    assert table.loc["poisson", "elpd_diff"] > 2 * table.loc["poisson", "dse"]
    assert table.loc["known", "elpd"] == pytest.approx(len(pattern) * np.log(150) - 150)

    fit, empty = fits["thomas"]._thinned(20), pattern.select(np.zeros(len(pattern), bool))
    integrals = -block_log_likelihood(fit, (empty,), default_blocks((pattern,))).sum(axis=(1, 2))
    assert integrals == pytest.approx(fit.expected_count().draws, rel=0.005)


def test_a_thinned_test_pattern_is_scored_at_its_own_share():
    train, test = pp.Poisson().simulate({"rate": 100}, SQUARE).thin(0.8)
    n, m = len(train), len(test)
    expected = m * np.log(0.25) + gammaln(2 + n + m) - gammaln(2 + n) + (2 + n) * np.log(2) - (2 + n + m) * np.log(2.25)
    assert predictive_log_likelihood(pp.fit(CONJUGATE, train), test).total == pytest.approx(expected, abs=0.2)


@pytest.mark.slow
def test_a_fields_evidence_for_a_thinned_pattern_is_the_mean_over_draws(float64):
    from ppmodels.diagnostics.comparison._held_out import held_out
    from ppmodels.diagnostics.comparison._predictive import _by_evidence

    train, test = pp.datasets.longleaf().thin(0.95)
    fit = pp.fit(pp.LGCP(6), train)
    score = predictive_log_likelihood(fit, test)
    assert len(score.pointwise) > 1 and _by_evidence(held_out(fit, test)) == pytest.approx(score.total, abs=0.2)
