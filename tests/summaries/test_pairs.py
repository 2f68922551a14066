import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels import summaries
from ppmodels.summaries import _pairs

from twins import ISLANDS, L_SHAPE, SQUARE

CORRECTIONS = ["none", "border", "isotropic", "translation"]
WINDOWS = {"line": ((0, 2),), "box": ((0, 1), (2, 2.6)), "cube": ((0, 1), (0, 0.7), (0, 0.8)), "islands": ISLANDS}


def uniform(window, rate, seed=0):
    return pp.Poisson().simulate({"rate": rate}, window, seed)


def directions(dim):
    """Evenly spread over the unit sphere."""
    n = {1: 2, 2: 20_000, 3: 60_000}[dim]
    height = 2 * (np.arange(n) + 0.5) / n - 1
    turn = np.pi * (height if dim == 2 else (3 - np.sqrt(5)) * np.arange(n))
    ring = np.column_stack([np.cos(turn), np.sin(turn)])
    return [np.sign(height)[:, None], ring, np.column_stack([ring * np.sqrt(1 - height**2)[:, None], height])][dim - 1]


def slow_weight(pattern, one, other, correction):
    region = pattern._region
    if correction == "isotropic":
        return 1 / region.contains(one + np.linalg.norm(other - one) * directions(pattern.dim)).mean()
    if isinstance(pattern.window, tuple):
        return pattern.area / np.prod(region.sides - np.abs(other - one))
    return pattern.area / (pattern.window & shapely.transform(pattern.window, lambda xy: xy + other - one)).area


@pytest.mark.parametrize("correction", ["isotropic", "translation"])
@pytest.mark.parametrize("window", WINDOWS)
def test_edge_weights_against_sampled_spheres_and_clipped_windows(window, correction):
    points = uniform(WINDOWS[window], 60).points[:12]
    corner = [] if window == "line" else [np.zeros(2) if window == "islands" else np.array(WINDOWS[window])[:, 0]]
    pattern = pp.Pattern([*points, *corner], WINDOWS[window])
    r, n = np.array([0.15, 0.3, 0.55]), len(pattern)
    pairs = [(a, b) for a in pattern.points for b in pattern.points if 0 < np.linalg.norm(a - b) <= r[-1]]
    terms = np.array([(np.linalg.norm(a - b), slow_weight(pattern, a, b, correction)) for a, b in pairs])
    expected = pattern.area / n / (n - 1) * (terms[:, 0] <= r[:, None]) @ terms[:, 1]
    values = summaries.k_function(pattern, r, correction=correction).values
    np.testing.assert_allclose(values, expected, rtol=1e-3 if correction == "isotropic" else 1e-10)


def test_the_table_of_overlaps_is_close_to_exact(monkeypatch):
    pattern = uniform(ISLANDS, 300)
    exact = summaries.k_function(pattern, correction="translation").values
    monkeypatch.setattr(_pairs, "_MOST_EXACT_OVERLAPS", 0)
    tabulated = summaries.k_function(pattern, correction="translation").values
    assert not np.array_equal(exact, tabulated)
    np.testing.assert_allclose(tabulated, exact, rtol=2e-5)


@given(st.integers(1, 3), st.integers(2, 400), st.lists(st.floats(0, 1.5), min_size=1, max_size=6), st.integers(0, 9))
def test_the_cell_list_misses_no_pair(dim, n, r, seed):
    rng = np.random.default_rng(seed)
    points = (rng.random((n, dim)) ** 3).round(2) * [1, 0.05, 4][:dim]
    pattern, r = pp.Pattern(points, [(0, side) for side in [1, 0.05, 4][:dim]]), np.array(r) + 1.2345e-7
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    expected = [(np.sum(distances <= lag) - n) * pattern.area / n / (n - 1) for lag in r]
    np.testing.assert_allclose(summaries.k_function(pattern, r, correction="none").values, expected)


def test_threads_and_polygons_agree_with_the_plain_box():
    pattern = uniform(SQUARE, 4000)
    as_polygon = pp.Pattern(pattern.points, shapely.box(0, 0, 1, 1))
    for correction in ("isotropic", "border"):
        values = [summaries.k_function(each, correction=correction).values for each in (pattern, as_polygon)]
        np.testing.assert_allclose(*values, rtol=1e-10)


@pytest.mark.parametrize("correction", CORRECTIONS[1:])
@pytest.mark.parametrize("window", [SQUARE, L_SHAPE], ids=["square", "L"])
def test_corrected_estimates_are_unbiased_for_poisson(window, correction):
    data = [uniform(window, 200, seed) for seed in range(200)]
    assert np.mean([summaries.k_function(each, [0.1], correction=correction).values for each in data]) == pytest.approx(
        0.0314, rel=0.02
    )
    assert summaries.pair_correlation(data, [0.1], correction=correction).values == pytest.approx(1, abs=0.02)
    assert summaries.k_function(data, [0.1], correction="none").values < 0.0295


CURVES = [summaries.l_function, summaries.pair_correlation, summaries.mark_variogram, summaries.g_function]


