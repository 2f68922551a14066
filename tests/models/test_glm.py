import numpy as np
import pytest
from scipy import integrate

import ppmodels as pp
from ppmodels.bases import Boxcar, BSpline, RaisedCosine

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
LINKS = {
    "identity": lambda b, x: b + x,
    "exp": lambda b, x: b * np.exp(x),
    "softplus": lambda b, x: b * np.log2(1 + np.exp(x)),
}


def test_raised_cosines_sum_to_one_and_integrate_exactly():
    basis = RaisedCosine(5, (0, 0.2))
    np.testing.assert_allclose(basis.design(np.linspace(0, 0.09, 50)).sum(axis=1), 1)
    numeric = integrate.quad_vec(lambda x: basis.design(x)[0], 0, 0.13, epsrel=1e-11)[0]
    np.testing.assert_allclose(basis.integrals([0.13])[0], numeric, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("history", ["all", "own"])
@pytest.mark.parametrize("link", LINKS)
def test_the_likelihood_equals_the_rate_written_out(link, history):
    basis, drive = BSpline(3, 2, domain=(0, 1.5)), pp.Events([0.2, 3.9], (0, 4))
    whole = pp.Events([0.1, 0.7, 1.2, 1.2, 2.0, 3.5], (0, 4), channels=[1, 0, 0, 1, 0, 1])
    data, rng = whole.between(0.5, 4, history=True), np.random.default_rng(0)
    weights = rng.random((2, 3 if history == "all" else 2, 3)) - 0.5 * (link != "identity")
    params = {"baseline": np.array([0.5, 0.8]), "weights": weights, "coef": np.array([[0.1], [0.3]])}

    def rate(t, c):
        trains = [whole.channel(k).times for k in ((0, 1) if history == "all" else (c,))] + [drive.times]
        lags = [(t - times)[(times < t) & (times >= t - 1.5)] for times in trains]
        x = sum((basis.design(each) @ own).sum() for each, own in zip(lags, weights[c], strict=True))
        return LINKS[link](params["baseline"][c], x + params["coef"][c, 0] * t)

    cuts = np.add.outer([*whole.times, *drive.times], [0, 1.5]).ravel()
    expected = sum(np.log(rate(t, c)) for t, c in zip(data.times, data._codes, strict=True))
    expected -= sum(integrate.quad(rate, 0.5, 4, (c,), points=cuts)[0] for c in (0, 1))
    model = pp.GLM(basis, link, history=history, inputs={"drive": drive}, covariates={"t": lambda t: t})
    fit = pp.Fit.from_params(model, data, params)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-7)
    assert fit.to_arviz().log_likelihood["events"].values.sum() == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_a_boxcar_input_in_closed_form_and_as_bins_shrink():
    drive = pp.Events(np.arange(0, 5000, 20) + 0.37, (0, 5000))
    model = pp.GLM(Boxcar(10), "identity", history=None, inputs={"drive": drive})
    events = model.simulate({"baseline": 0.1, "weights": [[1.0]]}, (0, 5000))
    lifted = np.sum((events.times - 0.37) % 20 < 10)
    low = (len(events) - lifted) / 2500
    expected = np.array([low, lifted / 2500 - low])
    np.testing.assert_allclose(expected, [0.1, 1], atol=0.06)
    for method, options in [("mle", {}), ("em", {"use_priors": False})]:
        np.testing.assert_allclose(pp.fit(model, events, method, **options).summary()["estimate"], expected, rtol=1e-4)
    errors = [
        np.abs(pp.fit(model, events.bin(w), "mle").summary()["estimate"] - expected).max() for w in (2, 0.2, 0.01)
    ]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "width", "family"),
    [("exp", None, "poisson"), ("softplus", None, "poisson"), ("exp", 0.02, "poisson"), ("exp", 0.02, "bernoulli")],
)
def test_a_population_is_simulated_checked_and_recovered(link, width, family):
    weights = np.array([[[-3, -0.5], [0, 0]], [[1.0, 0.4], [-2, -0.3]]])
    model, truth = pp.GLM(Boxcar([0, 0.04, 0.1]), link, family=family), {"baseline": [12.0, 8.0], "weights": weights}
    like = pp.Events([], (0, 150), channel_names=[0, 1])
    known = pp.Fit.from_params(model, like if width is None else like.bin(width), truth)
    [data] = known.simulate()
    assert pp.diagnostics.time_rescaling(known, data).p_value > 0.005
    assert pp.diagnostics.time_rescaling(pp.fit(pp.Poisson(), data, "mle")).rejected
    fit = pp.fit(model, data, "mle", num_samples=10)
    assert (np.abs(fit.params["weights"] - weights) < 4 * fit.standard_errors["weights"]).all()
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(data, fit.params))
    assert len(fit.forecast(151, n=2)) == 2 and len(pp.diagnostics.kernels(fit).plot().axes) == 4


