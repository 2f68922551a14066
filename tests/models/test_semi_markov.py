"""The semi-Markov model: its exact integral, its fast derivatives, its simulator and its sampler."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.inference.gaussian._structure import LatentBlocks

from twins import assert_same_fit, reloaded

CHAIN = np.array([[0.1, 0.6, 0.3], [0.7, 0.1, 0.2], [0.4, 0.4, 0.2]])
SHAPES = np.array([0.8, 3.0, 6.0])


def trips(n, seed, scale=1.0, **about):
    """A Markov chain of channels, with gamma waits whose shape depends on the last."""
    rng = np.random.default_rng(seed)
    channels = [0]
    for _ in range(n):
        channels.append(rng.choice(3, p=CHAIN[channels[-1]]))
    shapes = SHAPES[channels[:-1]]
    times = np.cumsum(rng.gamma(shapes, scale / shapes))
    return pp.Events(times, (0, times[-1] + 0.1), channels=channels[1:], channel_names=range(3), **about)


@pytest.fixture(scope="module")
def known():
    """Arbitrary weights, on records with a gap, a history and attributes."""
    first = trips(150, 0, attributes={"dose": 1.0, "arm": "a"})
    first = pp.Events(
        first.times, first.window, channels=first.channels, gaps=[(40, 45)], outside="drop"
    ).with_attributes(first.attributes)
    records = [first, trips(150, 1, attributes={"dose": 2.0, "arm": "b"}).between(30, 140, history=True)]
    model = pp.SemiMarkov(3, covariates=["dose", "arm"]).frozen(tuple(records))
    rng = np.random.default_rng(0)
    params = {each.name: 0.1 * rng.standard_normal(each.shape) if each.latent else 1.0 for each in model.parameters}
    return pp.Fit.from_params(model, records, params)


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_intensity_by_quadrature(known, float64):
    record = known.data[1].between(30, 38)
    process = known._processes[0]
    knots = np.exp(known.model._design.layout.log_knots)
    whole = record._with_history().times
    cuts = np.unique(np.clip(np.add.outer(whole, np.append(0, knots)), 30, 38))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(cuts)[:, None] / 2
    rates = np.exp(process.log_intensity(record, (cuts[:-1, None] + halves * (1 + nodes)).ravel()))
    integral = (halves * weights).ravel() @ rates
    assert np.allclose(process.compensator(record, [38.0])[0], integral, rtol=1e-6)
    logs = process.log_intensity(record, record.times)[np.arange(len(record)), record._codes]
    assert float(process.log_prob(record)) == pytest.approx(float(logs.sum() - integral.sum()), rel=1e-6)


@pytest.mark.slow
def test_the_fast_derivatives_are_those_of_the_program(known, float64):
    for regression in LatentBlocks.of(known.model, known._records).blocks:

        def twin(weights, name=regression.weights_name):
            return known.model.process(known.params | {name: weights}).log_prob(known.data)

        weights = known.params[regression.weights_name]
        direction = np.random.default_rng(1).standard_normal(len(weights))
        gradient, bent = jax.jvp(jax.grad(twin), (weights,), (direction,))
        assert np.allclose(regression.likelihood(weights)[1], gradient, atol=1e-7)
        assert np.allclose(regression.curvature(weights) @ direction, -bent, atol=1e-5)


def test_a_record_scores_the_same_whole_and_in_parts(known):
    whole = known.data[0]
    parts = whole.between(0, 42), whole.between(42, 90, history=True), whole.between(90, whole.window[1], history=True)
    scores = [known.model.log_likelihood(each, known.params) for each in (whole, *parts)]
    assert scores[0] == pytest.approx(sum(scores[1:]))


@pytest.mark.slow
def test_simulations_follow_the_intensity(known):
    made = [each for records in known.simulate(10) for each in records]
    truth = pp.Fit.from_params(known.model, made, known.params)
    assert pp.diagnostics.time_rescaling(truth).p_value > 0.001
    assert pp.diagnostics.mark_check(truth).p_value > 0.001
    flat = pp.Fit.from_params(known.model, made, {name: 0 * value + 0.01 for name, value in known.params.items()})
    assert pp.diagnostics.time_rescaling(flat).p_value < 0.001


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.slow
def test_the_defaults_learn_a_chain_its_waits_and_an_attribute(tmp_path):
    records = [trips(300, k, 1 + k % 2, attributes={"slow": k % 2}) for k in range(12)]
    fit = pp.fit(pp.SemiMarkov(covariates="slow"), records, num_samples=50)
    assert fit.converged
    for slow, last in [(0, 1), (1, 2)]:
        past = trips(20, 30, 1 + slow, attributes={"slow": slow})
        time = past.times[past._codes == last][-1]
        found = fit.next_event(past.between(0, time))
        assert found.type_probabilities == pytest.approx(CHAIN[last], abs=0.08)
        assert found.mean_wait == pytest.approx(1 + slow, rel=0.12)
    assert_same_fit(reloaded(fit, tmp_path), fit)
    with pytest.raises(ValueError, match="attribute 'slow'"):
        fit.next_event(trips(5, 0))


@pytest.mark.slow
def test_the_sampler_draws_the_prior_where_there_are_no_data_and_agrees_with_nuts():
    events = trips(40, 0).pooled()
    model = pp.SemiMarkov().frozen((events,))
    blank = pp.fit(model, pp.Events([], (0, 1e-9)), "mcmc")
    scores = np.log(blank.draws["hazard_sd"][:, ::10]) - model.priors["hazard_sd"].loc
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001

    def program(data):
        model(data)

    ours = pp.fit(model, events, "mcmc")
    theirs = pp.fit(program, events, "mcmc", num_chains=2)
    one, other = (np.log(fit.draws["hazard_sd"]).reshape(-1, 4) for fit in (ours, theirs))
    assert np.abs(one.mean(axis=0) - other.mean(axis=0)).max() < 0.2
    assert np.allclose(one.std(axis=0), other.std(axis=0), rtol=0.15)


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_a_fit_does_not_depend_on_the_unit_or_the_origin(unit, origin):
    events = trips(80, 2)
    moved = pp.Events(origin + unit * events.times, origin + unit * np.array(events.window), channels=events.channels)
    one, other = (pp.fit(pp.SemiMarkov(), each, num_samples=2).log_likelihood for each in (events, moved))
    assert other == pytest.approx(one - 80 * np.log(unit), abs=0.01)


@pytest.mark.slow
def test_ties_few_events_and_bad_input():
    tied = pp.Events([1, 1, 2, 2.5, 4], (0, 5), channels=list("abaab"))
    fit = pp.fit(pp.SemiMarkov(), tied, "mcmc", num_samples=400)
    last = {name: values[-1, -1] for name, values in fit.draws.items()}
    blocks = fit.to_arviz(n_sim=0).log_likelihood["events"].values[-1, -1]
    assert blocks.sum() == pytest.approx(fit.model.log_likelihood(tied, last))
    with pytest.raises(ValueError, match="knots from data"):
        pp.SemiMarkov().simulate({}, (0, 1))
    with pytest.raises(ValueError, match="describes Events"):
        pp.fit(pp.SemiMarkov(), tied.bin(1))
    with pytest.raises(ValueError, match="names of attributes"):
        pp.SemiMarkov(covariates={"x": np.sin})


def bursts(seed):
    """Waits that are independent of the past: most of a microsecond, and one in a hundred of hours."""
    rng = np.random.default_rng(seed)
    waits = rng.exponential(size=600) * np.where(rng.random(600) < 0.01, 3e4, 1e-6)
    times = np.cumsum(waits)
    return waits, pp.Events(times, (0, times[-1]), channels=rng.integers(3, size=600))


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
def test_a_fit_is_found_for_bursts_far_below_the_knots():
    """The first weights are so poor here that the spreads run away under the quadratic about them."""
    waits, events = bursts(0)
    fit = pp.fit(pp.SemiMarkov().frozen((trips(300, 0),)), events, num_samples=100, repair=False)
    # The knots are too late to follow the truth closely, but a constant rate scores below zero.
    densities = 0.99 * stats.expon.pdf(waits, scale=1e-6) + 0.01 * stats.expon.pdf(waits, scale=3e4)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(np.log(densities / 3).sum(), rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.parametrize("seed", range(6))
def test_steep_gradients_do_not_carry_the_draws_away_from_the_mode(seed):
    """The sds are fixed, since their own posterior can have two modes here."""
    model = pp.SemiMarkov(priors={"hazard_sd": [40.0, 1.0, 0.3, 1.5, 0.2, 0.5]})
    fit = pp.fit(model.frozen((trips(300, 0),)), bursts(seed)[1], num_samples=100, repair=False)
    draws = fit.draws["hazard_weights"]
    distances = np.abs(draws.mean(axis=(0, 1)) - fit.params["hazard_weights"])
    assert (distances < 3 * draws.std(axis=(0, 1))).all()
