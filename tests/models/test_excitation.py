"""Hawkes and ETAS in space, against their formulas over all pairs."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.data._replicates import as_records
from ppmodels.distributions._callbacks import as_words
from ppmodels.distributions.space_time import _pairs
from ppmodels.distributions.space_time._parents import kernel_values
from ppmodels.distributions.triggering._shape import Shape
from ppmodels.inference.core._density import Density
from ppmodels.inference.gaussian._structure import AddedField
from ppmodels.inference.gaussian.blocks._added import FieldAndRest

import formulas
from formulas import ELL, NEARBY, QUAKES
from twins import assert_same_fit, reloaded

HAWKES = pp.Hawkes(space="gaussian")
ETAS = pp.ETAS(0, space="power_law", taper=True)
slow = pytest.mark.slow
CASES = [
    (HAWKES, NEARBY),
    (ETAS, QUAKES),
    pytest.param(pp.Hawkes(space="power_law"), NEARBY | {"q": 1.6}, marks=slow),
    pytest.param(
        pp.Hawkes(space="gaussian", anisotropic=True), NEARBY | {"scale": [0.2, 0.6], "correlation": -0.6}, marks=slow
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "params"), CASES)
@pytest.mark.parametrize("gaps", [[], [(5.0, 6.0)]])
def test_the_likelihood_has_history_outsiders_and_edges(model, params, gaps):
    whole = model.simulate(params | {"baseline": 0.05}, (0, 10), region=((-1, 11), (-1, 9)), gaps=gaps)
    events = whole.within(ELL, history=True).between(2, 10, history=True)
    is_scored = (whole.times >= 2) & shapely.contains_xy(ELL, *whole.locations.T)
    assert 10 < is_scored.sum() == len(events) < np.sum(whole.times >= 2)
    stretches = [(2, 5), (6, 10)] if gaps else [(2, 10)]
    expected = formulas.log_likelihood(params, formulas.rows_of(whole), is_scored, stretches)
    assert model.log_likelihood(events, params) == pytest.approx(expected, abs=2e-4)

    fit = pp.Fit.from_params(model, events, params)
    with pytest.warns(UserWarning, match="no draws"):
        assert fit.to_arviz(n_sim=0).log_likelihood["events"].values.sum() == pytest.approx(expected, abs=2e-4)
    terms = formulas.triggered(params, formulas.rows_of(whole), formulas.rows_of(events))
    rates = params["baseline"] + terms.sum(axis=1)
    np.testing.assert_allclose(fit.intensity((events.times, events.locations)).mean, rates, rtol=1e-9)
    np.testing.assert_allclose(fit.branching().parents.toarray(), terms / rates[:, None], atol=1e-8)
    np.testing.assert_allclose(fit.decluster().background, params["baseline"] / rates, rtol=1e-9)


def test_without_the_edge_correction_all_offspring_count():
    events = ETAS.simulate(QUAKES, (0, 10), region=ELL)
    expected = formulas.log_likelihood(QUAKES, formulas.rows_of(events), slice(None), [(0, 10)], is_clipped=False)
    model = pp.ETAS(0, space="power_law", taper=True, edge_correction=False)
    assert model.log_likelihood(events, QUAKES) == pytest.approx(expected, abs=2e-4)


@slow
def test_channels_and_replicates_add_up():
    model = pp.Hawkes("sum_of_exponentials", space="gaussian", edge_correction=False)
    ratio = np.array([[0.3, 0.0], [0.4, 0.2]])
    params = {
        "baseline": [0.1, 0.05],
        "branching_ratio": ratio,
        "decay": [1.0, 8.0],
        "shares": [0.3, 0.7],
        "scale": 0.3,
    }
    records = [model.simulate(params, (0, end), seed=end, region=ELL) for end in (6, 9)]
    expected = 0.0
    for events in records:
        rows, codes, end = formulas.rows_of(events), events.channels, events.window[1]
        rates = np.array(params["baseline"])[codes]
        for share, decay in zip(params["shares"], params["decay"], strict=True):
            terms = formulas.triggered({"branching_ratio": share, "decay": decay, "scale": 0.3}, rows, rows)
            rates = rates + np.sum(terms * ratio[codes][:, codes], axis=1)
            expected += share * ratio.sum(axis=0)[codes] @ np.expm1(-decay * (end - events.times))
        expected += np.log(rates).sum() - 0.15 * end * ELL.area
    assert model.log_likelihood(records, params) == pytest.approx(expected)


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.integers(0, 100))
def test_units_origins_and_row_order_change_nothing(time, length, shift, seed):
    events = HAWKES.simulate(NEARBY, (0, 5), region=ELL)
    order = np.random.default_rng(seed).permutation(len(events))
    region = shapely.transform(ELL, lambda points: length * (points + shift))
    window = time * shift, time * (shift + 5)
    moved = pp.Events(
        time * (events.times[order] + shift),
        window,
        locations=length * (events.locations[order] + shift),
        region=region,
    )
    params = NEARBY | {"baseline": 0.2 / time / length**2, "decay": 2 / time, "scale": 0.3 * length}
    expected = HAWKES.log_likelihood(events, NEARBY) - len(events) * np.log(time * length**2)
    assert HAWKES.log_likelihood(moved, params) == pytest.approx(expected, abs=1e-6)


@slow
@pytest.mark.parametrize(("model", "params"), CASES)
def test_the_derivatives_are_those_of_the_value(model, params):
    records = as_records(model.simulate(params, (0, 15), region=ELL))
    with jax.enable_x64(True):
        density = Density(model.frozen(records), records)
        z = density.start(density.model._starts(records)[0]).z
        point = density.at(z)
        ahead, behind = ([density.at(z + sign * step) for step in 1e-5 * np.eye(len(z))] for sign in (1, -1))
    pairs = list(zip(ahead, behind, strict=True))
    np.testing.assert_allclose(point.gradient, [(a.value - b.value) / 2e-5 for a, b in pairs], atol=1e-5)
    np.testing.assert_allclose(point.hessian, [(a.gradient - b.gradient) / 2e-5 for a, b in pairs], atol=1e-5)


@slow
@pytest.mark.parametrize(
    "shape",
    [
        Shape(slope=0.4, log_c=-4.6, p=0.95, decay=0.01, log_d=-3.9, gamma=0.8, q=1.7, floor=2e-3),
        Shape(slope=1.5, log_c=-2.0, p=1.4, log_d=0.0, gamma=0.3, q=1.1, floor=1e-6),
        Shape(decay=2.0, xx=5.0, yy=5.0, floor=0.1),
        Shape(decay=0.02, xx=0.3, xy=0.5, yy=2.0, floor=0.1),
        Shape(decay=0.5, log_d=-2.0, q=2.0, floor=0.01),
    ],
)
def test_the_tree_keeps_its_bound_against_all_pairs(shape):
    """Also at the corners of the cell of shapes that share its choice of pairs, and for two records at once."""
    records = [formulas.rows_of(ETAS.simulate(QUAKES, (0, end), seed=end, region=ELL)) for end in (900, 150)]
    pairs = _pairs.Pairs.of([[rows] for rows in records], [rows[:, :3] for rows in records])
    assert not _pairs._Data.of(pairs).is_exact
    reference = pairs.settled(shape, np.zeros(_pairs.REFERENCE_SIZE))
    for sign in (0, 1, -1):
        wider = np.exp(-0.12 * sign)
        moved = shape._replace(
            slope=shape.slope + 0.25 * sign, log_d=shape.log_d + 0.4 * sign, decay=shape.decay * wider
        )
        moved = moved._replace(xx=shape.xx * wider, xy=shape.xy * wider, yy=shape.yy * wider)
        exact = np.concatenate([kernel_values(moved, rows, rows).sum(axis=1) for rows in records])
        with jax.enable_x64(True):
            found = np.asarray(pairs.sums(moved, (), as_words(reference)))[: len(exact)]
        errors = (found - exact) / (exact + shape.floor)
        assert 0 < np.abs(errors).max() < _pairs.ERROR_BOUND * (2 if sign else 1) and abs(errors.mean()) < 1e-4


@slow
@pytest.mark.parametrize(("model", "params"), CASES)
def test_the_mean_score_of_simulations_is_zero(model, params):
    records = tuple(model.simulate(params, (0, 30), seed=seed, region=ELL) for seed in range(30))
    fit = pp.fit(model, list(records), "mle")
    for name, value in params.items():
        assert np.all(np.abs(fit.params[name] - value) < 3.5 * fit.standard_errors[name]), name


@pytest.mark.slow
def test_a_forecast_has_the_offspring_of_its_history():
    """Far from the edges, the mean count is that of the same process in time."""
    past = pp.Events([9.5, 9.6, 9.7, 9.8, 9.9], (0, 10), locations=[[20, 70]] * 5, region=((0, 100), (0, 100)))
    params = {"baseline": 0.5e-4, "branching_ratio": 0.5, "decay": 1.0, "scale": 0.5}
    futures = pp.Fit.from_params(HAWKES, past, params).forecast(11, n=2000)
    counts = np.array(list(map(len, futures)))
    assert abs(counts.mean() - 2.079) < 3 * stats.sem(counts)
    band = futures.rate_map(20.0)
    assert band.mean.sum() == pytest.approx(counts.mean()) and band.at[band.mean.argmax()].tolist()[1] == 70
    assert futures.table().loc["all", "chance"] == np.mean(counts > 0) and band.plot()


@slow
def test_a_field_beneath_excitation_is_fitted_with_its_true_curvature(tmp_path):
    model = pp.Hawkes(space="gaussian", baseline=pp.Additive({"map": pp.terms.Field(over=["x", "y"], n_basis=5)}))
    truth = NEARBY | {"intercept": -1.5, "map_length_scale": 6.0, "map_sd": 1.0}
    del truth["baseline"]
    events = model.simulate(truth, (0, 30), region=ELL)
    fit = pp.fit(model, events, num_samples=250)
    assert fit.converged and fit.route == FieldAndRest.title
    assert_same_fit(reloaded(fit, tmp_path, None), fit)
    assert fit.diagnostics["importance_efficiency"] > 0.5
    for name in ("branching_ratio", "decay", "scale"):
        assert abs(fit.draws[name].mean() - truth[name]) < 3 * fit.draws[name].std(), name
    with jax.enable_x64(True):
        block = AddedField.of(fit.model, (events,)).blocks[0]
        x, step = block.start() + 0.1 * np.random.default_rng(0).standard_normal((2, block.size))
        step = 1e-5 * (step - block.start())
        change = (block.likelihood(x + step)[1] - block.likelihood(x - step)[1]) / 2
        np.testing.assert_allclose(block.curvature(x) @ step, -change, atol=1e-10)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="locations= and region="):
        pp.fit(HAWKES, pp.datasets.coal())
    with pytest.raises(ValueError, match="give region="):
        HAWKES.simulate(NEARBY, (0, 1))
    with pytest.raises(ValueError, match="gaussian"):
        pp.Hawkes(space="gauss")
    with pytest.raises(ValueError, match="q must be above 1"):
        ETAS.simulate(QUAKES | {"q": 1.0}, (0, 1), region=ELL)
    with pytest.raises(ValueError, match="correlation"):
        pp.Hawkes(space="gaussian", anisotropic=True).simulate(NEARBY | {"correlation": 1.0}, (0, 1), region=ELL)
    with pytest.raises(pp.ExplosionError):
        HAWKES.simulate(NEARBY | {"branching_ratio": 2.0}, (0, 100), region=ELL, max_events=1000)
