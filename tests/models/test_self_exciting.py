import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import ppmodels as pp
from ppmodels.distributions import MultivariateHawkesProcess

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
SPLINE = pp.bases.BSpline(4, 2, domain=(0, 2.5))
COMMON = {"baseline": np.array([0.4, 0.2]), "branching_ratio": np.array([[0.3, 0.1], [0.5, 0.2]])}
SHARES = np.array([0.1, 0.5, 0.3, 0.1])
# The model, its kernel's parameters, and the kernel written out for a target.
KERNELS = {
    "shared": (pp.Hawkes(), {"decay": 1.5}, lambda t, c: 1.5 * np.exp(-1.5 * t)),
    "per target": (
        pp.Hawkes(decay_per_target=True),
        {"decay": [1, 4]},
        lambda t, c: (1 + 3 * c) * np.exp(-(1 + 3 * c) * t),
    ),
    "sum": (
        pp.Hawkes("sum_of_exponentials"),
        {"decay": [0.5, 6], "shares": [0.4, 0.6]},
        lambda t, c: 0.2 * np.exp(-0.5 * t) + 3.6 * np.exp(-6 * t),
    ),
    "power law": (pp.Hawkes("power_law"), {"c": 0.2, "p": 1.8}, lambda t, c: 0.8 * 0.2**0.8 * (t + 0.2) ** -1.8),
    "spline": (
        pp.Hawkes(SPLINE),
        {"shares": SHARES},
        lambda t, c: (t <= 2.5) * (SPLINE.design(t) @ (SHARES / SPLINE.integrals())),
    ),
}


def slow_intensity(t, target, whole, kernel):
    earlier = whole.times < t
    ratios = COMMON["branching_ratio"][target, whole._codes[earlier]]
    return COMMON["baseline"][target] + np.sum(ratios * kernel(t - whole.times[earlier], target))


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_equals_the_double_sum_with_ties_history_and_replicates(name):
    model, shape, kernel = KERNELS[name]
    wholes = [
        pp.Events([0.2, 0.9, 1, 2, 2, 2.3, 5.5], (0, 6), channels=[0, 1, 0, 0, 1, 1, 0]),
        pp.Events([0.5], (0, 2), channels=[1]),
    ]
    wholes[1] = wholes[1]._with_names((0, 1))
    data, expected = [wholes[0].between(1, 6, history=True), wholes[1]], 0
    for record, whole in zip(data, wholes, strict=True):
        expected += sum(
            np.log(slow_intensity(t, c, whole, kernel)) for t, c in zip(record.times, record._codes, strict=True)
        )
        cuts = np.add.outer(whole.times, [0, 1.25, 2.5]).ravel()
        for c in (0, 1):
            expected -= integrate.quad(slow_intensity, *record.window, (c, whole, kernel), points=cuts, limit=200)[0]
    fit = pp.Fit.from_params(model, data, COMMON | shape)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert fit.to_arviz().log_likelihood["events"].values.sum() == pytest.approx(expected, abs=1e-5)
    branching = fit.branching()[0]
    np.testing.assert_allclose(branching.background + branching.parents.sum(axis=1), 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_simulations_pass_rescaling_and_em_finds_the_laplace_mode(name):
    model, shape, _ = KERNELS[name]
    events = model.simulate(COMMON | shape, (0, 600))
    assert pp.diagnostics.time_rescaling(pp.Fit.from_params(model, events, COMMON | shape)).p_value > 0.005
    fit, em = (pp.fit(model, events, method, num_samples=20) for method in ("laplace", "em"))
    assert em.objective[-1] == pytest.approx(fit.objective[-1], abs=1e-5) and (np.diff(em.objective) > -1e-9).all()
    assert (
        np.abs(fit.params["branching_ratio"] - COMMON["branching_ratio"])
        < 4 * fit.draws["branching_ratio"].std(axis=(0, 1))
    ).all()
    assert len(pp.diagnostics.kernels(fit).plot().axes) == 4


@pytest.mark.slow
def test_the_fused_hessian_equals_automatic_differentiation(float64):
    events = pp.Hawkes().simulate(COMMON | {"decay": 1.5}, (0, 100)).between(10, 100, history=True)

    def log_prob(theta, fused):
        decay = theta[6] if fused else jnp.full(2, theta[6])
        return MultivariateHawkesProcess(theta[:2], theta[2:6].reshape(2, 2), decay).log_prob(events)

    theta = jnp.array([0.3, 0.3, 0.2, 0.15, 0.4, 0.3, 2.0])
    for transform in (jax.grad, jax.hessian):
        np.testing.assert_allclose(
            *(jax.jit(transform(log_prob), static_argnums=1)(theta, f) for f in (True, False)), rtol=1e-8, atol=1e-9
        )


def test_nearly_empty_replicates():
    data = [pp.Events([1, 2], (0, 5), channels=[0, 0], channel_names=[0, 1]), pp.Events([], (0, 5))]
    fit = pp.fit(pp.Hawkes(), data)
    assert np.isfinite(fit.summary().to_numpy()).all()
    params = COMMON | {"decay": 1.0}
    assert pp.Hawkes().log_likelihood(data, params) == pytest.approx(
        pp.Hawkes().log_likelihood(data[0], params) - 0.6 * 5
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "mle"])
def test_one_link_among_three_channels_and_a_mask(method):
    matrix = np.zeros((3, 3))
    matrix[1, 0] = 0.6
    events = pp.Hawkes().simulate({"baseline": [0.5, 0.3, 0.4], "branching_ratio": matrix, "decay": 3.0}, (0, 9000))
    found = pp.fit(pp.Hawkes(), events, method).params["branching_ratio"]
    assert np.abs(found - matrix).max() < 0.08
    masked = pp.fit(pp.Hawkes(mask=np.tril(np.ones((3, 3)), -1)), events, method)
    assert not np.triu(masked.draws["branching_ratio"]).any() and masked.params["branching_ratio"][1, 0] > 0.5
    if method == "laplace":
        sparse, flat = (
            pp.fit(model, events).params["branching_ratio"]
            for model in (pp.Hawkes(sparsity=0.002), pp.Hawkes(priors={"branching_ratio": dist.HalfNormal(0.5)}))
        )
        assert sparse[1, 0] > 0.5
        assert max(sparse[matrix == 0].sum(), found[matrix == 0].sum()) < flat[matrix == 0].sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [pp.Poisson(pp.bases.BSpline(8)), pp.LGCP(10)], ids=["spline", "field"])
