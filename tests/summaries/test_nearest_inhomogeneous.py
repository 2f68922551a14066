"""F, G and J where the intensity varies."""

import numpy as np
import pytest
from scipy import stats

import ppmodels as pp

BOX = (0, 1), (0, 1)
R = np.array([0.02, 0.05, 0.08])


def rate(x, y):
    return 100 * np.exp(1.5 * x)


def thinned(pattern, rng):
    is_kept = rng.random(len(pattern)) < rate(*pattern.points.T) / rate(1, 1)
    return pp.Pattern(pattern.points[is_kept], BOX)


def test_g_is_its_definition():
    pattern = thinned(pp.Poisson().simulate({"rate": 450}, BOX), np.random.default_rng(0))
    points = pattern.points
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    margins = np.minimum(points, 1 - points).min(axis=1)
    products = [np.where(distances <= r, 1 - 100 / rate(*points.T), 1).prod(axis=1)[margins > r].mean() for r in R]
    found = pp.summaries.g_function(pattern, R, intensity=rate, least_intensity=100)
    assert found.values == pytest.approx(1 - np.array(products))


def test_a_constant_intensity_gives_the_ordinary_curves():
    pattern = pp.datasets.redwood()
    for function in (pp.summaries.f_function, pp.summaries.g_function):
        found = function(pattern, R + 1e-6, intensity=np.full(len(pattern), 62.0))
        assert found.values == pytest.approx(function(pattern, R + 1e-6, correction="border").values)


def test_j_is_one_for_a_poisson_trend_and_lower_for_clusters():
    rng = np.random.default_rng(1)
    top = rate(1, 1)
    clusters = {"parent_rate": top / 5, "mean_offspring": 5, "scale": 0.03}
    means = []
    for model, params in ((pp.Poisson(), {"rate": top}), (pp.Thomas(), clusters)):
        patterns = [thinned(model.simulate(params, BOX, seed), rng) for seed in range(60)]
        values = [
            pp.summaries.j_function(each, R, n_grid=100, intensity=rate, least_intensity=100).values
            for each in patterns
        ]
        means.append((np.mean(values, axis=0) - 1) / stats.sem(values))
    assert (np.abs(means[0]) < 4).all()
    assert (means[1] < -10).all()
    with pytest.raises(ValueError, match="least_intensity"):
        pp.summaries.f_function(patterns[0], R, intensity=rate, least_intensity=300)
