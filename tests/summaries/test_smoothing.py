import numpy as np
import pytest
import shapely
from scipy import stats

import ppmodels as pp
from ppmodels import summaries

from twins import ISLANDS, SQUARE


def test_bartlett_density_of_a_thomas_process():
    parents, offspring, scale, k = 20, 5, 0.04, np.linspace(0, 100, 11)
    rate = parents * offspring

    def correlation(r):
        return 1 + np.exp(-(r**2) / (4 * scale**2)) / (4 * np.pi * parents * scale**2)

    expected = rate * (1 + offspring * np.exp(-((k * scale) ** 2)))
    np.testing.assert_allclose(
        summaries.spectral_density(correlation, k, rate=rate, r_max=0.6).values, expected, rtol=1e-9
    )
    r = np.linspace(0, 0.5, 501)
    curve = summaries.Curve(r, np.where(r > 0, correlation(r), np.nan), np.ones(501), "pair correlation", rate)
    np.testing.assert_allclose(summaries.spectral_density(curve, k).values, expected, rtol=1e-3)
    assert summaries.spectral_density(summaries.pair_correlation(pp.datasets.redwood())).plot().lines


def test_kernel_estimate_equals_the_double_sum():
    pattern, sd = pp.datasets.swedishpines(), 8.0
    kernels = stats.norm.pdf(pattern.points[:, None] - pattern.points, scale=sd).prod(axis=2)
    inside = (stats.norm.cdf([96, 100], pattern.points, sd) - stats.norm.cdf(0, pattern.points, sd)).prod(axis=1)
    for correction, weights in [("none", 1), ("diggle", 1 / inside), ("uniform", 1 / inside[:, None])]:
        estimate = summaries.kernel_intensity(pattern, sd, correction=correction)
        np.testing.assert_allclose(estimate(*pattern.points.T), (kernels * weights).sum(axis=1))
        np.testing.assert_allclose(estimate.leave_one_out, (kernels * weights * (1 - np.eye(71))).sum(axis=1))
    by_values = summaries.k_function(pattern, intensity=estimate.leave_one_out).values
    np.testing.assert_array_equal(summaries.k_function(pattern, intensity=estimate).values, by_values)


def test_in_a_polygon_it_integrates_to_the_count():
    pattern = pp.Poisson().simulate({"rate": 100}, ISLANDS)
    estimate, at = summaries.kernel_intensity(pattern, 0.1), pattern._region.pixels(0.004)
    assert estimate.intensity(at).mean() * ISLANDS.area == pytest.approx(len(pattern), rel=2e-3)
    assert estimate.plot().collections


def test_the_default_bandwidth_follows_the_structure():
    flat, wavy = (pp.Poisson(lambda x, y, a=a: 800 * (1 + a * np.sin(20 * x))).simulate({}, SQUARE) for a in (0, 0.9))
    assert summaries.kernel_intensity(wavy).bandwidth < 0.06 < 0.1 < summaries.kernel_intensity(flat).bandwidth


@pytest.mark.parametrize("window", [((0, 300),), shapely.Point(0, 0).buffer(10), ((0, 7),) * 3], ids=["1", "2", "3"])
@pytest.mark.parametrize("correction", ["km", "border"])
def test_f_and_g_of_poisson_replicates(window, correction):
    data = [pp.Poisson().simulate({"rate": 1}, window, seed) for seed in range(30)]
    n_grid = {1: 3000, 2: 50, 3: 14}[data[0].dim]
    f = summaries.f_function(data, [0.3, 0.6], correction=correction, n_grid=n_grid)
    for curve in (f, summaries.g_function(data, f.r, correction=correction)):
        np.testing.assert_allclose(curve.values, curve.null, atol=0.025)