def test_a_trend_is_not_mistaken_for_excitation(baseline):
    trend = pp.Poisson(lambda t: 2 * np.exp(1.2 * np.sin(t / 25)))
    events = pp.Hawkes(baseline=trend).simulate({"branching_ratio": 0.3, "decay": 10.0}, (0, 200))
    assert pp.fit(pp.Hawkes(), events).params["branching_ratio"] > 0.45
    fit = pp.fit(pp.Hawkes(baseline=baseline), events, num_samples=100)
    assert fit.params["branching_ratio"] == pytest.approx(0.3, abs=0.1) and pp.diagnostics.check(fit).passed


def test_forecasts_of_several_channels_use_the_history():
    past = pp.Events([9.5, 9.9], (0, 10), channels=[0, 1])
    fit = pp.Fit.from_params(pp.Hawkes(), past, COMMON | {"decay": 1.0})
    counts = np.array([future._totals() for future in fit.forecast(11, n=3000)])
    base, matrix = COMMON.values()

    def flow(_, state):  # the mean excitation by source, and the mean counts
        rate = base + matrix @ state[:2]
        return np.append(rate - state[:2], rate)

    expected = integrate.solve_ivp(flow, (0, 1), [*np.exp([-0.5, -0.1]), 0, 0], rtol=1e-8).y[2:, -1]
    assert (np.abs(counts.mean(axis=0) - expected) < 4 * stats.sem(counts)).all()


def test_the_network_and_its_stability():
    model, params = pp.Hawkes(), COMMON | {"decay": 1.5}
    found = pp.diagnostics.network(pp.fit(model, model.simulate(params, (0, 2000))))
    assert found.spectral_radius.mean == pytest.approx(
        np.abs(np.linalg.eigvals(COMMON["branching_ratio"])).max(), abs=0.06
    )
    assert found.probability_unstable == 0 and len(found.plot().patches) == 12
    unstable = params | {"branching_ratio": 3 * COMMON["branching_ratio"]}
    fit = pp.Fit.from_params(model, model.simulate(params, (0, 1000)), unstable)
    assert pp.diagnostics.network(fit).probability_unstable == 1
    with pytest.raises(pp.ExplosionError, match="cap of"):
        fit.simulate()
    with pytest.raises(ValueError, match="unstable"):
        pp.diagnostics.wave_spectrum(fit, [0, 1])


@pytest.mark.slow
def test_a_wave_on_a_ring():
    ring = {"baseline": np.full(16, 0.2), "branching_ratio": 0.9 * np.roll(np.eye(16), 1, axis=0), "decay": 20.0}
    events = pp.Hawkes().simulate(ring, (0, 150))
    spectrum = pp.diagnostics.wave_spectrum(
        pp.Fit.from_params(pp.Hawkes(), events, ring), np.arange(16), cross_spectrum=True
    )
    transfer = 0.9 * 20 / (20 + 2j * np.pi * spectrum.frequencies[:, None])
    np.testing.assert_allclose(spectrum.power, 2 / np.abs(1 - transfer * np.exp(1j * spectrum.wave_vectors.T)) ** 2)
    np.testing.assert_allclose(np.trace(spectrum.cross_spectrum, axis1=1, axis2=2).real, spectrum.power.sum(axis=1))
    fitted = pp.diagnostics.wave_spectrum(pp.fit(pp.Hawkes(mask=ring["branching_ratio"] > 0), events), np.arange(16))
    for each in (spectrum, fitted):
        peak = each.peaks().iloc[0]
        assert peak["wave_vector"] == pytest.approx([2 * np.pi / 16]) and peak["speed"] == pytest.approx(18, abs=1)
    assert peak["speed_lower"] < spectrum.peaks()["speed"][0] < peak["speed_upper"] and fitted.plot().collections
    assert pp.diagnostics.wave_spectrum(pp.Fit.from_params(pp.Hawkes(), events, ring), -np.arange(16)).peaks()[
        "direction"
    ][0] == [-1]


