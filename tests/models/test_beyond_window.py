"""A fit evaluated outside its window, and with its covariates held."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.bases import BSpline, Polynomial, Tensor
from ppmodels.bases._extended import extended, numbers_of
from ppmodels.diagnostics.comparison._held_out import held_out
from ppmodels.diagnostics.comparison._predictive import _by_evidence
from ppmodels.domains._region import mesh
from ppmodels.terms.field._continuation import Continuation
from ppmodels.terms.field._priors import BandedMatern, DenseMatern, PSpline, _field_variance, _squares, matern

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
FIELD = {"intercept": 1.0, "length_scale": 8.0, "field_sd": 0.7}
KNOWN = FIELD | {"weights": np.linspace(0, 1.5, 30)}
PAST = pp.Events([10.0, 50.0, 90.0], (0, 100))
# The mean rate where the fitted weights have no say.
PRIOR_RATE = np.exp(1 + 0.7**2 / 2)


class UnitNoise:
    def __init__(self, k):
        self.k = k

    def standard_normal(self, n):
        return 1.0 * (np.arange(n) == self.k)


def dense_covariance(prior, basis, length_scale):
    if not isinstance(prior, PSpline):
        distances = np.sqrt(_squares(basis, basis.greville).sum(axis=-1))
        correlation = matern(distances, length_scale, 1.5) + 1e-6 * np.eye(basis.n_basis)
        return correlation / _field_variance(prior.arrays, length_scale, np)
    # The inverse of the precision on a lattice so much larger that its ends do not matter.
    margin = 40 if basis.dim == 1 else 8
    lattice = Tensor(*(BSpline(size + 2 * margin) for size in basis.shape))
    penalty = lattice.penalty(2, [(length_scale / factor._spacing) ** 4 for factor in basis.factors]).toarray()
    kept = np.ravel_multi_index(tuple(mesh([margin + np.arange(size) for size in basis.shape]).T), lattice.shape)
    variance = prior.arrays["shares"] @ (1 / (1 + length_scale**4 * prior.arrays["roughness"]))
    return np.linalg.inv(np.eye(len(penalty)) + penalty)[np.ix_(kept, kept)] / variance


@pytest.mark.parametrize(
    ("kind", "factors", "box", "tolerance"),
    [
        (DenseMatern, [BSpline(20)], [(-0.5, 3)], 1e-4),
        (BandedMatern, [BSpline(20, 0)], [(30, 31)], 1e-4),
        (PSpline, [BSpline(20)], [(-0.5, 2)], 1e-4),
        (DenseMatern, [BSpline(10), BSpline(10)], [(-0.3, 1.6), (0, 1.4)], 1e-4),
        (BandedMatern, [BSpline(8, periodic=True), BSpline(10)], [(-3, 3), (0, 2)], 1e-4),
        (PSpline, [BSpline(8), BSpline(8)], [(0, 1.5), (-0.3, 1)], 2e-3),
        (DenseMatern, [BSpline(5, 1)] * 3, [(0, 1.5), (0, 1.2), (0, 1)], 1e-4),
        # These are so large that each weight is conditioned on some of its neighbours only.
        (DenseMatern, [BSpline(10), BSpline(10)], [(-1, 3), (0, 3.5)], 0.05),
        (BandedMatern, [BSpline(12, periodic=True), BSpline(10)], [(0, 1), (0, 12)], 0.05),
    ],
)
def test_the_continuation_is_the_dense_gaussian_conditional(kind, factors, box, tolerance):
    prior = kind(Tensor(*factors).over([(0, 1)] * len(factors)), 1.5)
    continuation = Continuation(prior, np.array([box], dtype=float), 0.2)
    old = continuation.fitted
    new = continuation.order
    joint = 0.7**2 * dense_covariance(prior, continuation.basis, 0.2)
    slopes = np.linalg.solve(joint[np.ix_(old, old)], joint[np.ix_(old, new)]).T
    weights = np.linalg.cholesky(joint[np.ix_(old, old)]) @ np.random.default_rng(0).standard_normal(len(old))

    def continued(weights, rng):
        return continuation.drawn(weights, 0.2, 0.7, rng).ravel()[new]

    root = np.array([continued(0 * weights, UnitNoise(k)) for k in range(len(new))])
    np.testing.assert_allclose(continued(weights, None), slopes @ weights, atol=tolerance)
    expected = joint[np.ix_(new, new)] - slopes @ joint[np.ix_(old, new)]
    np.testing.assert_allclose(root.T @ root, expected, atol=tolerance)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 3), st.floats(-50, 0.5), st.floats(0.5, 50))
def test_an_extended_spline_is_unchanged_inside_and_sums_to_one_outside(degree, low, high):
    inner = BSpline(7, degree, domain=(0, 1))
    [wider] = extended(Tensor(inner), np.array([[[low, low]], [[high, high]]])).factors
    old = (numbers_of(wider) >= 0) & (numbers_of(wider) < 7)
    inside = np.linspace(0, 1, 12)
    np.testing.assert_allclose(wider.design(inside)[:, old], inner.design(inside), atol=1e-12)
    assert wider.design([low, high]) @ wider.greville == pytest.approx([low, high], abs=1e-6 if degree else 0.072)
    assert wider.design([low, high]).sum(axis=1) == pytest.approx(1)


@pytest.fixture(scope="module")
def known():
    return pp.Fit.from_params(pp.LGCP(30), PAST, KNOWN)


@pytest.fixture(scope="module")
def halves():
    past, future = pp.LGCP(60).simulate(FIELD, (0, 200)).split(100)
    return pp.fit(pp.LGCP(30), past, num_samples=250), future


def test_bands_are_continuous_at_the_edge_and_widen_to_the_prior(known):
    band = known.intensity([100, 100.0001, 300, -1e6])
    assert [*band.lower[:2], *band.upper[:2]] == pytest.approx([np.exp(2.5)] * 4, rel=1e-3)
    assert (
        pytest.approx(np.tile(1 + 0.7 * 1.645 * np.array([-1, 1]), (2, 1)), abs=0.15)
        == np.log([band.lower[2:], band.upper[2:]]).T
    )
    np.testing.assert_array_equal(known.intensity([100, 100.0001, 300, -1e6]).mean, band.mean)
    assert known.exceedance([300], np.e) == pytest.approx(0.5, abs=0.05)


def test_each_draw_is_continued_with_its_own_hyperparameters(known):
    draws = {name: np.repeat(values, 2, axis=1) for name, values in known.draws.items()}
    draws |= {
        "length_scale": np.array([[8.0, 1e4]]),
        "field_sd": np.array([[1e-6, 1e-6]]),
        "weights": np.ones((1, 2, 30)),
    }
    band = known._with_draws(draws).intensity([200])
    assert [band.lower[0], band.upper[0]] == pytest.approx(np.exp([1, 2]), rel=0.02)


def test_counts_forecasts_and_simulations_return_to_the_prior(known):
    assert known.expected_count((200, 1200)).mean == pytest.approx(1000 * PRIOR_RATE, rel=0.02)
    futures = [*known.forecast(1200, n=10), *(known.model.simulate(KNOWN, (200, 1200), seed) for seed in range(10))]
    assert np.mean([np.sum(each.times > 200) for each in futures]) == pytest.approx(1000 * PRIOR_RATE, rel=0.1)
    with pytest.raises(ValueError, match="needs length_scale and field_sd"):
        known.model.simulate({"intercept": 1, "weights": KNOWN["weights"]}, (0, 200))
    with pytest.raises(ValueError, match="predictive_log_likelihood averages"):
        known.model.log_likelihood(pp.Events([], (500, 600)), KNOWN)


def test_the_baseline_of_a_hawkes_model_is_continued():
    fit = pp.Fit.from_params(pp.Hawkes(baseline=pp.LGCP(30)), PAST, KNOWN | {"branching_ratio": 0.2, "decay": 1.0})
    counts = [np.sum(each.times > 200) for each in fit.forecast(1200, n=20)]
    assert np.mean(counts) == pytest.approx(1000 * PRIOR_RATE / 0.8, rel=0.1)
    with pytest.raises(ValueError, match="forecast"):
        fit.expected_count((50, 150))


def test_a_path_that_leaves_the_fitted_box_meets_the_prior():
    position = pp.Signal([0, 100, 101, 200], [0, 100, 400, 400])
    fit = pp.Fit.from_params(pp.LGCP(30, over=position), PAST, KNOWN)
    assert fit.expected_count((110, 200)).mean == pytest.approx(90 * PRIOR_RATE, rel=0.08)
    assert fit.rate_map([400]).mean == pytest.approx(PRIOR_RATE, rel=0.08)


def test_a_saved_field_in_the_plane_is_continued():
    fit = pp.load(Path(__file__).parents[1] / "inference" / "format_1" / "lgcp_space.nc")
    rng = np.random.default_rng(0)
    prior = fit.draws["intercept"].ravel() + fit.draws["field_sd"].ravel() * rng.standard_normal((100, fit._n_draws))
    assert fit.exceedance([[40, 40]], np.exp(np.quantile(prior, 0.9))) == pytest.approx(0.1, abs=0.03)


@pytest.mark.slow
def test_held_out_scores_by_draws_and_by_evidence_agree(halves):
    fit, future = halves
    soon = future.split(105)[0]
    score = pp.diagnostics.predictive_log_likelihood(fit, soon)
    assert len(score.pointwise) > 1 and _by_evidence(held_out(fit, soon)) == pytest.approx(score.total, abs=0.2)
    assert len(pp.diagnostics.predictive_log_likelihood(fit, future).pointwise) == 1


def test_a_true_model_passes_a_check_on_later_events(halves, known):
    result = pp.diagnostics.time_rescaling(*halves)
    assert not result.rejected and not result.conservative
    with pytest.raises(ValueError, match="given parameters"):
        pp.diagnostics.time_rescaling(known, halves[1])


def test_beyond_the_window_a_polynomial_goes_on_and_a_spline_is_refused():
    trend = pp.Fit.from_params(pp.Poisson(Polynomial(1)), PAST, {"intercept": 0.0, "weights": [1.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert trend.expected_count((50, 200)).mean == pytest.approx(50 * np.expm1(3))
        clipped = trend.expected_count((50, 200), clip=True)
    assert clipped.mean == pytest.approx(50 * np.expm1(1)) and clipped.clipped == pytest.approx(2 / 3)
    spline = pp.Fit.from_params(pp.Poisson(BSpline(4)), PAST, {"weights": [0.0, 0, 0, 1]})
    for call in (lambda: spline.intensity([150]), lambda: spline.forecast(110, n=1)):
        with pytest.raises(ValueError, match="spline says nothing"):
            call()


def test_a_region_is_counted_whole_unless_it_is_clipped():
    strips = pp.Pattern([], shapely.union_all([shapely.box(x, 0, x + 1, 100) for x in range(5, 100, 10)]))
    area = ((0, 100), (0, 100))
    fit = pp.Fit.from_params(pp.Poisson(), strips, {"rate": 0.206})
    clipped = fit.expected_count(area, clip=True)
    assert clipped.mean == pytest.approx(206) and "clipped" in repr(clipped)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert fit.expected_count(area).mean == pytest.approx(2060)
        assert fit.expected_count(area, clip=False).mean == pytest.approx(2060)
    soil = pp.Raster([[0, 0], [1, 1]], [25, 75], [25, 75])
    fit = pp.Fit.from_params(pp.Poisson(covariates={"soil": soil}), strips, {"intercept": 0, "coef": [1]})
    assert fit.expected_count(area, clip=False).mean == pytest.approx(5000 * (1 + np.e))
    with pytest.raises(ValueError, match="whole region.*has no value"):
        fit.expected_count(((0, 200), (0, 100)), clip=False)


def test_a_rate_map_says_where_it_holds_covariates_and_lets_them_be_chosen():
    up = pp.Signal([0, 25, 100], [1, 0, 0], interpolation="previous")
    model = pp.LGCP(30, {"up": up}, over=pp.Signal([0, 100], [0, 10]))
    fit = pp.Fit.from_params(model, PAST, KNOWN | {"coef": [2.0]})
    usual = fit.rate_map([10])
    assert usual.mean == pytest.approx(np.exp(3)) and usual.covariates == pytest.approx({"up": 0.25})
    assert "up = 0.25 (its mean)" in repr(usual) and "up = 0.25" in fit.plot().get_title()
    assert fit.rate_map([10], covariates={"up": 1}).mean == pytest.approx(np.exp(4.5))
    assert fit.exceedance([10], np.exp(4), covariates={"up": 1}) == 1
    for bad, message in [({"upp": 1}, "Did you mean 'up'"), ({"up": np.nan}, "finite"), ({"up": [0, 1]}, "one value")]:
        with pytest.raises(ValueError, match=message):
            fit.rate_map([10], covariates=bad)


def test_a_rate_map_of_covariates_alone():
    model = pp.Poisson(covariates={"x": lambda t: t / 50, "x2": lambda t: (t / 50) ** 2})
    fit = pp.Fit.from_params(model, PAST, {"intercept": 0.0, "coef": [2.0, -1.0]})
    with pytest.raises(ValueError, match="its values or times"):
        fit.rate_map([50])
    assert fit.intensity([50]).mean == pytest.approx(np.e)
    assert fit.rate_map(covariates={"x": 3, "x2": 9}).mean == pytest.approx([np.exp(-3)])
    x = np.array([0.0, 1, 3])
    curve = fit.rate_map(covariates={"x": x, "x2": x**2})
    assert curve.mean == pytest.approx(np.exp(2 * x - x**2)) and curve.at == pytest.approx(x)
