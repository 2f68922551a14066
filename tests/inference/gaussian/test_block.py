"""The Gaussian block of an additive model against its NumPyro program, and its algebra against dense matrices."""

import jax
import numpy as np
import pytest
import shapely
from scipy import integrate, stats

import ppmodels as pp
from ppmodels._matrices._banded import factorised
from ppmodels.inference import Density
from ppmodels.inference.engines.groups._backends import RandomIntercepts
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian
from ppmodels.terms import Detection, Factor, Field, Group, History, Linear, Offset, Smooth

from twins import SQUARE

pytestmark = pytest.mark.usefixtures("float64")
LAGS = pp.bases.Boxcar([0, 0.1, 0.4])


def in_time(n=4, rate=(3, 5)):
    records = [pp.Poisson().simulate({"rate": rate}, (0, 6), seed=k) for k in range(n)]
    return tuple(each.with_attributes(trial=k, side=k % 2, dose=k**2 / 4) for k, each in enumerate(records))


def in_space():
    return (pp.Poisson().simulate({"rate": [40, 60]}, SQUARE),)


def on_streets():
    lines = [shapely.LineString([(0, 0), (1, 0.2), (0.6, 1)]), shapely.LineString([(1, 0.2), (0, 0.9)])]
    return (pp.Poisson().simulate({"rate": 20.0}, pp.LinearNetwork.from_lines(lines, join_crossings=False)),)


CASES = {
    "curves and groups": lambda: (
        {
            "time": Smooth("t", n_basis=6, by="side"),
            "cycle": Smooth("t", period=2, n_basis=5, by="channel"),
            "trial": Group("trial", slopes={"wave": np.sin}),
            "own": History(LAGS, by=("channel", "side")),
            "effort": Offset("dose"),
        },
        in_time(),
    ),
    "groups in the band": lambda: ({"trial": Group("trial", slopes="dose"), "side": Factor("side")}, in_time(12)),
    "bins": lambda: ({"field": Field(n_basis=8), "all": History(LAGS, "all")}, tuple(r.bin(0.1) for r in in_time())),
    "two fields": lambda: (
        {
            "shared": Field(n_basis=4),
            "own": Field(n_basis=5, by="type", anisotropic=True),
            "east": Linear("x", degree=2),
        },
        in_space(),
    ),
    "banded fields": lambda: ({"own": Field(n_basis=(24, 17), degree=1, by="type", anisotropic=True)}, in_space()),
    "a planar field on streets": lambda: ({"field": Field(["x", "y"], n_basis=4), "east": Linear("x")}, on_streets()),
    "detection": lambda: (
        {"field": Field(n_basis=4), "seen": Detection(shapely.LineString([(0.5, 0), (0.5, 1)]), "hazard_rate")},
        in_space(),
    ),
}


def block(name):
    terms, records = CASES[name]()
    model = pp.Additive(terms).frozen(records)
    field = LatentBlocks.of(model, records).blocks[0]
    rng = np.random.default_rng(0)
    hyper = {
        each.name: rng.uniform(0.3, 0.8, each.shape) for each in model.parameters if each.name in field.hyperparameters
    }
    return model, records, field, hyper, 0.05 * rng.standard_normal(field.size)


