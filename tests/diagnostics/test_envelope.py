import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.diagnostics import envelope, residual_map
from ppmodels.diagnostics.spatial._ranks import limits, p_values, pointwise_ranks

from twins import SQUARE


@given(st.integers(0, 999), st.integers(1, 8), st.sampled_from([0, 1, 9]), st.sampled_from(["erl", "rank"]))
def test_p_values_equal_the_definition_and_agree_with_the_band(seed, lags, digits, kind):
    rng = np.random.default_rng(seed)
    curves = (rng.normal(size=(40, lags)) * np.append(2.0, np.ones(39))[:, None]).round(digits)
    ranks = [
        [min(np.sum(column <= v), np.sum(column >= v)) for column, v in zip(curves.T, row, strict=True)]
        for row in curves
    ]
    keys = [sorted(row)[: 1 if kind == "rank" else None] for row in ranks]
    p = p_values(pointwise_ranks(curves), kind)
    assert p.tolist() == [sum(other <= key for other in keys) / 40 for key in keys]
    for alpha in (0.05, 0.1, 0.25):
        band = limits(curves, pointwise_ranks(curves), p <= alpha)
        assert ((curves[0] < band.lower) | (curves[0] > band.upper)).any() == (p[0] <= alpha)


@pytest.mark.slow
def test_p_values_are_uniform_under_the_true_model():
    patterns = [pp.Poisson().simulate({"rate": 60}, SQUARE, seed) for seed in range(1000, 1150)]
    fits = [pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 60}) for pattern in patterns]
    results = [envelope(fit, n_sim=19, seed=k) for k, fit in enumerate(fits)]
    counts = np.bincount([(round(result.p_value * 20) - 1) // 4 for result in results])
    assert stats.chisquare(counts).pvalue > 0.001
    assert all(result.rejected == bool(len(result.outside)) and not result.conservative for result in results)


@pytest.mark.parametrize(("name", "word"), [("redwood", "clustered"), ("cells", "regular")])
def test_poisson_is_rejected(name, word):
    fit = pp.fit(pp.Poisson(), getattr(pp.datasets, name)())
    result = envelope(fit)
    assert result.p_value <= 0.002 and f"more {word}" in result.finding and result.plot().lines
    assert result.p_value == envelope(fit).p_value and not result.conservative
    joint = envelope(fit, ["G", "J", "pair_correlation"], n_sim=199)
    assert joint.rejected and len(joint.plot()) == 3 and f"more {word}" in joint.finding
    assert pp.diagnostics.check(fit)["envelope"].rejected


def test_the_rank_envelopes_interval_holds_the_erl_p_value():
    pattern = pp.Poisson().simulate({"rate": 60}, SQUARE, 5)
    plain, erl = (envelope(pattern, n_sim=199, kind=kind) for kind in ("rank", "erl"))
    assert plain.p_interval[0] < erl.p_value <= plain.p_interval[1] == plain.p_value


def test_random_labelling_both_ways():
    trees = pp.datasets.longleaf()
    assert envelope(trees, "mark_correlation", relabel=True, n_sim=39).rejected
    shuffled = pp.Pattern(
        trees.points, trees.window, marks={"d": np.random.default_rng(9).permutation(trees.marks["diameter"])}
    )
    assert not envelope(shuffled, "mark_correlation", relabel=True, n_sim=39).rejected
    assert envelope(pp.datasets.amacrine(), "K", between=("on", "off"), relabel=True, n_sim=39).rejected


def test_a_users_own_statistic_in_space_and_in_time(quakes):
    result = envelope(
        pp.datasets.redwood(), lambda data, r: [np.mean(data.points[:, 0] < x) for x in r], r=[0.3, 0.6], n_sim=99
    )
    assert result.r.tolist() == [0.3, 0.6]
    assert envelope(pp.fit(pp.Poisson(), quakes), lambda events: events.bin(0.5).counts.var(), n_sim=99).rejected


def test_holdout_tests_other_points_at_their_own_rate():
    pattern = pp.Poisson(lambda x, y: 1500 * x).simulate({}, SQUARE)
    fit = pp.fit(pp.LGCP(6), pattern, num_samples=50)
    assert not envelope(fit, n_sim=19).conservative and "holdout" in envelope(fit._at_params(), n_sim=19).caveat
    held = envelope(fit, {"count": len}, holdout=0.25, n_sim=99)
    assert not held.conservative and held.observed[0] < 250
    assert held.parts["count"].central[0] == pytest.approx((len(pattern) - held.observed[0]) / 3, rel=0.05)
    assert envelope(pp.fit(pp.Poisson(), pattern), holdout=0.5, n_sim=39).rejected


@pytest.mark.slow
def test_two_stages_undo_the_conservatism_of_fitting():
    # The fit absorbs the count, so the plain test of it cannot reject, while the corrected one is spread out.
    def statistic(pattern):
        return len(pattern) + 20 * (pattern.points[:, 0].mean() - 0.5)

    fits = [pp.fit(pp.Poisson(), pp.Poisson().simulate({"rate": 50}, SQUARE, seed), "mle") for seed in range(100, 112)]
    plain = [
        envelope(pp.Fit.from_params(fit.model, fit.data, fit.params), statistic, n_sim=39, seed=k).p_value
        for k, fit in enumerate(fits)
    ]
    corrected = [envelope(fit, statistic, n_sim=39, two_stage=19, seed=k) for k, fit in enumerate(fits)]
    assert min(plain) > 0.5 > min(result.p_value for result in corrected)
    assert all(result.rejected == bool(len(result.outside)) for result in corrected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "M"}, "Unknown statistic"),
        ({"n_sim": 10}, "19 or more"),
        ({"corection": "none"}, "Did you mean 'correction'"),
        ({"statistic": "mark_correlation"}, "relabel=True"),
        ({"statistic": lambda data: data.points[:, 0]}, "same lags"),
        ({"holdout": 0.5, "two_stage": 99}, "Choose one"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        envelope(pp.Fit.from_params(pp.Poisson(), pp.datasets.longleaf(), {"rate": 0.015}), **options)


def test_residuals_are_standard_under_the_truth_and_show_a_missing_trend():
    model = pp.Poisson(lambda x, y: 2000 * x)
    maps = [residual_map(pp.Fit.from_params(model, model.simulate({}, SQUARE, seed), {}), 0.04) for seed in range(8)]
    z = np.array([each.z for each in maps])
    assert abs(z.mean()) < 0.1 and z.std() == pytest.approx(1, abs=0.08)
    flat = residual_map(pp.fit(pp.Poisson(), model.simulate({}, SQUARE)))
    assert (
        flat.z[flat.at[:, 0] > 0.8].mean() > 3 and flat.z[flat.at[:, 0] < 0.2].mean() < -3 and flat.plot().collections
    )
