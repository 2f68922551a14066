"""Each family's public process against its model, and processes under a plate against a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density

import ppmodels as pp
from ppmodels import distributions as pd

from twins import HAWKES, SQUARE
from zoo import AFTERSHOCKS, PAIR, STATE, SelfCorrecting, case

pytestmark = pytest.mark.usefixtures("float64")


def test_etas():
    model, events = case("etas")
    process = pd.ETASProcess(**AFTERSHOCKS, threshold=0.0)
    assert process.log_prob(events) == pytest.approx(model.log_likelihood(events, AFTERSHOCKS), abs=1e-4)


@pytest.mark.parametrize("link", ["exp", "identity"])
def test_glm(link):
    events, basis = case("two channels")[1], pp.bases.Boxcar([0, 0.5, 1])
    params = {"baseline": np.array([0.5, 0.4]), "weights": np.linspace(0, 0.3, 8).reshape(2, 2, 2)}
    expected = pp.GLM(basis, link).log_likelihood(events, params)
    assert pd.GLMProcess(**params, basis=basis, link=link).log_prob(events) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "noise", "error"), [("gaussian lds", [0.4] * 3, 1e-9), ("poisson lds", [], 0.01)])
def test_state_space(name, noise, error):
    model, data = case(name)

    def log_prob(transition):
        process = pd.StateSpaceProcess(
            transition, [[0.36]], STATE["loadings"], [1.0] * 3, bin_width=1, signal_noise=noise
        )
        return process.log_prob(data)

    expected = model.log_likelihood(data, STATE | ({"signal_noise": noise} if noise else {}))
    at = np.array([[0.8]])
    assert log_prob(at) == pytest.approx(expected, abs=error * len(data))
    assert jax.grad(log_prob)(at).item() == pytest.approx(
        float(log_prob(at + 1e-5) - log_prob(at - 1e-5)) / 2e-5, rel=1e-4
    )


def test_a_built_in_process_has_the_one_method_too():
    events, at = pp.Hawkes().simulate(HAWKES, (0, 20)), np.array([3.0, 11.0])
    band = pp.Fit.from_params(pp.Hawkes(), events, HAWKES).intensity(at)
    np.testing.assert_allclose(np.exp(pd.HawkesProcess(**HAWKES).log_intensity(events, at)), band.mean)


def in_time(sizes):
    rng = np.random.default_rng(0)
    return [pp.Events(rng.uniform(1, 5 + k, size), (1, 5 + k)) for k, size in enumerate(sizes)]


SHORT = in_time([4, 0, 9])
PLATES = {
    "constant": (pd.PoissonProcess, SHORT),
    "counts": (pd.PoissonProcess, [each.bin(1) for each in SHORT]),
    "channels": (
        lambda u: pd.PoissonProcess(u[..., None] * np.array([1.0, 2.0, 3.0])),
        lambda: [pp.Poisson().simulate({"rate": [1, 2, 3]}, (0, 3), seed) for seed in range(3)],
    ),
    "function": (lambda u: pd.PoissonProcess(lambda t: u * jnp.log(t + 0.5)), SHORT),
    "function of counts": (lambda u: pd.PoissonProcess(lambda t: u * t), [each.bin(1) for each in SHORT]),
    "integral": (lambda u: pd.PoissonProcess(lambda t: u * t, integral=lambda a, b: u * (b**2 - a**2) / 2), SHORT),
    "space": (
        lambda u: pd.PoissonProcess(lambda x, y: u * jnp.exp(x - y)),
        lambda: [pp.Poisson().simulate({"rate": 9}, SQUARE, seed) for seed in range(3)],
    ),
    "hawkes": (lambda u: pd.HawkesProcess(u, 0.4, 2 * u), in_time([4, 1500, 0])),
    "network": (
        lambda u: pd.MultivariateHawkesProcess(u[..., None] * np.ones(2), np.array(PAIR["branching_ratio"]), 2.0),
        lambda: [pp.Hawkes().simulate(PAIR, (0, 20), seed) for seed in range(3)],
    ),
    "own": (lambda u: SelfCorrecting(u, 0.3), in_time([4, 0, 90])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLATES)
def test_a_plate_equals_a_loop(name):
    make, records = PLATES[name]
    records = records() if callable(records) else records

    def plated(u):
        def model():
            with numpyro.plate("record", 3):
                numpyro.sample("events", make(u), obs=records)

        return log_density(model, (), {}, {})[0]

    def looped(u):
        return sum(make(u[k]).log_prob(record) for k, record in enumerate(records))

    u = jnp.array([0.7, 1.1, 0.4])
    for ours, theirs in zip(*(jax.jit(jax.value_and_grad(each))(u) for each in (plated, looped)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    members = make(u).expand((3,)).members(records)
    assert sum(each.log_prob(record) for each, record in zip(members, records, strict=True)) == pytest.approx(looped(u))


def test_mistakes_with_plates_are_named():
    with pytest.raises(ValueError, match="plate has size 2"):
        pd.PoissonProcess(1.0).expand((2,)).log_prob(SHORT)
    with pytest.raises(ValueError, match="numpyro.plate"):
        pd.HawkesProcess(np.ones(3), 0.5, 1.0).log_prob(SHORT)
    with pytest.raises(ValueError, match="numpyro.plate"):
        pd.PoissonProcess(np.ones((3, 1))).log_prob(SHORT)