def dense(matrix, size):
    return np.array([matrix @ unit for unit in np.eye(size)])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_its_likelihood_and_its_derivatives(name):
    model, records, field, hyper, x = block(name)
    value, gradient = field.likelihood(x)
    [(process, _)] = model.sites(field.params(x) | hyper, records)
    assert value == pytest.approx(float(process.log_prob(list(records))), abs=1e-8)
    step = 1e-5 * np.random.default_rng(1).standard_normal(field.size)
    (up, up_slope), (down, down_slope) = field.likelihood(x + step), field.likelihood(x - step)
    assert (up - down) / 2 == pytest.approx(gradient @ step, rel=1e-5)
    if name == "detection":  # its curvature leaves out the second derivatives of the detection function
        return
    assert field.curvature(x) @ step == pytest.approx((down_slope - up_slope) / 2, rel=1e-5, abs=1e-9)
    assert field.remainders(x, 300 * step[None]) == pytest.approx(
        LatentGaussian.remainders(field, x, 300 * step[None]), abs=1e-9
    )

    matrix = field.prior(hyper).matrix + field.curvature(x)
    factor = factorised(matrix)
    whole = dense(matrix, field.size)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    assert factor.solve(gradient) == pytest.approx(np.linalg.solve(whole, gradient), abs=1e-6)
    change = dense(field.curvature(x + step), field.size) - dense(field.curvature(x - step), field.size)
    slope = field.curvature_slope(x, factor.selected_inverse())
    assert slope @ step == pytest.approx(np.sum(np.linalg.inv(whole) * change) / 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curves and groups", "two fields", "banded fields"])
def test_each_precision_inverts_the_covariance_of_the_program(name):
    model, _, _, hyper, _ = block(name)
    for term in (each for each in model.terms.values() if each.gaussian_sites):
        shape = term.parameters[-1].shape[term.by_channel + term.by_label :]
        root = jax.vmap(lambda noise, term=term: term.unwhitened(term.hyper(hyper), noise))(
            np.eye(term.per_level).reshape(-1, *shape)
        )
        root = np.reshape(root, (term.per_level, -1))
        entries = term.own_precision(term.hyper(hyper))
        precision = np.zeros((term.per_level,) * 2)
        if entries.rows is None:
            precision += entries.values.reshape(precision.shape)
        else:
            np.add.at(precision, (entries.rows, entries.columns), entries.values)
        root = root / (term.hyper(hyper)["sd"] if term.is_scaled_by_sd else 1)
        assert root @ precision @ root.T == pytest.approx(np.eye(term.per_level), abs=1e-6)
        assert entries.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.slow
def test_the_linear_terms_have_the_priors_of_the_program():
    records = in_time()
    terms = {"dose": Linear("dose", degree=2, by="channel"), "side": Factor("side"), "trial": Group("trial")}
    model = pp.Additive(terms).frozen(records)
    field = LatentBlocks.of(model, records).blocks[0]
    ours = field.params(np.random.default_rng(0).standard_normal((20_000, field.size)))
    theirs = pp.Fit.from_prior(model, list(records), num_samples=20_000).draws
    both = [
        np.hstack([draws[name].reshape(20_000, -1) for name in ("intercept", "dose", "side")])
        for draws in (ours, theirs)
    ]
    sd = both[1].std(axis=0)
    assert both[0].mean(axis=0) / sd == pytest.approx(both[1].mean(axis=0) / sd, abs=0.04)
    assert np.cov(both[0].T / sd[:, None]) == pytest.approx(np.cov(both[1].T / sd[:, None]), abs=0.06)
    assert set(Density(model, records).positions()) == {
        "standard_dose",
        "side",
        "centred_intercept",
        "trial_sd",
        "whitened_trial",
    }


@pytest.mark.parametrize(("rate", "spread"), [(0.1, 1.5), (0.3, 0.2), (5.0, 0.7)])
def test_each_groups_effect_is_integrated_and_drawn_exactly(rate, spread):
    records = in_time(5, rate)
    marginal = RandomIntercepts.of(
        pp.Additive({"trial": Group("trial"), "dose": Linear("dose")}).frozen(records), records
    )
    x = np.array([0.1, -0.05])
    params = {name: values[0] for name, values in marginal.params(x[None], np.array([spread]), None).items()}
    draws = marginal.params(np.tile(x, (4000, 1)), np.full(4000, spread), np.random.default_rng(0))["trial"]
    grid = np.linspace(-12, 6, 20_001)
    total = 0.0
    for record, own in zip(records, draws.T, strict=True):
        logs = params["intercept"] + params["dose"] * record.attributes["dose"] + grid
        density = np.exp(len(record) * logs - 6 * np.exp(logs)) * stats.norm.pdf(grid, 0, spread)
        shares = integrate.cumulative_trapezoid(density, grid, initial=0)
        total += np.log(shares[-1])
        assert stats.kstest(np.interp(own, grid, shares / shares[-1]), "uniform").pvalue > 1e-3
    value, gradient, hessian = marginal.derivatives(x, spread)
    assert [value, marginal.value(x, spread)] == pytest.approx([total] * 2, abs=1e-4)
    for k, step in enumerate(1e-4 * np.eye(3)):
        up, down = (marginal.derivatives(x + own[:2], spread * np.exp(own[2])) for own in (step, -step))
        assert (up[0] - down[0]) / 2e-4 == pytest.approx(gradient[k], abs=2e-3)
        assert (up[1] - down[1]) / 2e-4 == pytest.approx(hessian[k], rel=2e-3, abs=0.01)


@pytest.mark.slow
def test_three_spreads_by_laplace_match_sampling():
    records = list(in_time(10, 8.0))
    model = pp.Additive({"time": Smooth("t", n_basis=8), "trial": Group("trial", slopes="t")})
    quick, exact = (pp.fit(model, records, method).summary() for method in ("laplace", "mcmc"))
    assert (np.abs(quick["mean"] - exact["mean"]) < 0.2 * exact["sd"]).all()
    assert (np.abs(np.log(quick["sd"] / exact["sd"])) < 0.25).all()