@pytest.fixture(scope="module")
def miyagi(shared):
    table = np.genfromtxt(shared / "data" / "miyagi.csv", delimiter=",", names=True)
    events = pp.Events(table["time"] / 86400, (0, 18.68), marks={"magnitude": table["magnitude"]})
    return events.select(table["magnitude"] >= 2.5).between(0.01, 18.68, history=True)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("mle", {}), ("em", {"use_priors": False})])
def test_etas_matches_sapp_on_miyagi(miyagi, reference, method, options):
    [entry] = [each for each in reference("temporal")["fits"] if each["id"] == "etas_miyagi_free_mu"]
    fit, expected = pp.fit(pp.ETAS(2.5, detection=None), miyagi, method, **options), entry["parameters"]
    assert fit.log_likelihood == pytest.approx(entry["log_likelihood"], abs=1e-4)
    values = [expected["mu"], entry["K_if_reference_magnitude_is_2_5"], expected["alpha"], expected["c"], expected["p"]]
    np.testing.assert_allclose(list(fit.params.values()), values, rtol=5e-3)


@pytest.mark.slow
def test_etas_hawkes_and_poisson_are_ranked_on_miyagi(miyagi):
    models = {"poisson": pp.Poisson(), "hawkes": pp.Hawkes(), "etas": pp.ETAS(detection=None)}
    table = pp.compare({name: pp.fit(model, miyagi, num_samples=100) for name, model in models.items()}, n_blocks=20)
    assert list(table.index) == ["etas", "hawkes", "poisson"]


@pytest.mark.slow
def test_etas_equals_the_double_sum_and_simulates_itself():
    truth = {"baseline": 0.5, "productivity": 0.03, "alpha": 1.2, "c": 0.02, "p": 1.2}
    model = pp.ETAS(3.0, b_value=1.0)
    events = model.simulate(truth, (0, 600))
    sizes, lags = events.marks["magnitude"] - 3, np.subtract.outer(events.times, events.times)
    assert stats.kstest(sizes * np.log(10), "expon").pvalue > 0.005
    strengths = 0.03 * np.exp(1.2 * sizes)
    rates = 0.5 + ((lags > 0) * (np.abs(lags) + 0.02) ** -1.2) @ strengths
    mass = strengths @ (0.02**-0.2 - (600 - events.times + 0.02) ** -0.2) / 0.2
    known = pp.Fit.from_params(model, events, truth)
    assert known.log_likelihood == pytest.approx(np.log(rates).sum() - 300 - mass, abs=1e-4)
    assert (
        pp.diagnostics.time_rescaling(known).p_value > 0.005
        and known.forecast(700, n=1)[0].marks["magnitude"].min() >= 3
    )
    hours = pp.Events(24 * events.times, (0, 24 * 600), marks=events.marks)
    one, other = (pp.fit(model, each, num_samples=10).params for each in (events, hours))
    assert (other["p"], other["c"]) == pytest.approx((one["p"], 24 * one["c"]), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pp.ETAS(3.0), r"below the threshold of 3.*select"),
        (lambda: pp.ETAS(mark="size"), "mark for the magnitudes 'size'"),
        (lambda: pp.Hawkes("gaussian"), "power_law"),
        (lambda: pp.Hawkes(pp.bases.BSpline(5)), "needs a domain"),
        (lambda: pp.Hawkes(baseline=0.5), "priors"),
        (lambda: pp.Hawkes(mask=np.eye(2)), "1 channel"),
        (lambda: pp.Hawkes("power_law", priors={"p": dist.LogNormal()}), "p must"),
    ],
)
def test_bad_models_are_named(quakes, build, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(build(), quakes)


@pytest.mark.parametrize("model", [pp.ETAS(0.0), pp.Hawkes("power_law"), pp.GLM(pp.bases.Boxcar(1))])
def test_errors_about_channels_name_no_private_class(model):
    trades = pp.Events([1, 2, 3, 4], (0, 5), channels=list("abab"), marks={"size": [1, 2, 1, 3]})
    frozen = pp.Fit.from_prior(model, trades.pooled(), num_samples=1)
    for data in (trades, pp.datasets.redwood()):
        with pytest.raises(ValueError, match="pooled|describes") as error:
            frozen.model.log_likelihood(data, frozen.params)
        assert "SelfExciting" not in str(error.value) and "GLMProcess" not in str(error.value)