@pytest.mark.parametrize("width", [None, 0.01])
def test_runaway_excitation_stops(width):
    like = pp.Events([], (0, 1000))
    known = pp.Fit.from_params(
        pp.GLM(Boxcar(0.5)), like if width is None else like.bin(width), {"baseline": 2.0, "weights": 3.0}
    )
    with pytest.raises(pp.ExplosionError, match="cap of.*run away"):
        known.simulate()
    assert pp.diagnostics.count_check(known, n_sim=20).exploded == 20


@pytest.mark.slow
def test_grasshopper_has_a_refractory_period_that_helps_on_later_time():
    past, future = pp.datasets.grasshopper().split(7)
    basis, inputs = BSpline(12, domain=(0, 0.02)), {"sound": pp.datasets.grasshopper_stimulus()}
    fits = [pp.fit(pp.GLM(basis, history=history, inputs=inputs), past, num_samples=100) for history in ("all", None)]
    both, sound = (pp.diagnostics.predictive_log_likelihood(fit, future).total for fit in fits)
    assert both > sound + 100
    found = pp.diagnostics.kernels(fits[0])
    assert found.upper[(found.lags > 0.001) & (found.lags < 0.003), 0, 0].max() < -3


def test_silent_and_busy_channels_with_a_duplicated_covariate():
    counts = pp.Counts(np.random.default_rng(0).poisson([0, 50], (1000, 2)), 1.0)
    table = pp.fit(pp.GLM(Boxcar([0, 1, 3]), covariates=[np.sin, np.sin]), counts).summary()
    assert np.isfinite(table.to_numpy()).all() and (table["sd"] > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "bernoulli"}, "0 or 1"),
        ({"link": "probit"}, "softplus"),
        ({"history": None}, "nothing to filter"),
        ({"inputs": {"short": pp.Events([], (1851, 1900))}}, "does not cover"),
        ({"link": "identity", "covariates": [np.sin]}, "never negative"),
    ],
)
def test_bad_options_are_named(coal, options, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(pp.GLM(Boxcar(1), **options), coal)


PULSES = pp.Events(np.arange(0.5, 100), (0, 100))
SOUND = pp.Signal(np.arange(101.0), np.cos(np.arange(101.0)))


@pytest.mark.parametrize("given", [PULSES, SOUND], ids=["events", "signal"])
@pytest.mark.parametrize("width", [None, 0.5])
def test_an_input_that_ends_is_refused_wherever_it_is_needed(given, width):
    truth = {"baseline": 1.0, "weights": 1.0}
    whole = pp.Events(np.arange(0.6, 200), (0, 200))
    past, future = (whole if width is None else whole.bin(width)).split(100)
    model = pp.GLM(Boxcar([0, 0.2]), history=None, inputs={"pulse": given})
    fit = pp.Fit.from_params(model, past, truth)
    uses = [
        lambda: fit.forecast(200, n=1),
        lambda: fit.model.log_likelihood(future, truth),
        lambda: fit.model.simulate(truth, (0, 200)),
        lambda: model.simulate(truth, (-50, 100)),
        lambda: pp.diagnostics.predictive_log_likelihood(fit, future),
        lambda: pp.diagnostics.check(fit, future),
    ]
    for use in uses:
        with pytest.raises(ValueError, match=r"'pulse' is observed on \[0, 100\], which does not cover"):
            use()


def test_dated_inputs_are_brought_to_each_records_clock():
    pulses = pp.Events(["2020-01-02", "2020-01-07"], ("2020-01-01", "2020-01-09"))
    first = pp.Events(["2020-01-02T01:00"], ("2020-01-01", "2020-01-05"))
    later = pp.Events(["2020-01-07T01:00"], ("2020-01-05", "2020-01-09"))
    truth = {"baseline": 1.0, "weights": 2.0}
    fit = pp.Fit.from_params(pp.GLM(Boxcar(0.5), history=None, inputs={"pulse": pulses}), first, truth)
    score = pp.diagnostics.predictive_log_likelihood(fit, later).total
    assert score == pytest.approx(2 - 3.5 - 0.5 * np.exp(2))
    assert fit.model.log_likelihood(later, truth) == pytest.approx(score)
    with pytest.raises(ValueError, match=r"does not cover \[2020-01-05T00:00:00, 2020-01-12"):
        fit.forecast("2020-01-12")


def test_the_quadrature_refines_itself_for_a_steep_filter():
    model = pp.GLM(BSpline(2, 1, domain=(0, 0.5)), history=None, inputs={"pulse": PULSES}, step=1.0)
    # After each pulse the log rate falls from 6 to -34 in half a unit of time.
    params = {"baseline": 1.0, "weights": [[6.0, -34.0]]}
    integral = 0.5 + 100 * (np.exp(6) - np.exp(-34)) / 80 + 99 * 0.5
    assert model.log_likelihood(pp.Events([], (0, 100)), params) == pytest.approx(-integral, abs=0.01)


def test_a_fast_covariate_integrates_under_the_identity_link():
    model = pp.GLM(Boxcar(1), "identity", covariates=[lambda t: 1 + np.sin(t)])
    found = model.log_likelihood(pp.Events([], (0, 5000)), {"baseline": 0.0, "weights": 0.0, "coef": 1.0})
    assert found == pytest.approx(-5001 + np.cos(5000), abs=0.005)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (pp.Poisson(covariates=[SOUND]), {"intercept": 0.0, "coef": 0.1}),
        (pp.GLM(Boxcar(1), covariates=[SOUND]), {"baseline": 1.0, "weights": 0.0, "coef": 0.1}),
        (
            pp.Hawkes(baseline=pp.Poisson(covariates=[SOUND])),
            {"intercept": 0.0, "coef": 0.1, "branching_ratio": 0.1, "decay": 1.0},
        ),
        (pp.PoissonLDS(1, bin_width=1.0, inputs=[SOUND]), None),
        (pp.PoissonLDS(1, bin_width=1.0, covariates=[SOUND]), None),
    ],
    ids=["poisson", "glm", "hawkes", "state inputs", "state covariates"],
)
def test_a_covariate_that_ends_is_refused_in_every_family(model, params):
    past, future = pp.Events(np.arange(0.6, 200), (0, 200)).split(100)
    fit = pp.Fit.from_prior(model, past, num_samples=1) if params is None else pp.Fit.from_params(model, past, params)
    for use in (lambda: fit.forecast(200, n=1), lambda: pp.diagnostics.predictive_log_likelihood(fit, future)):
        with pytest.raises(ValueError, match="has no value at"):
            use()


@pytest.mark.parametrize("low", [0, 0.3])
def test_panels_that_widen_with_the_basis_equal_narrow_even_ones(low):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 60, 90)
    times = times[(times < 20) | (times > 21)]
    events = pp.Events(times, (0, 60), channels=rng.integers(2, size=len(times)), gaps=[(20, 21)])
    basis = pp.bases.RaisedCosine(5, (low, 2))
    params = {"baseline": [0.5, 1.0], "weights": rng.normal(0, 0.7, (2, 2, 5))}
    exact = pp.GLM(basis, step=0.002).log_likelihood(events, params)
    assert pp.GLM(basis).log_likelihood(events, params) == pytest.approx(exact, abs=0.01)
