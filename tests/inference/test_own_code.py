"""A user's function is taken as it is at each fit, whatever it reads."""

import functools
import gc
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels._core.digest import traced_digest

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
EVENTS = pp.Events(np.arange(1, 21), (0, 40))
POSITIVE = {"rate": dist.LogNormal(0, 3)}
SCALE = 1.0
WEIGHTS = np.ones(2000)
SETTINGS = SimpleNamespace(scale=1.0)


def by_global(t, rate):
    return rate * SCALE + 0 * t


def by_one_entry(t, rate):
    return rate * jnp.asarray(WEIGHTS)[1000 + 0 * t.astype(int)]


def model_function(events):
    rate = numpyro.sample("rate", POSITIVE["rate"])
    numpyro.sample("events", pp.distributions.PoissonProcess(rate * SETTINGS.scale), obs=events)


def log_scale(t):
    return np.full(len(t), np.log(SCALE))


@pytest.fixture
def rescale(monkeypatch):
    def change(scale):
        monkeypatch.setitem(globals(), "SCALE", scale)
        SETTINGS.scale = WEIGHTS[1000] = scale

    yield change
    change(1.0)


MODELS = {
    "global": lambda: pp.Poisson(by_global, priors=POSITIVE),
    "one entry of an array": lambda: pp.Poisson(by_one_entry, priors=POSITIVE),
    "integral": lambda: pp.Poisson(
        by_global, integral=lambda start, end, rate: rate * SCALE * (end - start), priors=POSITIVE
    ),
    "baseline": lambda: pp.Hawkes(
        baseline=pp.Poisson(by_global, priors=POSITIVE), priors={"branching_ratio": 0.0, "decay": 1.0}
    ),
    "offset": lambda: pp.Poisson(offset=log_scale),
    "model function": lambda: model_function,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_refit_follows_what_the_function_reads(name, rescale, compilations):
    model = MODELS[name]()

    def rate(model):
        params = pp.fit(model, EVENTS, "mle", num_samples=2).params
        return params["rate"] if "rate" in params else np.exp(params["intercept"])

    assert rate(model) == pytest.approx(20 / 40, rel=1e-3)
    compilations.clear()
    frozen = pp.fit(model, EVENTS, "mle", num_samples=2).model
    assert not compilations
    rescale(4.0)
    assert rate(model) == pytest.approx(20 / 160, rel=1e-3)
    assert rate(frozen) == pytest.approx(20 / 160, rel=1e-3)


def test_priors_follow_what_they_read(rescale):
    class Scaled(dist.Exponential):
        def sample(self, key, sample_shape=()):
            return SCALE * super().sample(key, sample_shape)

        def log_prob(self, value):
            return super().log_prob(value / SCALE) - jnp.log(SCALE)

    def own(events):
        rate = numpyro.sample("rate", dist.Exponential(1 / SCALE))
        numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)

    for model in (own, pp.Poisson(priors={"rate": Scaled()})):
        rescale(1.0)
        before = pp.Fit.from_prior(model, EVENTS).draws["rate"]
        rescale(4.0)
        assert pp.Fit.from_prior(model, EVENTS).draws["rate"] == pytest.approx(4 * before)


def test_the_digest_sees_inside_loops_rules_and_callbacks(float64):
    def looped(c, x):
        return jax.lax.scan(lambda total, each: (total + each * x, None), 0.0, jnp.array([1.0, c]))[0]

    def nested(c, x):
        return jax.jit(lambda x: jnp.sum(np.append(np.ones(3000), c) * x))(x)

    def by_hand(c, x):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda primals, tangents: (primals[0], c * tangents[0]))
        return identity(x)

    def digest(function, c):
        return traced_digest(jax.value_and_grad(functools.partial(function, c)), 1.0)

    for function in (looped, nested, by_hand, lambda c, x: jax.nn.softplus(x * c)):
        assert digest(function, 2.0) == digest(function, 2.0) != digest(function, 2.0 + 1e-15)

    def calls_back(c, x):
        return x * jax.pure_callback(lambda: np.float64(c), jax.ShapeDtypeStruct((), float))

    assert digest(calls_back, 2.0) != digest(calls_back, 3.0)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts memory maps as Linux lists them")
def test_compiled_code_does_not_pile_up(rescale):
    maps = []
    for k in range(8):
        rescale(10.0 + k)
        pp.Fit.from_prior(model_function, EVENTS)
        gc.collect()
        maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert maps[-1] - maps[3] < 20, maps


@pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning")
@pytest.mark.parametrize("name", ["offset", "model function"])
def test_a_checkpoint_of_a_changed_function_is_refused(name, rescale, tmp_path):
    options = {"num_chains": 1, "num_warmup": 5, "num_samples": 10, "checkpoint": tmp_path / "run.npz"}
    for _ in range(2):
        pp.fit(MODELS[name](), EVENTS, "mcmc", **options)
    rescale(4.0)
    with pytest.raises(ValueError, match="another run"):
        pp.fit(MODELS[name](), EVENTS, "mcmc", **options)


@pytest.mark.slow
def test_workers_follow_a_closure_and_refuse_a_module_that_was_changed(tmp_path, monkeypatch):
    (tmp_path / "exposure.py").write_text("LOG_SCALE = 0.0\ndef offset(t):\n    return LOG_SCALE + 0 * t\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "exposure", raising=False)
    import exposure

    settings = SimpleNamespace()
    model = pp.Poisson(offset=lambda t: np.log(settings.scale) + 0 * t)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for settings.scale in (1.0, 4.0):
            [fit] = pp.fit_many(model, [EVENTS], "mle", executor=pool)
            assert np.exp(fit.params["intercept"]) == pytest.approx(0.5 / settings.scale, rel=1e-3)
        exposure.LOG_SCALE = 1.0
        with pytest.raises(ValueError, match="other values on the workers"):
            pp.fit_many(pp.Poisson(offset=exposure.offset), [EVENTS], "mle", executor=pool)
