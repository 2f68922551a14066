import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from scipy import special

import ppmodels as pp
from ppmodels.bases import BSpline, Tensor
from ppmodels.terms.field._priors import BandedMatern, DenseMatern, PSpline, matern

from twins import SQUARE

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
PLANE = Tensor(BSpline(14), BSpline(17)).over(((0, 1), (0, 1.3)))
CYLINDER = Tensor(BSpline(9, periodic=True), BSpline(20, 2)).over(((0, 1), (0, 2)))


def covariance_of(prior, length_scale):
    rows, columns, values, log_determinant = prior.entries(length_scale)
    precision = np.zeros((prior.basis.n_basis,) * 2)
    if rows is None:
        precision += values.reshape(precision.shape)
    else:
        np.add.at(precision, (rows, columns), values)
    assert np.linalg.slogdet(precision)[1] == pytest.approx(log_determinant, abs=1e-5)
    return np.linalg.inv(precision)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_matern_equals_its_bessel_form(smoothness):
    s = np.sqrt(2 * smoothness) * np.array([0.1, 1, 3]) / 0.7
    expected = 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness * special.kv(smoothness, s)
    np.testing.assert_allclose(matern(np.array([0.1, 1, 3]), 0.7, smoothness), expected)


@pytest.mark.parametrize("basis", [PLANE, CYLINDER], ids=["plane", "cylinder"])
@pytest.mark.parametrize("kind", [DenseMatern, BandedMatern, PSpline])
def test_each_prior_is_the_same_in_numpyro_and_gives_the_field_unit_variance(kind, basis, float64):
    prior = kind(basis, 1.5)
    unwhiten = jax.jit(jax.vmap(kind.unwhiten, (None, None, 0)))
    design = basis.design(np.random.default_rng(0).random((20_000, 2)) * np.array(basis.domain)[:, 1])
    for length_scale in (0.03, 0.2):
        covariance = covariance_of(prior, length_scale)
        root = np.asarray(unwhiten(prior.arrays, length_scale, np.eye(basis.n_basis).reshape(-1, *basis.shape)))
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-7)
        assert np.mean(np.sum(design @ covariance * design, axis=1)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("length_scale", [0.1, 0.4])
def test_the_banded_prior_is_close_to_the_dense_one(smoothness, length_scale):
    exact, banded = (covariance_of(kind(PLANE, smoothness), length_scale) for kind in (DenseMatern, BandedMatern))
    ratio = np.linalg.solve(banded, exact)
    divergence = (np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2
    assert divergence < 0.03 * len(ratio) and np.abs(banded - exact).max() < 0.2


def test_a_flat_field_is_a_poisson_process():
    for start in (0, 100):
        events = pp.Events(start + np.array([1, 2, 3]), (start, start + 10))
        flat = {"intercept": np.log(0.5), "weights": np.zeros(6)}
        assert pp.LGCP().log_likelihood(events, flat) == pytest.approx(-7.07944, abs=1e-5)


def test_degree_zero_is_one_value_a_cell():
    pattern, weights = pp.datasets.cells(), np.random.default_rng(0).normal(size=(3, 2))
    counts = np.histogram2d(*pattern.points.T, bins=(3, 2), range=SQUARE)[0]
    expected = np.sum(counts * (4 + weights) - np.exp(4 + weights) / 6)
    assert pp.LGCP((3, 2), degree=0).log_likelihood(pattern, {"intercept": 4, "weights": weights}) == pytest.approx(
        expected
    )


def test_the_tensor_likelihood_equals_the_dense_design():
    pattern, weights = pp.datasets.swedishpines(), np.random.default_rng(0).normal(size=(6, 5))
    covariates = {"wave": lambda x, y: np.sin(x / 20) * y / 100}
    dense = pp.Poisson(Tensor(BSpline(6), BSpline(5)), covariates)
    expected = dense.log_likelihood(pattern, {"weights": weights.ravel() - 5, "coef": [0.7]})
    params = {"intercept": -5, "weights": weights, "coef": [0.7]}
    assert pp.LGCP((6, 5), covariates).log_likelihood(pattern, params) == pytest.approx(expected, abs=1e-8)


def test_row_order_and_unit_change_nothing():
    pattern = pp.datasets.redwood()
    moved = pp.Pattern(100 * np.random.default_rng(0).permutation(pattern.points), ((0, 100), (-100, 0)))
    one, other = (pp.fit(pp.LGCP(), each, num_samples=100) for each in (pattern, moved))
    assert one.params["weights"].shape == other.params["weights"].shape
    assert other.params["length_scale"] == pytest.approx(100 * one.params["length_scale"], rel=1e-4)
    np.testing.assert_allclose(
        1e4 * other.intensity(100 * pattern.points).upper, one.intensity(pattern.points).upper, rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ppmodels.ApproximationWarning")
def test_a_coarse_basis_warns_and_the_default_one_grows():
    with pytest.warns(pp.ApproximationWarning, match="too coarse.*n_basis"):
        pp.fit(pp.LGCP(8), pp.datasets.redwood(), num_samples=50)
    pattern = pp.LGCP().simulate({"intercept": 7, "length_scale": 0.04, "field_sd": 1.0}, SQUARE)
    fit = pp.fit(pp.LGCP(), pattern, num_samples=100)
    assert fit.params["weights"].size > 800
    assert fit.params["length_scale"] == pytest.approx(0.04, rel=0.25)
    assert fit.params["field_sd"] == pytest.approx(1, rel=0.2)


@pytest.mark.slow
def test_bands_widen_where_there_is_no_exposure():
    window = shapely.box(0, 0, 1, 1) - shapely.box(0.3, 0.3, 0.7, 0.7)
    pattern = pp.LGCP(12).simulate({"intercept": 7, "length_scale": 0.2, "field_sd": 0.8}, window)
    fit = pp.fit(pp.LGCP(12), pattern)
    band = fit.intensity([[0.5, 0.5], [0.15, 0.5], [0.85, 0.5], [0.5, 0.15], [0.5, 0.85]])
    widths = np.log(band.upper / band.lower)
    assert widths[0] > 1.5 * widths[1:].max()
    np.testing.assert_allclose(fit.exceedance(band.at[:1], band.lower[0]), 0.95, atol=1e-3)
    total = fit.expected_count()
    assert total.mean == pytest.approx(len(pattern), rel=0.01)
    assert total.draws.std() == pytest.approx(np.sqrt(len(pattern)), rel=0.1)


def test_replicates_share_the_field():
    model = pp.LGCP(12, priors={"length_scale": 3.0, "field_sd": 1.0})
    trials = [pp.Poisson(lambda t: 5 + 4 * np.sin(t)).simulate({}, (0, 10), seed) for seed in range(4)]
    merged = pp.Events(np.concatenate([trial.times for trial in trials]), (0, 10))
    np.testing.assert_allclose(
        pp.fit(model, trials).params["weights"], pp.fit(model, merged).params["weights"], atol=1e-3
    )


def test_bei_intervals_allow_for_clustering(bei, reference):
    entries = {entry["statistic"]: entry["value"] for entry in reference("spatial")["entries"]}
    fit = pp.fit(pp.LGCP((32, 16), bei[1], smoothness=0.5), bei[0])
    sd = fit.draws["coef"].std(axis=(0, 1))
    assert (sd > 4 * np.array(entries["poisson_loglinear"]["se"][1:])).all()
    # The two-step estimator keeps Poisson's inefficient weights, so a likelihood-based one should do no worse.
    ratio = sd / entries["lgcp_two_step"]["se"][1:]
    assert ((ratio > 1 / 3) & (ratio < 1)).all()


@pytest.mark.slow
def test_chorley(chorley):
    fit = pp.fit(pp.LGCP(24), chorley.pooled(), num_samples=100)
    assert fit.converged and fit.expected_count().mean == pytest.approx(len(chorley), rel=0.05)
    by_type = pp.fit(pp.LGCP(12), chorley, num_samples=100)
    assert by_type.converged and by_type.expected_count().mean == pytest.approx(len(chorley), rel=0.05)
    # There are 58 cancers of the larynx, and 978 of the lung.
    counts = np.mean([each._totals() for each in by_type.simulate(100)], axis=0)
    assert counts == pytest.approx([58, 978], rel=0.1)


def test_head_direction_tuning_across_the_wrap():
    times = np.linspace(0, 300, 3001)
    turning = 40 * times + 100 * np.sin(times / 3)

    def tuning(angle):
        return 4 * np.exp(1.5 * np.cos(np.radians(angle)))

    spikes = pp.Poisson(lambda t: tuning(np.interp(t, times, turning))).simulate({}, (0, 300))
    model = pp.LGCP(basis=BSpline(16, periodic=True, domain=(0, 360)), over=pp.Signal(times, turning % 360))
    fit, angles = pp.fit(model, spikes, num_samples=100), np.array([0, 5, 90, 180, 355, 360])
    band = fit.rate_map(angles, level=0.99)
    assert ((band.lower < tuning(angles)) & (tuning(angles) < band.upper)).all()
    assert band.mean[0] == pytest.approx(band.mean[-1]) and fit.plot().lines
    assert fit.intensity([100.0]).mean == pytest.approx(fit.rate_map([turning[1000] % 360]).mean)
    assert not pp.diagnostics.time_rescaling(fit).rejected


@pytest.mark.slow
def test_place_fields_beat_a_constant_rate_on_later_time(linear_track):
    spikes, position = linear_track
    gains = []
    for unit in np.argsort(-spikes._totals())[:3]:
        past, future = spikes.channel(int(unit)).split(4902.5)
        fits = [pp.fit(pp.LGCP(10, over=position), past, num_samples=16), pp.fit(pp.Poisson(), past, num_samples=16)]
        field, constant = (pp.diagnostics.predictive_log_likelihood(fit, future).total for fit in fits)
        gains.append(field - constant)
    assert min(gains) > 0 and len(fits[0].plot()) == 2


def test_the_ratio_of_evidences_equals_the_mean_over_many_draws(coal):
    train, test = coal.select(np.arange(191) % 2 == 0), coal.select(np.arange(191) % 2 == 1)
    few, many = (pp.fit(pp.LGCP(12), train, num_samples=n) for n in (5, 2000))
    by_ratio, by_draws = (pp.diagnostics.predictive_log_likelihood(fit, test) for fit in (few, many))
    assert len(by_ratio.pointwise) == 1 < len(by_draws.pointwise)
    assert by_ratio.total == pytest.approx(by_draws.total, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_basis": 3}, "n_basis.*4 or more"),
        ({"n_basis": (5, 5)}, "2 numbers.*1 axes"),
        ({"smoothness": 1}, "smoothness"),
        ({"priors": {"length_scale": dist.Normal(1, 1)}}, "length_scale must"),
        ({"priors": {"weights": dist.Normal()}}, "prior of the weights"),
        ({"basis": BSpline(5, domain=(1900, 2000))}, "does not cover"),
        ({"basis": BSpline(5, periodic=True), "over": pp.Signal([0, 1], [0, 1])}, "needs its period"),
        ({"over": pp.Signal([1851, 1900, 1963], [0, np.nan, 1])}, "tracked variable is missing"),
    ],
)
def test_bad_options_are_named(coal, options, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(pp.LGCP(**options), coal)


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
def test_the_expected_count_in_a_box_equals_the_mean_intensity_times_its_volume():
    rng = np.random.default_rng(0)
    fit = pp.fit(pp.LGCP(4), pp.Pattern(rng.random((60, 3)), ((0, 1),) * 3), num_samples=5)
    rates = fit.intensity(rng.random((4000, 3)) * [0.5, 1, 1]).mean
    count = fit.expected_count(((0, 0.5), (0, 1), (0, 1))).mean
    assert abs(count - rates.mean() / 2) < 4 * rates.std() / 2 / np.sqrt(4000)
