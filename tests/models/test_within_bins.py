"""A count is of the rate's integral over its bin or its cell."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, xlogy

import ppmodels as pp
from ppmodels._core.precision import in_float64
from ppmodels._matrices._banded import factorised
from ppmodels.domains._averages import over_bins
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian
from ppmodels.inference.gaussian.blocks._pooled import PooledField
from ppmodels.terms import Factor, Field, Group, History, Linear, Offset, Smooth

pytestmark = pytest.mark.filterwarnings("ignore:This fit has no draws")

RNG = np.random.default_rng(0)
STEPS = RNG.normal(size=240)
# Six samples to each of 40 bins.
FINE = pp.Signal(np.arange(240) / 6, STEPS, interpolation="previous")
COUNTS = pp.Counts(RNG.poisson(4, 40), 1.0)
LAG = pp.bases.Boxcar([0, 1.5])


def by_hand(counts, rates, exposure=1.0):
    return float(np.sum(xlogy(counts, rates) - rates * exposure))


def fine_means(values):
    return values.reshape(-1, 6).mean(axis=1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.1, 3), min_size=1, max_size=6), st.lists(st.floats(-1, 20), max_size=8), st.integers(0, 2))
def test_the_means_of_a_cubic_are_exact_wherever_the_breaks_are(widths, breaks, halvings):
    edges = np.append(0, np.cumsum(widths))
    rule = over_bins(edges[:-1], edges[1:], np.array(breaks), False, halvings)
    np.testing.assert_allclose(rule.means(rule.points**3), np.diff(edges**4) / 4 / widths, rtol=1e-9)


def test_a_trend_in_unequal_bins_with_their_own_exposure():
    widths, exposure = np.array([1.0, 4, 2, 3]), np.array([0.5, 8, 0, 3])
    counts = pp.Counts([1, 30, 0, 200], widths, exposure=exposure)
    found = pp.Additive({"trend": Linear("t")}).log_likelihood(counts, {"intercept": 0.0, "trend": 0.5})
    assert found == pytest.approx(by_hand([1, 30, 0, 200], np.diff(np.exp(counts.edges / 2)) * 2 / widths, exposure))


@pytest.mark.parametrize("width", [0.3, 0.002])
def test_a_peak_of_the_users_that_is_narrower_than_a_bin(width):
    model = pp.Poisson(
        lambda t, top: 2 + top * jnp.exp(-(((t - 7.13) / width) ** 2)), priors={"top": dist.LogNormal(0, 1)}
    )
    means = 2 + 900 * width * np.sqrt(np.pi) / 2 * np.diff(erf((COUNTS.edges - 7.13) / width))
    assert model.log_likelihood(COUNTS, {"top": 900.0}) == pytest.approx(by_hand(COUNTS.counts[:, 0], means), abs=0.01)


@pytest.mark.parametrize("kind", ["poisson", "additive", "label"])
def test_a_short_pulse_that_no_centre_sees(kind):
    def pulse(t):
        return (t % 5 > 0.07) & (t % 5 < 0.18)

    model, params = {
        "poisson": (pp.Poisson(covariates={"on": pulse}), {"coef": [3.0]}),
        "additive": (pp.Additive({"on": Linear(pulse)}), {"on": 3.0}),
        "label": (pp.Additive({"on": Factor(pulse)}), {"on": [3.0]}),
    }[kind]
    means = 1 + 0.11 * np.expm1(3) * (np.arange(40) % 5 == 0)
    found = model.log_likelihood(COUNTS, params | {"intercept": 0.0})
    assert found == pytest.approx(by_hand(COUNTS.counts[:, 0], means), abs=0.01)


def test_an_offset_that_is_closed_at_the_centre_of_a_bin():
    is_open = np.arange(240) % 6 < 2
    hours = pp.Signal(FINE.times, np.where(is_open, 0, -np.inf), interpolation="previous")
    fit = pp.fit(pp.Additive({"open": Offset(hours)}), COUNTS, "mle")
    assert np.exp(fit.params["intercept"]) == pytest.approx(3 * COUNTS.counts.mean())
    closed = pp.Signal(FINE.times, np.where(is_open & (FINE.times > 10), 0, -np.inf), interpolation="previous")
    with pytest.raises(ValueError, match="log of 0"):
        pp.fit(pp.Additive({"open": Offset(closed)}), COUNTS)


@pytest.mark.parametrize("form", ["left edges", "centres", "held from the centres", "function"])
def test_one_value_for_each_bin_is_that_bins_value(form):
    x = STEPS[:40]
    given = {
        "left edges": pp.Signal(COUNTS.edges[:-1], x),
        "centres": pp.Signal(COUNTS.centres, x),
        "held from the centres": pp.Signal(COUNTS.centres, x, interpolation="previous"),
        "function": lambda t: x[t.astype(int)],
    }[form]
    expected = by_hand(COUNTS.counts[:, 0], np.exp(1 + x))
    for model, params in [
        (pp.Poisson(covariates={"x": given}), {"intercept": 1.0, "coef": [1.0]}),
        (pp.Additive({"x": Linear(given)}), {"intercept": 1.0, "x": 1.0}),
    ]:
        assert model.log_likelihood(COUNTS, params) == pytest.approx(expected)
        assert model.frozen((COUNTS,)).pack((COUNTS,)).pools is None


def test_a_bin_in_which_a_signal_is_partly_missing_is_left_out():
    holed = pp.Signal(FINE.times, np.where(np.arange(240) == 60, np.nan, STEPS), interpolation="previous")
    assert np.flatnonzero(~pp.Poisson(covariates=holed).observed(COUNTS).mask).tolist() == [10]


@in_float64
def test_records_with_signals_of_their_own_in_every_score():
    signals = [FINE, pp.Signal(FINE.times, -STEPS, interpolation="previous"), FINE]
    trials = [pp.Counts(RNG.poisson(3, (40, 2)), 1.0, attributes={"x": each}) for each in signals]
    params = {"intercept": [0.5, 1.0], "coef": [[1.0], [-0.5]]}
    means = [
        np.column_stack([fine_means(np.exp(a + b * each.values)) for a, b in [(0.5, 1), (1, -0.5)]]) for each in signals
    ]
    expected = [by_hand(trial.counts, own) for trial, own in zip(trials, means, strict=True)]
    model = pp.Poisson(covariates=["x"])
    assert model.log_likelihood(trials, params) == pytest.approx(sum(expected))
    fit = pp.Fit.from_params(model, trials, params)
    np.testing.assert_allclose(fit._processes[0]._bin_intensities(tuple(trials))[:120], np.concatenate(means))
    assert float(fit.to_arviz().log_likelihood["events"].sum()) == pytest.approx(sum(expected))


@pytest.mark.parametrize(
    ("link", "family"), [("exp", "poisson"), ("softplus", "poisson"), ("identity", "poisson"), ("exp", "bernoulli")]
)
def test_a_glm_and_its_simulation(link, family):
    level = np.abs(STEPS) * 2
    model = pp.GLM(LAG, link, family=family, covariates={"x": pp.Signal(FINE.times, level, interpolation="previous")})
    counts = pp.Counts(np.minimum(COUNTS.counts // 5, 1), 1.0)
    seen = counts.counts[:, 0]

    def means(weight):
        x = 0.8 * level + weight * np.repeat(np.append(0, seen[:-1]), 6)
        return fine_means({"exp": 0.1 * np.exp(x), "softplus": 0.1 * np.log2(1 + np.exp(x)), "identity": 0.1 + x}[link])

    params = {"baseline": 0.1, "weights": [[0.3]], "coef": [0.8]}
    own = means(0.3)
    expected = by_hand(seen, own) if family == "poisson" else np.where(seen, np.log(-np.expm1(-own)), -own).sum()
    assert model.log_likelihood(counts, params) == pytest.approx(expected)
    fit = pp.Fit.from_params(model, counts, params)
    assert float(fit.to_arviz().log_likelihood["events"].sum()) == pytest.approx(expected)
    assert fit.expected_count().mean == pytest.approx(own.sum())
    made = pp.Fit.from_params(model, counts, params | {"weights": [[0.0]]}).simulate(300)
    due = 300 * (means(0) if family == "poisson" else -np.expm1(-means(0)))
    assert np.sum((sum(each.counts[:, 0] for each in made) - due) ** 2 / due) < 74  # chi-squared's 0.999 quantile


def test_an_input_at_known_times_acts_on_its_share_of_a_bin():
    flashes = pp.Events([3.2, 20.9], (0, 40))
    means = np.ones(40)
    means[[3, 4, 20, 21, 22]] += np.expm1(2) * np.array([0.8, 0.7, 0.1, 1, 0.4])
    expected = by_hand(COUNTS.counts[:, 0], means)
    glm = pp.GLM(LAG, history=None, inputs={"flash": flashes})
    assert glm.log_likelihood(COUNTS, {"baseline": 1.0, "weights": [[2.0]]}) == pytest.approx(expected)
    additive = pp.Additive({"flash": History(LAG, flashes)})
    assert additive.log_likelihood(COUNTS, {"intercept": 0.0, "flash": [2.0]}) == pytest.approx(expected)


def test_a_state_space_model_takes_a_covariate_at_its_mean_over_each_bin():
    series = [
        pp.PoissonLDS(1, covariates={"x": given}, inputs={"u": given}).frozen((COUNTS,)).pack((COUNTS,))
        for given in (FINE, fine_means(STEPS))
    ]
    np.testing.assert_allclose(series[0].covariates, series[1].covariates)
    np.testing.assert_allclose(series[0].inputs, series[1].inputs)


def test_functions_under_a_plate():
    def program(data):
        with numpyro.plate("records", 2):
            slope = numpyro.sample("slope", dist.Normal(0, 1))
            numpyro.sample("counts", pp.distributions.PoissonProcess(lambda t: jnp.exp(slope * t)), obs=data)

    records = [pp.Counts([2, 9, 40], 2.0), pp.Counts([1, 0], 1.0)]
    pairs = zip(records, [0.7, -1.0], strict=True)
    expected = [by_hand(r.counts[:, 0], np.diff(np.exp(b * r.edges)) / b / r.bin_width, r.bin_width) for r, b in pairs]
    fit = pp.Fit.from_params(program, records, {"slope": [0.7, -1.0]})
    assert fit.model.log_likelihood(records, fit.params) == pytest.approx(sum(expected))


def test_cells_under_a_finer_raster_and_a_trend():
    pixels = RNG.normal(size=(12, 8))
    raster = pp.Raster(pixels, (np.arange(12) + 0.5) / 4, (np.arange(8) + 0.5) / 4)
    counts = np.array([[3, 0], [7, np.nan], [1, 9]])
    exposure = np.array([[1, 0.5], [2, 1], [1, 1]])
    grid = pp.Pattern.from_counts(counts, range(4), range(3), exposure=exposure)
    along = np.diff(np.exp(np.arange(13) / 4)) * 4
    means = (np.exp(pixels) * along[:, None]).reshape(3, 4, 2, 4).mean(axis=(1, 3))
    is_seen = ~np.isnan(counts)
    model = pp.Additive({"wet": Linear(raster), "east": Linear("x")})
    params = {"intercept": 0.0, "wet": 1.0, "east": 1.0}
    expected = by_hand(counts[is_seen], means[is_seen], exposure[is_seen])
    assert model.log_likelihood(grid, params) == pytest.approx(expected)
    fit = pp.Fit.from_params(model, grid, params)
    assert fit.expected_count().mean == pytest.approx(np.sum((means * exposure)[is_seen]))
    due = 200 * (means * exposure)[is_seen]
    assert np.sum((sum(each.counts[is_seen] for each in fit.simulate(200)) - due) ** 2 / due) < 21


def test_cells_that_a_functions_edge_runs_through():
    grid = pp.Pattern.from_counts([[30, 4], [50, 20]], range(3), range(3))
    model = pp.Poisson(covariates={"near": lambda x, y: np.hypot(x - 1, y) < 0.9})
    means = 5 * (1 + np.expm1(2) * np.pi * 0.81 / 4 * np.array([[1, 0], [1, 0]]))
    found = model.log_likelihood(grid, {"intercept": np.log(5), "coef": [2.0]})
    assert found == pytest.approx(by_hand(grid.counts, means), abs=0.03)


@pytest.mark.parametrize("form", ["raster", "function"])
def test_one_value_for_each_cell_is_that_cells_value(form):
    values = RNG.normal(size=(5, 4))
    grid = pp.Pattern.from_counts(RNG.poisson(3, (5, 4)), range(6), range(5))
    raster = pp.Raster(values, np.arange(5) + 0.5, np.arange(4) + 0.5, interpolation="linear")
    model = pp.Poisson(
        covariates={"z": raster if form == "raster" else lambda x, y: values[x.astype(int), y.astype(int)]}
    )
    found = model.log_likelihood(grid, {"intercept": 0.0, "coef": [1.0]})
    assert found == pytest.approx(by_hand(grid.counts, np.exp(values)))


def _field_cases():
    grid = pp.Pattern.from_counts(RNG.poisson(6, (3, 4)), range(4), range(5))
    two = pp.Counts(RNG.poisson(2, (40, 2)), 1.0)
    shift = pp.Signal(FINE.times, np.arange(240) * 7 // 3 % 9, interpolation="previous")
    return {
        "time": (pp.LGCP(12, {"x": FINE}), COUNTS),
        "cells, beyond the band": (pp.LGCP(20, banded=True), grid),
        "channels": (pp.Additive({"x": Smooth(FINE, n_basis=6, by="channel"), "t": Linear("t")}), two),
        "groups that share a bin": (pp.Additive({"shift": Group(shift), "t": Field(n_basis=5)}), COUNTS),
    }


@pytest.mark.parametrize("name", _field_cases())
@in_float64
def test_a_fields_derivatives_are_those_of_its_program(name):
    model, data = _field_cases()[name]
    model = model.frozen((data,))
    field = LatentBlocks.of(model, (data,)).blocks[0]
    assert isinstance(field, PooledField)
    assert field.is_concave == (name in ("time", "channels"))
    x, step = RNG.normal(size=(2, field.size)) * [[0.1], [1e-5]]
    hyper = {each.name: np.ones(each.shape) for each in model.parameters if each.name in field.hyperparameters}
    value, gradient = field.likelihood(x)
    [(process, _)] = model.sites(field.params(x) | hyper, (data,))
    assert value == pytest.approx(float(process.log_prob(data)))
    (up, up_slope), (down, down_slope) = field.likelihood(x + step), field.likelihood(x - step)
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)
    np.testing.assert_allclose(field.curvature(x) @ step, (down_slope - up_slope) / 2, atol=1e-9)
    far = 1e4 * step[None]
    assert field.remainders(x, far) == pytest.approx(LatentGaussian.remainders(field, x, far), abs=1e-9)
    matrix = field.prior(hyper).matrix + field.safe_curvature(x)
    factor = factorised(matrix)
    np.testing.assert_allclose(matrix @ factor.solve(x), x, atol=1e-6)
    covariance = factor.selected_inverse()
    change = (field.curvature(x + step) - field.curvature(x - step)).inner(covariance) / 2
    assert field.curvature_slope(x, covariance) @ step == pytest.approx(change, rel=1e-4)


def test_a_field_in_cells_agrees_with_the_fit_of_the_points():
    rng = np.random.default_rng(1)
    wet = pp.Raster(rng.normal(size=(36, 36)), np.arange(36) + 0.5, np.arange(36) + 0.5)
    model = pp.LGCP(6, {"wet": wet})
    truth = {"intercept": 1.0, "coef": [0.7], "length_scale": 15.0, "field_sd": 0.5}
    points = model.simulate(truth, ((0, 36), (0, 36)))
    whole, binned = (pp.fit(model, data, num_samples=100).draws["coef"] for data in (points, points.bin(12)))
    assert binned.std() < 0.06
    assert abs(binned.mean() - whole.mean()) < 3 * binned.std()


def test_a_cell_that_the_window_cuts_is_integrated_within_it(tmp_path):
    triangle = pp.Pattern([[0.5, 0.2], [1.5, 0.5], [1.6, 1.2]], shapely.Polygon([(0, 0), (2, 0), (2, 2)]))
    fit = pp.Fit.from_params(pp.Additive({"north": Linear("y")}), triangle.bin(2), {"intercept": 0.0, "north": 1.0})
    fit.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc").expected_count().mean == pytest.approx(np.e**2 - 3, rel=1e-3)
