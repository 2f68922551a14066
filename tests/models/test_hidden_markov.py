"""Hidden Markov models, against sums over every path, dense matrix exponentials and their own simulators."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dynamax.hidden_markov_model import hmm_filter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.linalg import expm
from scipy.special import logsumexp, softmax, xlogy

import ppmodels as pp
from ppmodels.distributions.hidden_markov._chain import stationary
from ppmodels.distributions.hidden_markov._exponentials import Lengths, log_exponentials
from ppmodels.distributions.hidden_markov._labels import in_one_labelling
from ppmodels.distributions.hidden_markov._passes import Bins, Passes

RATES = np.array([[1.0, 0.5], [2.0, 4.0], [9.0, 1.0]])
TRANSITION = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
INITIAL = np.array([0.5, 0.2, 0.3])
BINNED = {"rates": RATES, "transition": TRANSITION, "initial": INITIAL}
SWITCHES = np.array([[0, 0.3, 0.1], [0.2, 0, 0.4], [0.6, 0.2, 0]])
CONTINUOUS = {"rates": RATES, "switching_rates": SWITCHES, "initial": INITIAL}
BURSTS = {"rates": [1.0, 10.0], "switching_rates": [[0, 0.3], [0.6, 0]]}


def emissions(record, rates):
    return xlogy(record.counts[:, None], rates).sum(axis=2) - record.exposure @ rates.T


def every_path(record):
    paths = np.array(list(itertools.product(range(3), repeat=len(record))))
    logs = np.log(INITIAL)[paths[:, 0]] + np.log(TRANSITION)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return paths, logs + emissions(record, RATES)[np.arange(len(record)), paths].sum(axis=1)


def short_counts(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((6, 2)) > 0.2
    return pp.Counts(rng.poisson(2, (6, 2)), 0.5, mask=mask, exposure=rng.uniform(0.2, 0.5, (6, 2)))


def dense_forward(record, until):
    """The joint density of the events before a time, and of each state then."""
    generator = SWITCHES - np.diag(SWITCHES.sum(axis=1))
    row = INITIAL
    cuts = np.unique([0, *record.times, *record.gaps.ravel(), until])
    for start, end in itertools.pairwise(cuts[cuts <= until]):
        for channel in record._codes[record.times == start]:
            row = row * RATES[:, channel]
        is_watched = not any(low <= start < high for low, high in record.gaps)
        row = row @ expm((generator - is_watched * np.diag(RATES.sum(axis=1))) * (end - start))
    return row


def test_counts_against_the_sum_over_every_path():
    records = [short_counts(0), short_counts(1)]
    fit = pp.Fit.from_params(pp.HiddenMarkov(3), records, BINNED)
    assert fit.log_likelihood == pytest.approx(sum(logsumexp(every_path(each)[1]) for each in records))
    for record, states in zip(records, fit.states(), strict=True):
        paths, logs = every_path(record)
        assert np.allclose(states.probabilities, np.tensordot(softmax(logs), np.eye(3)[paths], 1))
        assert np.array_equal(states.path, paths[logs.argmax()])
    assert np.allclose(fit.filter()[0].probabilities[-1], fit.smooth()[0].probabilities[-1])


@pytest.mark.slow
def test_the_hessian_is_that_of_dynamaxs_filter(float64):
    records = (short_counts(2), pp.HiddenMarkov(3).simulate(BINNED, (0, 40), bin_width=0.5))

    def twin(logs):
        initial, moves, rates = jnp.exp(logs[:3]), jnp.exp(logs[3:12]).reshape(3, 3), logs[12:].reshape(3, 2)
        terms = [each.counts @ rates.T - each.exposure @ jnp.exp(rates).T for each in records]
        return sum(hmm_filter(initial, moves, each).marginal_loglik for each in terms)

    logs = np.log(np.concatenate([INITIAL, TRANSITION.ravel(), RATES.ravel()]))
    passes = Passes(logs, Bins.of(records), 3)
    assert passes.value == pytest.approx(twin(logs))
    assert np.allclose(passes.gradient(), jax.grad(twin)(logs))
    assert np.allclose(passes.hessian(), jax.hessian(twin)(logs), atol=1e-7)


def test_a_chain_that_cannot_go_back_does_not(float64):
    """dynamax keeps a trace of every state, through which these counts would return to the first."""
    counts = pp.Counts(np.repeat([2, 60, 2], [20, 10, 40]), 1.0)
    rates = np.array([[2.0], [60.0]])
    stay = np.exp(-0.02)
    terms = emissions(counts, rates)
    by_change = [terms[:k, 0].sum() + terms[k:, 1].sum() + (k - 1) * np.log(stay) for k in range(1, 71)]
    exact = logsumexp(by_change + np.log(np.append(np.full(69, 1 - stay), 1)))
    fit = pp.Fit.from_params(pp.HiddenMarkov(2, change_points=True), counts, {"rates": rates, "change_rates": 0.02})
    assert fit.log_likelihood == pytest.approx(exact)
    assert hmm_filter(np.array([1.0, 0]), np.array([[stay, 1 - stay], [0, 1]]), terms).marginal_loglik > exact + 100


@pytest.mark.slow
def test_many_matrix_exponentials_and_the_stationary_distribution(float64):
    generator = SWITCHES - np.diag(SWITCHES.sum(axis=1) + RATES.sum(axis=1))
    lengths = np.array([0, 1e-9, 3e-4, 0.7, 40.0])
    expected = [expm(generator * length) for length in lengths]
    assert np.allclose(np.exp(log_exponentials(generator, Lengths.of(lengths))), expected, rtol=1e-9, atol=0)
    slope = np.linalg.eigvals(generator).real.max()
    long = log_exponentials(generator, Lengths.of(np.array([1e5, 2e5])))
    assert np.allclose(long[1] - long[0], 1e5 * slope, rtol=1e-9)
    assert np.allclose(stationary(TRANSITION) @ TRANSITION, stationary(TRANSITION))


@pytest.mark.slow
def test_events_against_dense_exponentials():
    record = pp.HiddenMarkov(3).simulate(CONTINUOUS, (0, 5), gaps=[(2, 3)])
    fit = pp.Fit.from_params(pp.HiddenMarkov(3), record, CONTINUOUS)
    assert fit.log_likelihood == pytest.approx(np.log(dense_forward(record, 5).sum()))
    later = fit.model.log_likelihood(record.between(1, 5, history=True), CONTINUOUS)
    assert later == pytest.approx(fit.log_likelihood - np.log(dense_forward(record, 1).sum()))

    def rates(time):
        row = dense_forward(record, time)
        return row @ RATES / row.sum()

    at = np.array([0.5, record.times[2], 4.2])
    assert np.allclose(fit.intensity(at).mean, [rates(time) for time in at])
    integral = integrate.quad_vec(rates, 0, 2, points=record.times[record.times < 2])[0]
    with jax.enable_x64(True):
        assert np.allclose(fit._processes[0].compensator(record, [2.5])[0], integral, rtol=1e-4)


@pytest.mark.slow
def test_states_in_continuous_time_are_those_of_fine_bins():
    record = pp.HiddenMarkov(3).simulate(CONTINUOUS, (0, 10), seed=1)
    transition = expm((SWITCHES - np.diag(SWITCHES.sum(axis=1))) / 1000)
    fine = pp.Fit.from_params(pp.HiddenMarkov(3), record.bin(0.001), BINNED | {"transition": transition}).states()
    exact = pp.Fit.from_params(pp.HiddenMarkov(3), record, CONTINUOUS).states(at=fine.times)
    assert np.abs(exact.probabilities - fine.probabilities).max() < 0.01
    assert np.mean(exact.path == fine.path) > 0.98


def test_the_time_of_a_change_against_its_closed_form(coal):
    params = {"rates": [3.0, 1.0], "change_rates": 0.02}
    found = pp.Fit.from_params(pp.HiddenMarkov(2, change_points=True), coal, params).change_points()
    grid = np.linspace(*coal.window, 200_001)
    weights = softmax(np.searchsorted(coal.times, grid) * np.log(3) - (3 - 1 + 0.02) * grid)
    assert found.mean == pytest.approx(weights @ grid, abs=0.01)
    assert np.hstack([found.lower, found.upper]) == pytest.approx(
        np.interp([0.05, 0.95], weights.cumsum(), grid), abs=0.02
    )
    assert found.probability == pytest.approx(1) and found.plot().patches


@pytest.mark.parametrize("truth", [BINNED, CONTINUOUS], ids=["counts", "events"])
@pytest.mark.slow
def test_checks_pass_the_true_chain_and_reject_another(truth):
    model = pp.HiddenMarkov(3)
    records = [model.simulate(truth, (0, 200), seed) for seed in range(5)]
    assert pp.diagnostics.check(pp.Fit.from_params(model, records, truth)).p_value > 0.001
    flat = truth | {"rates": (RATES + RATES.mean(axis=0)) / 2}
    assert pp.diagnostics.time_rescaling(pp.Fit.from_params(model, records, flat)).p_value < 0.001


@pytest.mark.slow
def test_restarts_find_the_states_and_put_them_in_order():
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, 1, (4, 8))
    transition = 0.9 * np.eye(4) + 0.025
    counts = pp.HiddenMarkov(4).simulate({"rates": rates, "transition": transition}, (0, 2000))
    fit = pp.fit(pp.HiddenMarkov(4), counts, "em")
    assert fit.converged and (np.diff(fit.params["rates"].sum(axis=1)) > 0).all()
    errors = (fit.params["rates"] - rates[np.argsort(rates.sum(axis=1))]) / fit.draws["rates"].std(axis=(0, 1))
    assert 0.6 < errors.std() < 1.4
    assert fit.states().plot()[1].collections


def test_swapped_labels_are_undone_even_where_the_totals_are_equal():
    rng = np.random.default_rng(0)
    rates = np.array([[1.0, 5.0], [5.0, 1.0]]) + 0.1 * rng.standard_normal((100, 2, 2))
    rates[::3] = rates[::3, ::-1]
    assert in_one_labelling({"rates": rates})["rates"].std(axis=0).max() < 0.15


@pytest.mark.slow
def test_states_that_a_prior_tells_apart_keep_their_order():
    counts = pp.HiddenMarkov(2).simulate({"rates": [1.0, 8.0], "transition": [[0.9, 0.1], [0.3, 0.7]]}, (0, 400))
    fit = pp.fit(pp.HiddenMarkov(2, priors={"rates": [8.0, 1.0]}), counts)
    assert np.diag(fit.params["transition"]) == pytest.approx([0.7, 0.9], abs=0.1)
    prior = dist.LogNormal(np.log([[8.0], [1.0]]), 0.3)
    assert pp.fit(pp.HiddenMarkov(2, priors={"rates": prior}), counts).params["rates"][:, 0] == pytest.approx(
        [8, 1], rel=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 1.0])
def test_one_state_is_a_poisson_process(coal, width):
    data = coal if width is None else coal.bin(width)
    assert pp.fit(pp.HiddenMarkov(1), data, "mle").aic == pytest.approx(pp.fit(pp.Poisson(), data, "mle").aic)


@pytest.mark.slow
def test_a_forecast_starts_from_the_filtered_state():
    events = pp.Events(np.linspace(9, 10, 12), (0, 10))
    fit = pp.Fit.from_params(pp.HiddenMarkov(2), events, BURSTS)
    chances = fit.states(at=[10]).probabilities[0]
    generator = np.array([[-0.3, 0.3], [0.6, -0.6]])
    expected = integrate.quad(lambda lag: chances @ expm(generator * lag) @ BURSTS["rates"], 0, 1)[0]
    counts = np.array(list(map(len, fit.forecast(11, 400))))
    assert abs(counts.mean() - expected) < 4 * counts.std() / 20 and expected > 7


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.permutations(range(3)))
def test_the_unit_the_origin_and_the_labels_do_not_matter(unit, origin, order):
    model = pp.HiddenMarkov(3)
    events = model.simulate(CONTINUOUS, (0, 10))
    moved = pp.Events(origin + unit * events.times, (origin, origin + 10 * unit), channels=events.channels)
    order = list(order)
    params = {
        "rates": RATES[order] / unit,
        "switching_rates": SWITCHES[order][:, order] / unit,
        "initial": INITIAL[order],
    }
    expected = model.log_likelihood(events, CONTINUOUS) - len(events) * np.log(unit)
    assert model.log_likelihood(moved, params) == pytest.approx(expected, abs=1e-6)


def test_bad_input_is_named(coal):
    model = pp.HiddenMarkov(3)
    with pytest.raises(ValueError, match="add up to 1"):
        model.simulate(BINNED | {"transition": TRANSITION.T}, (0, 5))
    with pytest.raises(ValueError, match="diagonal"):
        model.simulate(CONTINUOUS | {"switching_rates": TRANSITION}, (0, 5))
    with pytest.raises(ValueError, match="Dirichlet"):
        pp.HiddenMarkov(2, priors={"transition": dist.Beta(1, 1)})
    with pytest.raises(ValueError, match="equal bins"):
        pp.fit(model, pp.Counts([1, 2], [1.0, 2.0]))
    fit = pp.Fit.from_params(model, short_counts(0), BINNED)
    with pytest.raises(ValueError, match=r"bins of 0\.5"):
        fit.states(pp.Counts(np.ones((3, 2)), 1.0))
    with pytest.raises(ValueError, match="can return"):
        fit.change_points()
    with pytest.raises(ValueError, match="no discrete states"):
        pp.Fit.from_params(pp.Poisson(), coal, {"rate": 1}).states()
