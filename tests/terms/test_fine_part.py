"""What a field does about variation that is finer than its knots, and about a stub of street."""

import jax
import numpy as np
import pytest
import shapely

import ppmodels as pp
from ppmodels.terms.field import _options

SQUARE = ((0, 1), (0, 1))
HYPER = {"length_scale": 0.3, "fine_share": 0.4, "sd": 1.0}


@pytest.mark.parametrize("banded", [False, True])
def test_the_program_and_the_precision_are_one_prior_of_unit_variance(banded):
    model = pp.LGCP(8, fine=True, banded=banded).frozen((pp.datasets.cells(),))
    field = model.terms["field"]
    with jax.enable_x64(True):
        root = np.array([np.ravel(field.unwhitened(HYPER, each)) for each in np.eye(64)]).T
    rows, columns, values, _ = field.own_precision(HYPER)
    precision = (
        values.reshape(64, 64) if rows is None else np.bincount(rows * 64 + columns, values, 64**2).reshape(64, 64)
    )
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(64), atol=1e-8)
    design = field.basis.design(np.random.default_rng(0).random((20_000, 2)))
    assert np.mean(np.sum((design @ root) ** 2, axis=1)) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_default_field_with_no_room_to_grow_gets_a_fine_part(monkeypatch, tmp_path):
    monkeypatch.setattr(_options, "MOST_BY_DEFAULT", 400)
    rng = np.random.default_rng(0)
    parents = pp.Poisson(lambda x, y: 100 * np.exp(2 * x)).simulate({}, SQUARE).points
    points = np.repeat(parents, 6, axis=0) + rng.normal(0, 0.004, (6 * len(parents), 2))
    fit = pp.fit(pp.LGCP(), pp.Pattern(points[((points > 0) & (points < 1)).all(axis=1)], SQUARE))
    assert not fit.notes and fit.summary().loc["fine_share", "5%"] > 0.2 and "fine=True" in repr(fit.model)
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    places = [[0.5, 0.5], [1.2, 0.5]]
    np.testing.assert_allclose(pp.load(tmp_path / "fit.nc").intensity(places).upper, fit.intensity(places).upper)


def test_a_detached_stub_varies_as_a_street_does():
    lines = [shapely.LineString([(0, 0), (5000, 0)]), shapely.LineString([(100, 100), (105, 100)])]
    streets = pp.LinearNetwork.from_lines(lines)
    field = pp.LGCP(52).frozen((pp.Pattern([[10, 0], [3000, 0]], streets),)).terms["field"]
    rows, columns, values, _ = field.own_precision({"length_scale": 500.0})
    variances = np.diag(np.linalg.inv(np.bincount(rows * 52 + columns, values).reshape(52, 52)))
    nodes = field.mesh.local(np.array([[2500.0, 0], [102, 100]]))[0][:, 0]
    np.testing.assert_allclose(variances[nodes], 1, atol=0.02)


def test_a_default_field_that_can_have_no_fine_part_still_says_that_it_is_too_coarse():
    records = (pp.datasets.cells(),)
    field = pp.LGCP(field="pspline").frozen(records).terms["field"]
    draws = {"length_scale": np.full((1, 1), 0.01), "field_sd": np.ones((1, 1))}
    assert "too coarse" in field.advice(draws, records)[-1]
