"""A process that gives only its ``log_intensity``."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaincc, gammaln
from scipy import stats

import ppmodels as pp
from ppmodels.distributions import PointProcess

from twins import hawkes_compensator, hawkes_log_likelihood
from zoo import SelfCorrecting, case, self_correcting

pytestmark = pytest.mark.usefixtures("float64")


def exact_compensator(events, at, growth, drop):
    edges = np.minimum(np.concatenate([events.window[:1], events.times, [np.inf]]), np.asarray(at)[:, None])
    pieces = jnp.diff(jnp.exp(growth * edges)) / growth * jnp.exp(-drop * np.arange(len(events) + 1))
    return pieces.sum(axis=1)


class Exact(SelfCorrecting):
    def compensator(self, events, at):
        return exact_compensator(events, at, self.growth, self.drop)


class AllPairs(PointProcess):
    def __init__(self, baseline, branching_ratio, decay):
        super().__init__()
        self.baseline, self.ratio, self.decay = baseline, branching_ratio, decay

    def log_intensity(self, events, at):
        lags = np.subtract.outer(at, events.times)
        return jnp.log(
            self.baseline + self.ratio * self.decay * jnp.sum((lags > 0) * jnp.exp(-self.decay * abs(lags)), 1)
        )


class GammaRenewal(PointProcess):
    def __init__(self, shape, rate):
        super().__init__()
        self.concentration, self.rate = shape, rate

    def log_intensity(self, events, at):
        since = at - np.append(events.window[0], events.times)[np.searchsorted(events.times, at)]
        x, k = self.rate * np.maximum(since, 1e-12), self.concentration
        return jnp.log(self.rate) + (k - 1) * jnp.log(x) - x - gammaln(k) - jnp.log(gammaincc(k, x))


def known(process, data):
    return pp.Fit.from_params(lambda events: numpyro.sample("events", process, obs=events), data, {})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SelfCorrecting, Exact])
def test_the_likelihood_and_the_compensator_are_the_closed_forms(kind):
    events = case("self-correcting")[1]
    logs = np.sum(events.times - 0.5 * np.arange(len(events)))
    assert kind(1.0, 0.5).log_prob(events) == pytest.approx(
        float(logs - exact_compensator(events, [40], 1, 0.5)[0]), abs=1e-8
    )
    at = np.array([0.0, 3.3, events.times[20], 40.0])
    np.testing.assert_allclose(kind(1.0, 0.5).compensator(events, at), exact_compensator(events, at, 1, 0.5), atol=1e-8)


@pytest.mark.slow
def test_quadrature_follows_a_kernel_far_shorter_than_the_gaps():
    params = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 3000.0}
    events = pp.Hawkes().simulate(params, (0, 40))
    expected = hawkes_log_likelihood(events, **params)
    assert abs(AllPairs(**params).log_prob(events) - expected) > 0.1
    fit = known(AllPairs(**params), events)
    assert fit.log_likelihood == pytest.approx(expected, abs=0.05)
    assert fit.expected_count((0, 25)).mean == pytest.approx(hawkes_compensator(25.0, events, **params), abs=0.05)


def test_history_drives_the_later_part():
    events = case("self-correcting")[1]
    later = events.between(25, 40, history=True)
    for process in (SelfCorrecting(1.0, 0.5), Exact(1.0, 0.5)):
        assert process.log_prob(events.split(25)[0]) + process.log_prob(later) == pytest.approx(
            process.log_prob(events)
        )


@pytest.mark.slow
def test_simulations_follow_the_density():
    events = SelfCorrecting(1.0, 0.5).simulate((0, 500), seed=1)
    gaps = np.diff(SelfCorrecting(1.0, 0.5).compensator(events, events.times))
    assert stats.kstest(gaps, "expon").pvalue > 0.001
    bursty = GammaRenewal(0.5, 1.0).simulate((0, 400))
    assert stats.kstest(np.diff(bursty.times), stats.gamma(0.5).cdf).pvalue > 0.001


def test_several_channels():
    class Alternating(PointProcess):
        n_channels = 2

        def log_intensity(self, events, at):
            last = np.append(0, events.channels)[np.searchsorted(events.times, at)]
            return np.log(np.where(last[:, None] == np.arange(2), 0.2, 2.0))

    events = Alternating().simulate((0, 300))
    switches = np.sum(np.diff(np.append(0, events.channels)) != 0)
    assert switches / len(events) == pytest.approx(2 / 2.2, abs=0.04)
    expected = switches * np.log(2) + (len(events) - switches) * np.log(0.2) - 2.2 * 300
    assert Alternating().log_prob(events) == pytest.approx(expected)


@pytest.mark.slow
def test_forecasts_checks_and_comparison_follow():
    events = case("self-correcting")[1]
    fit = pp.fit(self_correcting, events, num_samples=100)
    assert fit.params["growth"] / fit.params["drop"] == pytest.approx(2, abs=0.1)
    # Far less variable than a Poisson count of 40, and only if the history is used.
    counts = np.array([len(each) for each in fit.forecast(60, n=60)])
    assert abs(counts.mean() - 40) < 3 and counts.std() < 4
    assert pp.diagnostics.check(fit).passed
    assert pp.compare({"poisson": pp.fit(pp.Poisson(), events), "own": fit}, n_blocks=10).index[0] == "own"
    wrong = known(SelfCorrecting(1.0, 0.56), events)
    assert pp.diagnostics.time_rescaling(wrong).rejected


@pytest.mark.long
def test_a_renewal_process_as_a_hazard_or_as_intervals():
    intervals = np.random.default_rng(0).gamma(1.8, 0.05, 120)
    events = pp.Events(np.cumsum(intervals), (0, intervals.sum() + 1e-9))

    def parameters():
        return numpyro.sample("shape", dist.LogNormal(0, 0.5)), numpyro.sample("rate", dist.LogNormal(3, 0.5))

    def hazard(events):
        numpyro.sample("events", GammaRenewal(*parameters()), obs=events)

    def plain(events):
        numpyro.sample("intervals", dist.Gamma(*parameters()), obs=np.diff(events.times, prepend=0))

    shape = stats.gamma.fit(intervals, floc=0)[0]
    assert pp.fit(hazard, events, "mle", num_samples=10).params["shape"] == pytest.approx(shape, rel=2e-3)
    fit = pp.fit(plain, events, "mle")
    assert fit.params["shape"] == pytest.approx(shape, rel=1e-4) and "shape" in repr(fit)
    with pytest.raises(ValueError, match="log_intensity"):
        fit.simulate()


def test_mistakes_are_named():
    events = case("self-correcting")[1]

    class Peeking(SelfCorrecting):
        def log_intensity(self, events, at):
            return self.growth * at - self.drop * np.searchsorted(events.times, at, side="right")

    class Doubled(Exact):
        def compensator(self, events, at):
            return 2 * super().compensator(events, at)

    class Scalar(PointProcess):
        def log_intensity(self, events, at):
            return 0.0

    for process, message in [
        (Peeking(1, 0.5), "strictly before"),
        (Doubled(1, 0.5), "Correct the"),
        (Scalar(), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            known(process, events)
    with pytest.raises(NotImplementedError, match="must define log_intensity"):
        PointProcess().log_prob(events)