@pytest.mark.parametrize("curve", CURVES)
@given(factor=st.sampled_from([100, 0.37, 1e4]), shift=st.floats(-1e3, 1e3), seed=st.integers(0, 9))
def test_row_order_unit_and_origin(curve, factor, shift, seed):
    points, order = pp.datasets.redwood().points, np.random.default_rng(seed).permutation(62)
    points = points * 0.99 + 0.004 * np.random.default_rng(0).random((62, 2)) * [1, -1]  # so that no lag is a tie
    pattern = pp.Pattern(points, ((0, 1), (-1, 0)), marks={"m": np.arange(62)})
    moved = pp.Pattern(
        (points[order] + shift) * factor, (np.array(pattern.window) + shift) * factor, marks={"m": order}
    )
    one, other = curve(pattern), curve(moved)
    np.testing.assert_allclose(other.r, factor * one.r)
    np.testing.assert_allclose(other.values, one.values * (factor if one.name == "L" else 1), rtol=1e-6, atol=1e-9)


def test_lags_with_no_support_are_nan():
    pattern = pp.datasets.cells()
    assert np.isnan(summaries.k_function(pattern, [0.1, 0.6], correction="border").values).tolist() == [False, True]
    assert np.isnan(summaries.k_function(pattern, [0.7, 0.75]).values).tolist() == [False, True]
    assert np.isnan(summaries.pair_correlation(pattern, [0, 0.1]).values).tolist() == [True, False]
    marked = pp.Pattern(pattern.points, SQUARE, marks={"m": np.arange(42)})
    assert np.isnan(summaries.mark_correlation(marked, [0.02, 0.15], half_width=0.02).values).tolist() == [True, False]
    for few in ([], [[0.5, 0.5]]):
        for correction in CORRECTIONS:
            assert np.isnan(summaries.l_function(pp.Pattern(few, SQUARE), correction=correction).values).all()
    assert np.isnan(summaries.g_function(pp.Pattern([], SQUARE)).values).all()


def test_pooling_is_a_ratio_of_sums():
    data, r = [uniform(SQUARE, 30), uniform(L_SHAPE, 100), pp.Pattern([], SQUARE)], [0.1, 0.2]
    weights = [len(each) * (len(each) - 1) / each.area for each in data[:2]]
    expected = np.average([summaries.k_function(each, r).values for each in data[:2]], axis=0, weights=weights)
    np.testing.assert_allclose(summaries.k_function(data, r).values, expected)


def test_every_form_of_intensity():
    pattern, r = pp.datasets.amacrine(), [0.1]
    rates = {"off": 80.0, "on": 100.0}
    fit = pp.Fit.from_params(pp.Poisson(), pattern, {"rate": list(rates.values())})
    at_points = np.array([rates[name] for name in pattern.types])
    values = [
        summaries.k_function(pattern, r, intensity=each, between=("on", "off")).values
        for each in (fit, rates, at_points)
    ]
    plain = summaries.k_function(pattern, r, between=("on", "off")).values
    np.testing.assert_allclose(np.ravel(values), plain[0] * np.prod(pattern._totals()) / pattern.area**2 / 8000)
    assert (
        summaries.k_function(pattern, r, intensity=fit).values == summaries.k_function(pattern, r, intensity=180).values
    )


def test_kinds_of_mark_correlation():
    pattern, r = pp.datasets.longleaf(), [3.0, 10.0]
    marks = pattern.marks["diameter"]
    product, plain, centred = (
        summaries.mark_correlation(pattern, r, kind=k).values for k in ("product", "unnormalised", "centred")
    )
    np.testing.assert_allclose(plain, product * marks.mean() ** 2)
    standard = pp.Pattern(pattern.points, pattern.window, marks={"z": stats.zscore(marks)})
    np.testing.assert_allclose(centred, summaries.mark_correlation(standard, r, kind="unnormalised").values)
    with pytest.raises(ValueError, match="negative"):
        summaries.mark_correlation(standard, r)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": [-1]}, "0 or more"),
        ({"correction": "ripley"}, "isotropic"),
        ({"between": ("on", "of")}, "Did you mean 'off'"),
        ({"between": "on"}, "two types"),
        ({"intensity": np.ones(3)}, "each of the 294"),
        ({"intensity": lambda x, y: x - 0.5}, "positive and finite"),
        ({"intensity": {"on": 1.0}, "between": ("on", "off")}, "no entry for the type 'off'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        summaries.k_function(pp.datasets.amacrine(), **options)


@given(
    st.sampled_from(["none", "isotropic", "translation"]),
    st.integers(2, 900),
    st.sampled_from([1, 2, 12]),
    st.sampled_from([0, 0.05]),
    st.integers(0, 9),
)
def test_even_lags_in_a_rectangle_equal_the_general_engine(correction, n, digits, first, seed):
    """Rounded points lie on the sides, on each other, and exactly a lag apart."""
    points = (np.random.default_rng(seed).random((n, 2)) * [1, 2]).round(digits) + np.array([3, -1])
    pattern = pp.Pattern(points, ((3, 4), (-1, 1)))
    even = np.linspace(first, first + 0.4, 9)
    found = summaries.k_function(pattern, even, correction=correction).values
    uneven = summaries.k_function(pattern, [*even, 0.123], correction=correction).values
    np.testing.assert_allclose(found, uneven[:-1], rtol=1e-10)
