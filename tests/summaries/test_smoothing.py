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


def test_repeated_points_neither_collapse_the_bandwidth_nor_hide_structure():
    rng = np.random.default_rng(0)
    for dim in (1, 2):
        homes = rng.random((200, dim))
        cases = pp.Pattern(np.repeat(homes, 1 + rng.poisson(1.5, 200), axis=0), ((0, 1),) * dim)
        assert summaries.kernel_intensity(cases).bandwidth > 0.1
    # On a full lattice, the structure is all in how often each place repeats.
    wavy = pp.Poisson(lambda x, y: 4000 * (1 + 0.8 * np.sin(12 * x))).simulate({}, SQUARE)
    rounded = pp.Pattern((np.floor(20 * wavy.points) + 0.5) / 20, SQUARE)
    assert 0.02 < summaries.kernel_intensity(rounded).bandwidth < 0.08


def test_summaries_of_repeated_points_equal_the_plain_sums():
    rng = np.random.default_rng(0)
    points = np.repeat(rng.random((40, 2)), rng.integers(1, 4, 40), axis=0)
    n = len(points)
    marks = rng.random(n)
    pattern = pp.Pattern(points, SQUARE, marks={"size": marks})
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(n, np.inf))
    r = np.array([0.0, 0.02, 0.1])
    plain = {"correction": "none"}
    g = (apart.min(axis=1) <= r[:, None]).mean(axis=1)
    np.testing.assert_allclose(summaries.g_function(pattern, r, **plain).values, g)
    assert summaries.g_function(pattern, r).values[0] == pytest.approx(g[0])
    assert summaries.j_function(pattern, r, n_grid=50).values[0] == pytest.approx(1 - g[0])
    assert summaries.k_function(pattern, r).values[0] == pytest.approx(np.sum(apart == 0) / n / (n - 1))
    kernel = np.maximum(1 - ((apart - r[1:, None, None]) / 0.05) ** 2, 0) * 0.75 / 0.05
    plain["half_width"] = 0.05
    weight = kernel.sum(axis=(1, 2))
    expected = {
        summaries.pair_correlation: weight / (2 * np.pi * r[1:] * n * (n - 1)),
        summaries.mark_correlation: kernel @ marks @ marks / weight / marks.mean() ** 2,
        summaries.mark_variogram: np.sum(kernel * (marks[:, None] - marks) ** 2 / 2, axis=(1, 2)) / weight,
    }
    for function, values in expected.items():
        np.testing.assert_allclose(function(pattern, r[1:], **plain).values, values)


def test_tied_times_are_intervals_of_zero():
    events = pp.Events([1, 1, 1, 2, 4], (0, 10))
    assert summaries.interval_distribution(events, [0.5, 1.5]).values == pytest.approx([2 / 5, 3 / 5])
    assert summaries.autocorrelogram(events, [0.5]).values == pytest.approx(3 / (10 * (1 - 0.95**2)))
