"""Cluster models: stretched kernels, EM, and the likelihood of held-out points."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ppmodels as pp

from twins import SQUARE, assert_same_fit, reloaded

pytestmark = pytest.mark.slow

TRUTH = {"parent_rate": 25.0, "mean_offspring": 6.0, "scale": 0.04}
FEW = {"parent_rate": 3.0, "mean_offspring": 2.0, "scale": 0.15}
POINTS = np.array([[0.2, 0.3], [0.3, 0.35], [0.8, 0.9], [0.25, 0.2], [0.7, 0.1], [0.85, 0.8]])


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for k in range(len(rest)):
            yield [*rest[:k], [items[0], *rest[k]], *rest[k + 1 :]]


def exact_log_likelihood(model, points, share):
    """A sum over all the ways to group the points by parent, with each parent's place integrated on a grid."""
    from scipy.signal import fftconvolve

    step = 0.004
    line = np.arange(-0.8 + step / 2, 1.8, step)
    grid = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1)

    def density(offsets):
        return model._offspring.density(np.linalg.norm(offsets, axis=-1) / FEW["scale"]) / FEW["scale"] ** 2

    kernel = density(grid[1:, 1:] - grid[len(line) // 2, len(line) // 2])
    mean = share * FEW["mean_offspring"]
    none_more = np.exp(-mean * fftconvolve((np.abs(grid - 0.5) < 0.5).all(axis=-1), kernel / kernel.sum(), "same"))
    weight = FEW["parent_rate"] * step**2
    rates = [mean * density(grid - point) for point in points]
    total = sum(
        np.prod([weight * np.sum(none_more * np.prod([rates[i] for i in group], axis=0)) for group in groups])
        for groups in partitions(list(range(len(points))))
    )
    return np.log(total) - weight * np.sum(1 - none_more)


@pytest.mark.parametrize("model", [pp.Thomas(), pp.MaternCluster()])
def test_the_annealed_score_is_the_exact_likelihood(model):
    whole = pp.Pattern(POINTS, SQUARE)
    known = pp.Fit.from_params(model, pp.Pattern([[0.5, 0.5]], SQUARE), FEW)
    score = pp.diagnostics.predictive_log_likelihood(known, whole)
    expected = exact_log_likelihood(model, POINTS, 1)
    assert 0 < score.monte_carlo_error < 0.1
    assert score.total == pytest.approx(expected, abs=4 * score.monte_carlo_error + 0.01)

    train, test = whole.thin(0.6, seed=1)
    score = pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(model, train, FEW), test)
    # The whole pattern has 1 / 0.6 of the fitted intensity, and its points are dealt at random.
    dealt = len(train) * np.log(0.6) + len(test) * np.log(0.4)
    expected = exact_log_likelihood(model, POINTS, 1 / 0.6) + dealt - exact_log_likelihood(model, train.points, 1)
    assert len(test) > 1
    assert score.total == pytest.approx(expected, abs=4 * score.monte_carlo_error + 0.01)


@pytest.mark.long
def test_replicates_are_fitted_together_and_a_new_one_prefers_the_true_kernel():
    patterns = [pp.Thomas().simulate(TRUTH, SQUARE, seed) for seed in range(3)]
    fit = pp.fit(pp.Thomas(), patterns[:2], num_chains=2, num_samples=500)
    assert (np.abs(fit.summary()["mean"] - list(TRUTH.values())) < 3 * fit.summary()["sd"]).all()
    rivals = (
        fit,
        pp.Fit.from_params(pp.Thomas(), patterns[0], TRUTH | {"scale": 0.1}),
        pp.fit(pp.Poisson(), patterns[:2]),
    )
    scores = [pp.diagnostics.predictive_log_likelihood(each, patterns[2]) for each in rivals]
    assert scores[0].monte_carlo_error < 0.5
    assert scores[0].total > scores[1].total + 5 > scores[2].total


@pytest.mark.long
def test_em_finds_the_peak_of_the_exact_posterior():
    import numpyro.distributions as dist

    prior = dist.LogNormal(np.log(3), 0.3)
    model = pp.MaternCluster(priors=FEW | {"parent_rate": prior})
    rates = np.geomspace(1.5, 6, 15)
    logs = []
    for rate in rates:
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(FEW, "parent_rate", rate)
            logs.append(exact_log_likelihood(model, POINTS, 1) + stats.norm.logpdf(np.log(rate), np.log(3), 0.3))
    mean = np.exp(logs - logsumexp(logs)) @ np.log(rates)
    assert np.log(pp.fit(model, pp.Pattern(POINTS, SQUARE), "em").params["parent_rate"]) == pytest.approx(
        mean, abs=0.06
    )


@pytest.mark.parametrize("family", [pp.Thomas, pp.MaternCluster])
def test_em_lies_in_the_middle_of_the_posterior(family):
    fit = pp.fit(family(), family().simulate(TRUTH, SQUARE), "em")
    assert fit.converged
    for name in TRUTH:
        assert 0.2 < np.mean(fit.draws[name] < fit.params[name]) < 0.8


@pytest.mark.parametrize(("family", "angle"), [(pp.Thomas, 0.7), (pp.MaternCluster, 0.01)])
def test_a_stretched_kernel_is_recovered(family, angle, tmp_path):
    model = family(anisotropic=True)
    truth = TRUTH | {"aspect": 2.5, "angle": angle}
    pattern, parents = model.simulate(truth | {"parent_rate": 2000}, SQUARE, return_parents=True)
    spreads, axes = np.linalg.eigh(np.cov((pattern.points - parents[pattern.marks["parent"]]).T))
    assert np.sqrt(spreads[1] / spreads[0]) == pytest.approx(2.5, rel=0.05)
    assert abs(axes[:, 1] @ [-np.sin(angle), np.cos(angle)]) < 0.02

    fit = pp.fit(model, model.simulate(truth, SQUARE), num_chains=2)
    table = fit.summary()
    errors = table["mean"] - list(truth.values())
    errors["angle"] = np.sin(errors["angle"])
    assert (np.abs(errors) < 3 * table["sd"]).all()
    assert table.loc["angle", "sd"] < 0.15
    assert_same_fit(reloaded(fit, tmp_path), fit)
    assert fit.model.methods == ("mcmc", "em")


def test_a_stretched_kernel_has_its_k():
    model = pp.Thomas(anisotropic=True)
    truth = TRUTH | {"aspect": 4.0, "angle": 2.0}
    r = np.array([0.02, 0.05, 0.12])
    curves = [pp.summaries.k_function(model.simulate(truth, SQUARE, k), r, intensity=150).values for k in range(400)]
    assert (np.abs(np.mean(curves, axis=0) - model.k_function(r, truth)) < 4 * stats.sem(curves)).all()
    round_kernel = pp.Thomas().k_function(r, TRUTH)
    assert (np.abs(np.mean(curves, axis=0) - round_kernel) > 4 * stats.sem(curves)).any()
