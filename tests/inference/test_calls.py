"""``pp.fit`` at its edges: ArviZ, bad calls, and compilation."""

import arviz as az
import jax
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import ppmodels as pp

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")


@pytest.mark.filterwarnings("ignore:.*Pareto")
@pytest.mark.long
def test_arviz_takes_the_exports_as_they_are(quakes):
    exports = {"poisson": pp.fit(pp.Poisson(), quakes, "mle").to_arviz()}
    exports["hawkes"] = pp.fit(pp.Hawkes(), quakes, "mcmc", num_samples=300, num_chains=2).to_arviz()
    assert {"diverging", "energy", "lp"} <= set(exports["hawkes"].sample_stats.data_vars)
    assert exports["hawkes"].observed_data["events"].sum() == len(quakes)
    assert az.loo(exports["hawkes"]).n_data_points == 100
    assert list(az.compare(exports).index) == ["hawkes", "poisson"]
    predicted = exports["poisson"].posterior_predictive["events"]
    assert predicted.shape == (4, 50, 100) and predicted.mean() == pytest.approx(len(quakes) / 100, rel=0.02)
    for name in (
        ("plot_ppc", "plot_dist_comparison") if az.__version__ < "1" else ("plot_ppc_dist", "plot_prior_posterior")
    ):
        assert getattr(az, name)(exports["poisson"]) is not None


@pytest.mark.slow
def test_plain_numpyro_runs_a_model(coal, float64):
    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(pp.Hawkes()), num_warmup=300, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0), coal)
    assert sampler.get_samples()["branching_ratio"].mean() == pytest.approx(0.75, abs=0.06)
    assert "branching_ratio -> events" in numpyro.render_model(pp.Hawkes(), (coal,)).source


def test_float32_is_refused(coal):
    model, params = pp.Hawkes(priors={"baseline": 0.85, "branching_ratio": 0.5, "decay": 1.7}), {}
    with pytest.raises(ValueError, match=r"numpyro.enable_x64\(\)"):
        log_density(model, (coal,), {}, params)
    with pytest.raises(ValueError, match="float32"):
        pp.distributions.HawkesProcess(0.85, 0.5, 1.7).compensator(coal, [1900.0])
    with jax.enable_x64(True):
        assert log_density(model, (coal,), {}, params)[0] == pytest.approx(-72.57843, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((pp.Poisson(), "em"), {}, "no method 'em'.*laplace, mle, mcmc, svi"),
        ((pp.Poisson(), None), {"num_sample": 3}, "Did you mean 'num_samples'"),
        ((pp.Poisson(), None), {"num_chains": 0}, "num_chains"),
        ((pp.Poisson(), "mle"), {"max_iter": 0}, "max_iter"),
        ((pp.Poisson(), "mcmc"), {"num_warmup": -1}, "num_warmup"),
        ((pp.Poisson, None), {}, "an instance"),
    ],
)
def test_bad_calls_fail_before_any_compiling(arguments, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        pp.fit(arguments[0], pp.Events([1.0], (0, 2), channels=["uncompiled"]), arguments[1], **options)
    assert not compilations


def test_bad_data(coal):
    with pytest.raises(ValueError, match=r"pp.Events\(times"):
        pp.fit(pp.Poisson(), coal.times)
    with pytest.raises(ValueError, match="describes Events"):
        pp.fit(pp.Hawkes(), coal.bin(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "prior"), [("laplace", dist.Exponential), ("em", dist.Chi2), ("mcmc", dist.HalfCauchy)]
)
def test_similar_data_do_not_compile_again(method, prior, compilations):
    def run(seed, end):
        events = pp.Hawkes().simulate({"baseline": 1, "branching_ratio": 0.6, "decay": 3}, (0, end), seed)
        model = pp.Hawkes(priors={"decay": prior(1 + seed)})
        pp.diagnostics.check(pp.fit(model, events, method, seed=seed))

    run(0, 200)
    assert compilations
    compilations.clear()
    run(1, 300)
    assert not compilations
